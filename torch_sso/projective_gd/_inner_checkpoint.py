"""Loads a wrapped optimizer's checkpoint, with the checks that torch's own optimizers leave out."""

from torch import Tensor
from torch.optim import Optimizer

from torch_sso._checkpoint.format import StateDict, refuse, saved_ids
from torch_sso._vector.flat import all_params

# Each belongs to one family of optimizers, in every release of torch.
_TELLING_OPTIONS = {"betas", "dampening", "alpha", "lr_decay", "history_size", "ns_steps"}
_SHAPED_LIKE_PARAMETER = ("momentum_buffer", "exp_avg", "exp_avg_sq", "square_avg", "sum")


def load_inner(inner: Optimizer, checkpoint: StateDict) -> None:
    """Load `checkpoint` into `inner`, or raise and leave it as it was."""
    theirs = _TELLING_OPTIONS & checkpoint["param_groups"][0].keys()
    if theirs != _TELLING_OPTIONS & inner.param_groups[0].keys():
        refuse(f"it is for another kind of optimizer than {type(inner).__name__}")
    ids = saved_ids(checkpoint, inner.param_groups)
    for position, (key, param) in enumerate(zip(ids, all_params(inner.param_groups))):
        for name in _SHAPED_LIKE_PARAMETER:
            value = checkpoint["state"].get(key, {}).get(name)
            if isinstance(value, Tensor) and value.shape != param.shape:
                refuse(
                    f"it is for another model, whose parameter {position} has {name} of shape "
                    f"{tuple(value.shape)} rather than {tuple(param.shape)}"
                )
    before = inner.state, inner.param_groups
    try:
        inner.load_state_dict(checkpoint)
    except Exception:
        inner.state, inner.param_groups = before
        raise
