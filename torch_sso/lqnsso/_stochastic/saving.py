"""The stochastic rule's state as a checkpoint's entries, one for each parameter, and back.

The entries have the same names and shapes whether a run is sharded or not, so either can resume the other.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_sso._checkpoint.format import Entry, refuse
from torch_sso._checkpoint.shards import export_rows, own_part
from torch_sso._vector.matrix_view import matrix_shape
from torch_sso._vector.ranks import is_cut, is_sharded
from torch_sso._vector.transfer import on_host
from torch_sso.lqnsso._stochastic import Stochastic
from torch_sso.lqnsso._stochastic.stack import Form, Stack

_SAMPLES = ("path", "way_back", "gradient_sum")


def numbers(rule: Stochastic) -> dict[str, Any]:
    on_device = {"rate": rule.rate.numbers.tolist(), "skipped": rule.skipped.item()}
    return {"steps": rule.steps, "ceiling": rule.gate.ceiling.item(), **on_device}


def entries(rule: Stochastic) -> list[Entry]:
    """On the host. What has the parameter's rows is sharded like it, and the rest is whole on every rank."""
    found: list[Entry] = [{} for _ in rule.view.params]
    for stack, by_rows, whole in _tensors(rule):
        for place, member in enumerate(stack.members):
            param, entry = rule.view.params[member], found[member]
            for name, each in by_rows.items():
                entry |= _stored(name, on_host(each[place]), param, stack.form)
            entry |= {name: on_host(each[place]) for name, each in whole.items()}
            if (size := stack.form.whole_left) > stack.form.left:
                unturned = torch.eye(size, dtype=rule.view.dtype, device="cpu")
                entry["left_axes"] = unturned.repeat(math.ceil(len(param) / size), 1, 1)
                entry["left_moments"] = torch.zeros_like(entry["left_axes"])
    return found


def restore(rule: Stochastic, saved: dict[str, Any], given: Sequence[Entry | None]) -> None:
    """A frozen parameter may have no entry."""
    view, rule.steps = rule.view, saved["steps"]
    rule.rate.numbers.copy_(torch.tensor(saved["rate"], dtype=view.dtype, device="cpu"))
    rule.gate.ceiling.fill_(saved["ceiling"])
    rule.skipped.fill_(saved["skipped"])
    for stack, by_rows, whole in _tensors(rule):
        for place, member in enumerate(stack.members):
            if entry := given[member]:
                for name, each in by_rows.items():
                    each[place].copy_(_restored(name, entry, view.params[member], stack.form))
                for name, each in whole.items():
                    each[place].copy_(entry[name])
        stack.mean, stack.square = stack.in_strips(by_rows["mean"]), stack.in_strips(by_rows["square"])


def under_the_solvers_key(entry: Entry, stays_named: bool) -> Entry:
    """A new optimizer that is not told of its driver asks a distributed folder for the solver's `rows` alone.

    A tuple takes the place of any tensor there, but cannot be sharded.
    """
    return {**entry, "rows": 0} if stays_named else {"rows": (entry,)}


def unwrapped(entry: Entry | None) -> Entry | None:
    if entry and not entry["rows"] and "mean" not in entry:
        refuse(
            "the folder is of a training loop, whose state this optimizer has not asked for. Give it "
            "minibatch=True, or pass planner=torch_sso.upgrade.Planner() to dcp.load"
        )
    return entry["rows"][0] if entry and entry["rows"] else entry


def _tensors(rule: Stochastic) -> Iterator[tuple[Stack, dict[str, Tensor], dict[str, Tensor]]]:
    """For each stack, by name and with a first dimension for its members. Only the moments may be copies."""
    for stack, samples in zip(rule.stacks, rule.rate.vectors.split_with_sizes(rule.sampled, 1)):
        count, height, width = stack.shape
        by_rows = {"mean": stack.whole(stack.mean), "square": stack.whole(stack.square)}
        by_rows |= dict(zip(_SAMPLES, samples.unflatten(1, (count, height, width // stack.form.stride))))
        whole = {
            f"{side}_{name}": each.unflatten(0, (count, len(each) // count))
            for side, axes in (("left", stack.left), ("right", stack.right))
            if axes
            for name, each in (("axes", axes.vectors), ("moments", axes.moments))
        }
        yield stack, by_rows, whole


def _stored(name: str, matrix: Tensor, param: Tensor, form: Form) -> Entry:
    """With a row for each of the parameter's. The rows that fill up the last block are stored apart."""
    if param.dim() < 2:  # a stack has it as a row if it is whole, and samples that in another way
        spread = matrix.new_zeros(form.rows, form.columns)
        spread[:, :: form.stride if name in _SAMPLES else 1] = matrix
        width = matrix_shape(param)[1]
        return {name: export_rows(spread.view(spread.numel() // width, width), param)}
    stored = {name: export_rows(matrix[: form.rows], param)}
    if missing := -len(param) % form.whole_left:
        padding = matrix.new_zeros(missing, matrix.shape[1]) if is_cut(param) else matrix[form.rows :].clone()
        stored[f"{name}_padding"] = padding
    return stored


def _restored(name: str, entry: Entry, param: Tensor, form: Form) -> Tensor:
    """The inverse of `_stored`, whether or not the parameter was sharded then."""
    matrix = entry[name]
    padding = [entry[f"{name}_padding"]] if matrix_shape(param)[0] % form.whole_left else []
    if is_cut(param):
        if name not in _SAMPLES and form.whole_left > 1 and _are_turned(axes := entry["left_axes"]):
            # Shards have no axes on this side. The moments turn back as in `Stack.refresh`.
            whole = matrix.to(param.device).full_tensor() if is_sharded(matrix) else matrix
            bands = torch.cat([part.to(axes) for part in (whole, *padding)]).unflatten(0, axes.shape[:2])
            matrix = ((axes.mT if name == "mean" else axes.mT.square()) @ bands).flatten(0, 1)[: len(param)]
        matrix = own_part(matrix, param)
    elif padding:
        matrix = torch.cat([matrix, *padding])
    if param.dim() < 2:
        return matrix.reshape(form.rows, form.columns)[:, :: form.stride if name in _SAMPLES else 1]
    return matrix


def _are_turned(axes: Tensor) -> bool:
    return not axes.diagonal(dim1=1, dim2=2).eq(1).all()
