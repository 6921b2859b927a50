"""Makes the template of `dcp.load` follow the folder."""

from collections import defaultdict
from collections.abc import Container, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributed import tensor as dtensor
from torch.distributed.checkpoint import DefaultLoadPlanner
from torch.distributed.checkpoint.metadata import Metadata, TensorStorageMetadata

from torch_sso._checkpoint.format import PLANNED, PREFIXES

_STACKS = ("sso_rows", *PREFIXES)  # these have one more dimension than their parameter, in front
_WHOLE = ("_axes", "_moments", "_padding", "_stamp")  # and these are the same on every rank


class Planner(DefaultLoadPlanner):
    """Loads whatever history the folder has: of an older format, or of other settings than the optimizer's.

    It takes the arguments of `DefaultLoadPlanner`. Use it as `dcp.load(state, ..., planner=Planner())`.
    """

    def set_up_planner(
        self, state_dict: dict[str, Any], metadata: Metadata | None = None, is_coordinator: bool = False
    ) -> None:
        """Called by `dcp.load`."""
        assert metadata is not None
        saved: dict[str, dict[str, Any]] = defaultdict(dict)
        for key, description in metadata.state_dict_metadata.items():
            stem, _, name = key.rpartition(".")
            if name in PREFIXES or _is_ours(name):
                saved[stem][name] = description
        flattened: list[tuple[dict[str, Any], str, dict[str, Any], dict[str, Any]]] = []
        for stem, (holder, keys) in _entries(state_dict).items():
            given = {key: holder.pop(key) for key in keys}
            head, dot, _ = keys[0].rpartition(".")  # a flattened state has the parameter's name in each key
            slots = {name: _slot(name, each, given) for name, each in saved[stem].items()}
            holder.update({head + dot + name: slot for name, slot in slots.items()})
            flattened += [(holder, head, given, slots)] * bool(dot)
        _drop_prev_loss(state_dict, metadata.state_dict_metadata.keys())
        super().set_up_planner(state_dict, metadata, is_coordinator)
        for arguments in flattened:
            _pass_by_unflattening(*arguments)


def _pass_by_unflattening(
    holder: dict[str, Any], head: str, asked: dict[str, Any], slots: dict[str, Any]
) -> None:
    """Unflattening keeps only the names that the optimizer has `asked` for. The header takes the rest."""
    holder.update(dict.fromkeys(asked.keys() - holder.keys()))
    others = {name: slot for name, slot in slots.items() if f"{head}.{name}" not in asked}
    for key, header in holder.items():
        if key.rpartition(".")[2] in PREFIXES and isinstance(header, dict):
            header.setdefault(PLANNED, {})[head.removeprefix("state.")] = others


def _drop_prev_loss(template: Any, saved: Container[str]) -> None:
    """Where an older folder has the counts without it."""
    for path, holder, key in list(_items(template, "")):
        stem, _, name = path.rpartition(".")
        if name == "prev_loss" and path not in saved and f"{stem}.func_evals" in saved:
            del holder[key]


def _is_ours(name: str) -> bool:
    return name.startswith(tuple(PREFIXES.values()))


def _entries(template: Any) -> dict[str, tuple[dict[str, Any], list[str]]]:
    """By each parameter's path: the dict that holds our part of its state, and our keys there."""
    found: dict[str, tuple[dict[str, Any], list[str]]] = {}
    for path, holder, key in _items(template, ""):
        stem, _, name = path.rpartition(".")
        if _is_ours(name):
            found.setdefault(stem, (holder, []))[1].append(key)
    stamps = tuple(f"{prefix}stamp" for prefix in PREFIXES.values())  # which no weight of the user's has
    return {stem: entry for stem, entry in found.items() if any(key.endswith(stamps) for key in entry[1])}


def _items(node: Any, prefix: str) -> Iterator[tuple[str, Any, Any]]:
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        if isinstance(value, dict | list):
            yield from _items(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", node, key


def _slot(name: str, description: Any, template: dict[str, Any]) -> Tensor | None:
    """Room for a saved value, sharded along the same side of its parameter as the `template`'s entries."""
    if not isinstance(description, TensorStorageMetadata):
        return None
    size, dtype = description.size, description.properties.dtype
    key = next((key for key, value in template.items() if isinstance(value, dtensor.DTensor)), None)
    if key is None or name.endswith(_WHOLE):
        return torch.zeros(size, dtype=dtype, device="cpu")
    like, shift = template[key], name.endswith(_STACKS) - key.endswith(_STACKS)
    placements = [
        dtensor.Shard(each.dim + shift) if shift and isinstance(each, dtensor.Shard) else each
        for each in like.placements
    ]
    return dtensor.zeros(size, dtype=dtype, device_mesh=like.device_mesh, placements=placements)
