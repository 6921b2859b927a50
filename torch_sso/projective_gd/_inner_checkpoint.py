"""The wrapped optimizer's checkpoint, which may have any form."""

import copy
import warnings
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils._pytree import tree_leaves

from torch_sso._checkpoint.format import StateDict, has_usual_form, refuse
from torch_sso._vector.flat import all_params
from torch_sso._vector.ranks import is_sharded
from torch_sso.projective_gd._inner import layers

Options = dict[str, Any]

# Each belongs to one family of torch's own optimizers, in every release.
_TELLING_OPTIONS = {"betas", "dampening", "alpha", "lr_decay", "history_size", "ns_steps"}
_SHAPED_LIKE_PARAMETER = ("momentum_buffer", "exp_avg", "exp_avg_sq", "square_avg", "sum")


def save_inner(inner: Optimizer) -> Any:
    """A copy of its checkpoint. What torch's loading would move back to the device goes to the host."""
    checkpoint, params = inner.state_dict(), all_params(inner.param_groups)
    loads_as_usual = type(layers(inner)[-1]).load_state_dict is Optimizer.load_state_dict
    state = checkpoint["state"] if loads_as_usual and has_usual_form(checkpoint, inner.param_groups) else {}
    away = [
        leaf for leaf in tree_leaves(state) if isinstance(leaf, Tensor) and leaf.dim() and not leaf.is_cpu
    ]
    on_host = {id(tensor): tensor.detach().cpu() for tensor in away if not _is_quantised(tensor)}
    return copied(checkpoint, params, on_host)


def copied(value: Any, params: list[Tensor], known: dict[int, Tensor] | None = None) -> Any:
    """A deep copy that still refers to the same `params`, and has no graphs. Some copies may be `known`."""
    memo: dict[int, Any] = {**(known or {}), **{id(param): param for param in params}}

    def detach(item: Any) -> None:
        if isinstance(item, Tensor) and id(item) not in memo and not item.is_leaf:  # deepcopy refuses these
            memo[id(item)] = item.detach().clone()
        elif isinstance(item, Tensor) and id(item) not in memo and _is_quantised(item):
            memo[id(item)] = _rebuilt(item)
        for part in (
            item.values() if isinstance(item, dict) else item if isinstance(item, list | tuple) else ()
        ):
            detach(part)

    detach(value)
    return copy.deepcopy(value, memo)


def _is_quantised(tensor: Any) -> bool:
    """Whether it is a subclass made of other tensors, such as torchao's, which may lack `clone`."""
    return hasattr(tensor.to_local() if is_sharded(tensor) else tensor, "__tensor_flatten__")


def _rebuilt(tensor: Any) -> Any:
    if not hasattr(tensor, "__tensor_flatten__"):
        return tensor.clone() if isinstance(tensor, Tensor) else tensor
    names, context = tensor.__tensor_flatten__()
    parts = {name: _rebuilt(getattr(tensor, name)) for name in names}
    return type(tensor).__tensor_unflatten__(parts, context, tensor.shape, tensor.stride())


def load_inner(inner: Optimizer, checkpoint: Any, is_its_own: bool) -> None:
    """Load `checkpoint` into `inner`, or raise ValueError and leave it as it was.

    An optimizer takes another's checkpoint and fails at the next step, so one of unknown origin is checked.
    """
    checkpoint = copied(checkpoint, all_params(inner.param_groups))  # torch would go on using its tensors
    if not is_its_own and has_usual_form(checkpoint, inner.param_groups):
        _check_kind(layers(inner)[-1], inner, checkpoint)
    before = [(layer, {**vars(layer)}) for layer in layers(inner)]
    try:
        inner.load_state_dict(checkpoint)
    except Exception as error:
        for layer, attributes in before:
            vars(layer).update(attributes)
        refuse(f"{type(inner).__name__} does not take it ({error!r})")


def _check_kind(core: Optimizer, inner: Optimizer, checkpoint: StateDict) -> None:
    kind, is_torchs = type(core), type(core).__module__.startswith("torch.optim")
    another_kind = f"it is for another kind of optimizer than {kind.__name__}"
    if (
        is_torchs
        and _TELLING_OPTIONS & checkpoint["param_groups"][0].keys() != _TELLING_OPTIONS & core.defaults.keys()
    ):
        refuse(another_kind)
    stateful = [
        (param, saved, checkpoint["state"].get(key) or {})
        for group, saved in zip(inner.param_groups, checkpoint["param_groups"])
        for param, key in zip(group["params"], saved["params"])
    ]
    for position, (param, _, state) in enumerate(stateful if is_torchs else ()):
        for name in _SHAPED_LIKE_PARAMETER:
            if isinstance(value := state.get(name), Tensor) and value.shape != param.shape:
                refuse(
                    f"it is for another model, whose parameter {position} has {name} of shape "
                    f"{tuple(value.shape)} rather than {tuple(param.shape)}"
                )
    stateful = [entry for entry in stateful if entry[2] and not is_sharded(entry[0])]
    # Another library's optimizer may talk to the other ranks, so it is not tried out among them.
    if stateful and (is_torchs or not (dist.is_available() and dist.is_initialized())):
        param, group, state = min(stateful, key=lambda entry: entry[0].numel())
        own = next(g for g in inner.param_groups if any(p is param for p in g["params"]))
        # The trial counts only if it works on what this kind of optimizer saves itself.
        error, _ = _trial_step(kind, param, group, state)
        failed, written = _trial_step(kind, param, own, {}) if error else (None, None)
        if written and not failed and not _trial_step(kind, param, *written)[0]:
            refuse(f"{another_kind}, whose step would fail with {error}")


def _trial_step(
    kind: Any, param: Tensor, group: Options, state: Options
) -> tuple[str, tuple[Options, Options] | None]:
    """Step a scratch optimizer from a parameter's `group` and `state`. Return the error, or those after."""
    scratch = nn.Parameter(torch.ones_like(param))
    scratch.grad = torch.ones_like(param)
    checkpoint = {"state": {0: state} if state else {}, "param_groups": [{**group, "params": [0]}]}
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            optimizer = kind([scratch])
            optimizer.load_state_dict(copied(checkpoint, []))
            optimizer.step()
            return "", (optimizer.param_groups[0], optimizer.state[scratch])
        except Exception as error:
            return repr(error), None
