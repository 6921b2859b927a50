"""All that is kept of some problems, so that they can be set apart and joined again."""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sso.minimization._batch.models import Model
from torch_sso.minimization._batch.points import Points
from torch_sso.minimization._batch.rows import Rowwise, joined, keep_each
from torch_sso.minimization._batch.stopping import Stopping
from torch_sso.minimization._batch.update import SecantUpdate


class Counts(Rowwise):
    """`ids` are the problems' places in `x0`. Each has sat out so many of its block's calls."""

    def __init__(self, ids: Tensor) -> None:
        self.ids, self.iterations, self.sat_out = ids, torch.zeros_like(ids), torch.zeros_like(ids)


class State(NamedTuple):
    counts: Counts
    points: Points
    model: Model
    update: SecantUpdate
    stopping: Stopping

    def only(self, rows: Tensor) -> "State":
        part = State(*map(copy.copy, self))  # type: ignore[arg-type]
        keep_each(list(part), rows)
        return part

    @classmethod
    def joined(cls, parts: list["State"]) -> "State":
        """In the order of `x0`, which a function that closes over its data relies on."""
        state = cls(*map(joined, zip(*parts)))
        keep_each(list(state), state.counts.ids.argsort())
        state.update.model, state.stopping.points = state.model, state.points
        return state
