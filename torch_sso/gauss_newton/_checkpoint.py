"""GaussNewton's state, in torch's own layout. Every key is always there, so a new optimizer is a template."""

from typing import Any

import torch
from torch.nn.parameter import is_lazy

from torch_sso._checkpoint.format import FORMAT_VERSION, StateDict, refuse, saved_ids
from torch_sso._vector.flat import Groups, all_params

State = dict[Any, Any]
# Each parameter has them all, because tools leave out the entry of a frozen one.
NUMBERS = {"format_version": FORMAT_VERSION, "damping": 0.0, "n_iter": 0, "func_evals": 0}


def fill_state(state: State, groups: Groups) -> None:
    """For the parameters that are new, or have another shape."""
    for param in all_params(groups):
        if not is_lazy(param) and (not state.get(param) or state[param]["last_step"].shape != param.shape):
            state[param] = {"last_step": torch.zeros_like(param, requires_grad=False), **NUMBERS}


def check(checkpoint: StateDict, groups: Groups) -> None:
    ids = saved_ids(checkpoint, groups)
    if "max_memory" not in checkpoint["param_groups"][0]:
        refuse("it was not written by GaussNewton. Load the model's weights and start a new optimizer")
    for position, (key, param) in enumerate(zip(ids, all_params(groups))):
        if not (entry := checkpoint["state"].get(key)):
            continue
        if entry.get("format_version", 0) > FORMAT_VERSION:
            refuse(f"it has format version {entry['format_version']}. Upgrade torch_sso to read it")
        if not entry.keys() >= {"last_step", *NUMBERS}:
            refuse(f"it is incomplete or damaged: parameter {position} has only {list(entry)}")
        if not is_lazy(param) and entry["last_step"].shape != param.shape:
            refuse(
                f"it is for another model, whose parameter {position} has shape "
                f"{tuple(entry['last_step'].shape)} rather than {tuple(param.shape)}"
            )
