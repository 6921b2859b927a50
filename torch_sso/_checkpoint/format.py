"""The checkpoint layout, which docs/checkpoints.md describes.

Tools for large models expect what Adam saves: `state` with named tensors for each parameter, and
`param_groups`. So vectors are cut up by parameter, and all else is one JSON string in the first group, whose
large matrices go into a tensor of bytes, which keeps them safe from casts.

`torch.distributed.checkpoint` loads into a template from `state_dict()`, and passes over what only one side
has. So every slot is always there, in zeros if it is unused, and each parameter's entry carries a stamp that
ties it to its header.
"""

import json
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_sso._checkpoint.arrays import decoded, encoded, unpacked
from torch_sso._vector.flat import Groups, all_params
from torch_sso._vector.ranks import all_reduce
from torch_sso._warn import warn

FORMAT_VERSION = 4
DESCENT, WRAPPER = "torch_sso", "torch_sso_wrapper"  # the keys of the two kinds of header
PREFIXES = {DESCENT: "sso_", WRAPPER: "projective_"}  # and what the names of their entries begin with
PLANNED = "entries"  # in a header: what the planner has loaded beside a flattened state
StateDict = dict[str, Any]
Entry = dict[str, Any]  # what is saved for one parameter, by name


class Lost(Exception):
    """The checkpoint is sound, but its history cannot be restored here. The message says why."""

    def warn(self, name: str) -> None:
        warn(f"{name} drops this checkpoint's history and starts a new one: {self}.")


def refuse(cause: str) -> NoReturn:
    raise ValueError(f"Cannot load this checkpoint: {cause}. The optimizer is unchanged.")


def has_usual_form(checkpoint: Any, groups: Groups) -> bool:
    """Whether it is laid out as torch does for these groups, so that entries can be added to it."""
    try:
        ids = [key for group in checkpoint["param_groups"] for key in group["params"]]
        return (
            [len(group["params"]) for group in checkpoint["param_groups"]]
            == [len(g["params"]) for g in groups]
            and all(isinstance(key, int | str) for key in ids)
            and isinstance(checkpoint["state"], dict)
            and all(isinstance(checkpoint["state"].get(key, {}), dict) for key in ids)
        )
    except (KeyError, TypeError, IndexError):
        return False


def find_header(checkpoint: Any, key: str) -> dict[str, Any] | None:
    try:
        return checkpoint["param_groups"][0][key]
    except (KeyError, TypeError, IndexError):
        return None


def packed(groups: Groups) -> Groups:
    """The groups with each parameter replaced by its position, as in a state_dict."""
    positions = iter(range(len(all_params(groups))))
    return [{**group, "params": [next(positions) for _ in group["params"]]} for group in groups]


def positions_of(params: list[Tensor], groups: Groups) -> list[int]:
    positions = {id(param): position for position, param in enumerate(all_params(groups))}
    return [positions[id(param)] for param in params]


def saved_ids(checkpoint: StateDict, groups: Groups) -> list[Any]:
    """The checkpoint's key for each parameter, once it is clear that the groups correspond."""
    if not isinstance(checkpoint, dict) or not {"state", "param_groups"} <= checkpoint.keys():
        refuse("it is not an optimizer's state_dict, which has 'state' and 'param_groups'")
    theirs, ours = ([len(group["params"]) for group in g] for g in (checkpoint["param_groups"], groups))
    if theirs != ours:
        refuse(f"it is for another model, with groups of {theirs} parameters where this has {ours}")
    return [key for group in checkpoint["param_groups"] for key in group["params"]]


def fsdp1_rank(groups: Groups) -> list[int] | None:
    """This rank and their number, if the parameters are FSDP1's shards, which pass for plain tensors."""
    is_fsdp1 = any(getattr(param, "_fsdp_flattened", False) for param in all_params(groups))
    return [dist.get_rank(), dist.get_world_size()] if is_fsdp1 else None


def _is_another_ranks(body: dict[str, Any], groups: Groups) -> bool:
    if (ours := fsdp1_rank(groups)) is None:
        return bool(body["fsdp1"])
    differs = body["fsdp1"] != ours or body["shapes"] != _shapes(groups)
    # Replicas would drift apart if one kept its history and another did not.
    all_reduce(count := torch.tensor(float(differs), device="cpu"))
    return bool(count)


def _shapes(groups: Groups) -> list[list[int] | None]:
    return [None if is_lazy(param) else list(param.shape) for param in all_params(groups)]


@dataclass
class Saved:
    """One optimizer's part of a checkpoint. `groups` has the body's options too.

    There is an entry for each of the loading optimizer's `params`, which may be empty.
    """

    version: int
    identity: dict[str, Any]
    body: dict[str, Any]
    groups: Groups
    params: list[Tensor]
    entries: list[Entry]
    is_another_ranks: bool = False

    @property
    def shapes(self) -> list[list[int] | None]:
        return _shapes([{"params": self.params}])

    def entries_of(self, members: list[int]) -> list[Entry | None]:
        """Of the parameters at these positions. Tools leave out that of a frozen one, which gives None."""
        if self.is_another_ranks:
            raise Lost(
                "under FSDP1 each rank has a history of its own, and this is not known to be each rank's"
            )
        for position in members:
            param, entry = self.params[position], self.entries[position]
            if is_lazy(param):
                raise Lost(f"parameter {position} is lazy. Load the model's weights before the optimizer")
            if not entry and param.requires_grad:
                refuse(f"it is incomplete or damaged: it has no history for parameter {position}")
            if entry and entry.get("stamp") != self.body["stamp"]:
                raise Lost(
                    f"the entry of parameter {position} was not saved with it, as after a partial load"
                )
        return [self.entries[position] or None for position in members]


