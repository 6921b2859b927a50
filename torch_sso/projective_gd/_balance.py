"""Balancing: evens a weight matrix's recent move out over its singular directions, and keeps its length."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_sso._vector.allocation import allocate
from torch_sso._vector.flat import FlatView
from torch_sso._vector.matrix_view import local_rows, matrix_shape
from torch_sso.projective_gd._polar import Polar

PERIOD = 5
_STRAIGHT, _RAMP = 0.95, 0.15  # no balancing above this cosine between moves, and all of it this far below


def is_matrix(param: Tensor) -> bool:
    return param.dim() > 1 and min(matrix_shape(param)[0], math.prod(param.shape[1:])) > 1


def can_balance(param: Tensor) -> bool:
    return is_matrix(param) and local_rows(param) is not None


class Balancer:
    """`move` sums the inner optimizer's own steps, so neither a jump nor an edit from outside is in it.

    Once the previous move has given its cosine, its vector serves as scratch space. Everything is decided on
    the device, so there is no host synchronisation.
    """

    def __init__(self, view: FlatView) -> None:
        self._view = view
        self._members = [index for index, param in enumerate(view.params) if can_balance(param)]
        move, previous = (
            view.split(allocate((view.length,), view.dtype, view.device, "subspace_dim")) for _ in range(2)
        )
        self._move, self._previous = move.vector, previous.vector
        self._moves, self._scratch = self._own(move.pieces), self._own(previous.pieces)
        self._polar = Polar(view, self._members, move.pieces, previous.pieces)
        limits = [torch.finfo(tensor.dtype) for tensor in self._own(view.tensors())]
        ranges = torch.tensor([[info.eps, info.max] for info in limits], dtype=view.dtype, device="cpu")
        self._epsilon, self._largest = ranges.to(view.device).T
        self._steps = self._chances = 0
        self._weight_sum = move.vector.new_zeros(())

    def add_parameters(self, sign: int) -> None:
        """Call with -1 before the inner step and with 1 after it, whatever happens to it."""
        torch._foreach_add_(self._moves, self._own(self._view.tensors()), alpha=sign)

    def count_step(self) -> bool:
        """Return whether it is time to `balance`."""
        self._steps += 1
        return self._steps >= PERIOD

    def balance(self, movable: list[bool]) -> None:
        try:
            if chosen := [place for place, index in enumerate(self._members) if movable[index]]:
                self._correct(chosen)
        finally:
            self._previous.copy_(self._move)
            self._move.zero_()
            self._steps = 0

    def take_mean_weight(self) -> float:
        """Since the last call. It synchronises."""
        mean = self._weight_sum.item() / max(self._chances, 1)
        self._weight_sum.zero_()
        self._chances = 0
        return mean

    def state(self) -> dict[str, Any]:
        numbers = {"steps": self._steps, "chances": self._chances, "weight_sum": self._weight_sum.item()}
        return {"move": self._move, "previous": self._previous, **numbers}

    def load(self, state: dict[str, Any]) -> None:
        self._move.copy_(state["move"])
        self._previous.copy_(state["previous"])
        self._steps, self._chances = state["steps"], state["chances"]
        self._weight_sum.fill_(state["weight_sum"])

    def _own(self, tensors: list[Tensor]) -> list[Tensor]:
        return [tensors[index] for index in self._members]

    def _correct(self, chosen: list[int]) -> None:
        """Add weight × (even move − move) to the matrices at these places among the members."""
        view, tensors, scratch = self._view, self._own(self._view.tensors()), self._scratch
        norms = [
            *torch._foreach_norm(tensors, 2, dtype=view.dtype),
            *torch._foreach_norm(self._moves + scratch),
        ]
        self._previous.sub_(self._move)
        norms += torch._foreach_norm(scratch)
        self._polar()
        self._previous.masked_fill_(self._move == 0, 0)  # what the inner optimizer leaves still stays still
        squares = view.ranks.total(torch.stack([*norms, *torch._foreach_norm(scratch)]).square_()).view(5, -1)
        size, length, last_length, _, even_length = squares.sqrt()
        cosine = (squares[1] + squares[2] - squares[3]) / (2 * length * last_length)
        # A move near the parameters' resolution is mostly rounding, and so would its correction be.
        sound = (length > 2 * self._epsilon * size) & (size + 2 * length < self._largest)
        sound &= (even_length > 0) & (last_length > 0)
        weight = ((_STRAIGHT - cosine) / _RAMP).clamp_(0, 1).mul_(sound).nan_to_num_(0)
        torch._foreach_mul_(scratch, (length / even_length).unbind())
        self._previous.sub_(self._move)
        weights = weight.unbind()
        torch._foreach_mul_(scratch, weights)
        self._previous.nan_to_num_(0, 0, 0)
        torch._foreach_add_([tensors[place] for place in chosen], [scratch[place] for place in chosen])
        self._weight_sum += torch.stack([weights[place] for place in chosen]).sum()
        self._chances += len(chosen)
