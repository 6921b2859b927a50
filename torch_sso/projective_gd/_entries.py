"""The wrapper's histories as a checkpoint's entries, one for each parameter, and back."""

from typing import Any

import torch
from torch import Tensor

from torch_sso._checkpoint.format import Entry, Lost, Saved, positions_of, refuse
from torch_sso._checkpoint.shards import export, own_part
from torch_sso._vector.flat import Groups, local
from torch_sso.projective_gd._histories import Histories
from torch_sso.projective_gd._history import History

_POSITIONS = ("mean", "last_mean", "first_iterate", "anchor", "seen")  # all other vectors are differences


def write_histories(
    histories: list[History], groups: Groups
) -> tuple[list[dict[str, Any]], dict[int, Entry]]:
    """What goes into the body, and the entries by position."""
    described, entries = [], {}
    for history in histories:
        params, members = history.space.params, positions_of(history.space.params, groups)
        described.append({"members": members, **history.numbers()})
        for position, param, entry in zip(members, params, history.entries()):
            entries[position] = {name: export(tensor, param) for name, tensor in entry.items()}
    return described, entries


def read_histories(into: Histories, saved: Saved) -> list[History]:
    """Raises `Lost`, or ValueError if the checkpoint is at fault."""
    found = []
    try:
        for numbers in saved.body["histories"]:
            params = [saved.params[position] for position in numbers["members"]]
            own = map(_own_parts, saved.entries_of(numbers["members"]), params)
            found.append(into.restored(params, numbers, list(map(_Reader, own, params))))
    except (KeyError, IndexError, TypeError) as error:
        refuse(f"it is incomplete or damaged ({error!r})")
    return found


def _own_parts(entry: Entry | None, param: Tensor) -> Entry | None:
    return entry and {name: own_part(value, param) for name, value in entry.items() if name != "stamp"}


class _Reader:
    """Gives a parameter's part of each vector. One without an entry counts as having stood still."""

    def __init__(self, entry: Entry | None, param: Tensor) -> None:
        self._entry, self._now = entry, local(param)

    def __getitem__(self, name: str) -> Tensor:
        if self._entry is None:
            return self._now if name in _POSITIONS else torch.zeros_like(self._now)
        if name not in self._entry:
            raise Lost(
                f"its {name} is missing. torch.distributed.checkpoint reads only what this optimizer would "
                "save, so give it the subspace_dim and balance of the run, or use torch_sso.upgrade.Planner"
            )
        if self._entry[name].shape != self._now.shape:
            refuse("its vectors have another shape, so it is for another model or another sharding")
        return self._entry[name]