@dataclass(frozen=True)
class Layout:
    """Adds one optimizer's header, under `key`, and its entries, and takes them out again.

    A checkpoint loads only into an optimizer with the same `identity`.
    """

    key: str
    identity: dict[str, Any]

    @property
    def prefix(self) -> str:
        return PREFIXES[self.key]

    def write(
        self,
        checkpoint: StateDict,
        groups: Groups,
        body: dict[str, Any],
        entries: dict[int, Entry],
        stamp: int,
    ) -> StateDict:
        """Return `checkpoint` with the header, and the entries of the parameters at these positions."""
        ids, state = saved_ids(checkpoint, groups), dict(checkpoint["state"])
        body = {"shapes": _shapes(groups), "fsdp1": fsdp1_rank(groups), **body, "stamp": stamp}
        # The wrapper's arrays are small, and must outlast any entry that a tool drops.
        text, first_stamp = encoded(body, stamp if entries and self.key == DESCENT else None)
        for place, (position, entry) in enumerate(entries.items()):
            entry = {**entry, "stamp": stamp if place or first_stamp is None else first_stamp}
            named = {self.prefix + name: value for name, value in entry.items()}
            state[ids[position]] = {**state.get(ids[position], {}), **named}
        header = {"format_version": FORMAT_VERSION, **self.identity, "body": text}
        first, *others = checkpoint["param_groups"]
        return {**checkpoint, "state": state, "param_groups": [{**first, self.key: header}, *others]}

    def names(self, checkpoint: StateDict, groups: Groups) -> list[tuple[Tensor, list[str]]]:
        """Of each parameter's entries in a checkpoint that has just been written."""
        entries = (checkpoint["state"].get(key, ()) for key in saved_ids(checkpoint, groups))
        named = zip(all_params(groups), (list(filter(self._is_ours, entry)) for entry in entries))
        return [(param, names) for param, names in named if names]

    def open(self, checkpoint: StateDict, groups: Groups) -> Saved | None:
        """Return our part, in the format that it has, if it suits these groups, or None if there is none."""
        ids, header = saved_ids(checkpoint, groups), find_header(checkpoint, self.key)
        if header is None:
            return None
        if header.get("format_version") not in range(1, FORMAT_VERSION + 1):
            refuse(
                f"it has format version {header.get('format_version')}, and this release reads "
                f"versions 1 to {FORMAT_VERSION}. Upgrade torch_sso to read a newer format"
            )
        for name, value in self.identity.items():
            if header.get(name) != value:
                refuse(f"its {name} is {header.get(name)!r}, not {value!r}")
        entries, data = [], None
        for key in ids:
            saved = {**checkpoint["state"].get(key, {}), **header.get(PLANNED, {}).get(key, {})}
            names = [name for name in saved if self._is_ours(name) and saved[name] is not None]
            entries.append({name.removeprefix(self.prefix): saved[name] for name in names})
            if "stamp" in entries[-1]:
                entries[-1]["stamp"], carried = unpacked(entries[-1]["stamp"])
                data = carried if data is None else data
        body: dict[str, Any] = json.loads(header["body"], object_hook=partial(decoded, data=data))
        body.setdefault("fsdp1", None)
        # FSDP1 reshapes parameters, and only the entries depend on their shapes.
        shapes = [] if body["fsdp1"] or fsdp1_rank(groups) else _shapes(groups)
        for position, (theirs, ours) in enumerate(zip(body["shapes"], shapes)):
            if theirs != ours and theirs is not None and ours is not None:
                refuse(
                    f"it is for another model, whose parameter {position} has shape {tuple(theirs)} "
                    f"rather than {tuple(ours)}"
                )
        options = [
            {name: value for name, value in group.items() if not isinstance(value, dict) or value}
            for group in self.strip(checkpoint)["param_groups"]
        ]
        for group, own in zip(options, body.pop("groups", ())):
            group.update(own)
        version, params = header["format_version"], all_params(groups)
        return Saved(version, self.identity, body, options, params, entries, _is_another_ranks(body, groups))

    def strip(self, checkpoint: StateDict) -> StateDict:
        """Return `checkpoint` without this optimizer's header and entries."""
        state = {}
        for key, entry in checkpoint["state"].items():
            if not isinstance(entry, dict) or not any(map(self._is_ours, entry)):
                state[key] = entry
            elif others := {name: value for name, value in entry.items() if not self._is_ours(name)}:
                state[key] = others
        groups = [{k: v for k, v in group.items() if k != self.key} for group in checkpoint["param_groups"]]
        return {**checkpoint, "state": state, "param_groups": groups}

    def _is_ours(self, name: Any) -> bool:
        return name == self.key or (isinstance(name, str) and name.startswith(self.prefix))
