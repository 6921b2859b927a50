"""The stochastic rule's state as a checkpoint's entries, one for each parameter, and back."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_sso._checkpoint.format import Entry, Lost, refuse
from torch_sso._checkpoint.shards import export_rows, own_part
from torch_sso._vector.ranks import is_cut
from torch_sso._vector.transfer import on_host
from torch_sso.lqnsso._stochastic import Stochastic
from torch_sso.lqnsso._stochastic.stack import Stack

_SAMPLES = ("path", "way_back", "gradient_sum")


def numbers(rule: Stochastic) -> dict[str, Any]:
    on_device = {"rate": rule.rate.numbers.tolist(), "skipped": rule.skipped.item()}
    return {"steps": rule.steps, "ceiling": rule.gate.ceiling.item(), **on_device}


def entries(rule: Stochastic) -> list[Entry]:
    """On the host. What has the parameter's rows is sharded like it, and the axes are whole on every rank."""
    found: list[Entry] = [{} for _ in rule.view.params]
    for stack, by_rows, whole in _tensors(rule):
        for place, member in enumerate(stack.members):
            param = rule.view.params[member]
            found[member] = {name: export_rows(on_host(each[place]), param) for name, each in by_rows.items()}
            found[member] |= {name: on_host(each[place]) for name, each in whole.items()}
    return found


def restore(rule: Stochastic, saved: dict[str, Any], given: Sequence[Entry | None]) -> None:
    """Raises `Lost` if a parameter needs other axes here. A frozen one may have no entry."""
    view, rule.steps = rule.view, saved["steps"]
    rule.rate.numbers.copy_(torch.tensor(saved["rate"], dtype=view.dtype, device="cpu"))
    rule.gate.ceiling.fill_(saved["ceiling"])
    rule.skipped.fill_(saved["skipped"])
    for stack, by_rows, whole in _tensors(rule):
        for place, member in enumerate(stack.members):
            if not (entry := given[member]):
                continue
            if (
                entry.keys() - {"stamp", "rows"} != {*by_rows, *whole}
                or entry["mean"].shape[1] != stack.shape[2]
            ):
                raise Lost("its preconditioner was learned on matrices that were sharded in another way")
            param = view.params[member]
            for name, each in (by_rows | whole).items():
                is_rows = name in by_rows and is_cut(param)
                each[place].copy_(own_part(entry[name], param) if is_rows else entry[name])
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
