"""Balancing: evens a weight matrix's recent move out over its singular directions, and keeps its length."""

import math
from collections import defaultdict
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_sso._vector.allocation import allocate
from torch_sso._vector.flat import FlatView
from torch_sso._vector.matrix_view import block_size, local_rows, matrix_shape

PERIOD = 5
_BLOCK = 128
_STRAIGHT, _RAMP = 0.95, 0.15  # no balancing above this cosine between moves, and all of it this far below
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)  # Jordan et al.'s, from Muon
_BATCH_ENTRIES = 2**18  # matrices of one shape go together up to this size, which bounds the temporaries


def can_balance(param: Tensor) -> bool:
    return param.dim() > 1 and min(matrix_shape(param)[0], math.prod(param.shape[1:])) > 1


class Balancer:
    """`move` sums the inner optimizer's own steps, so neither a jump nor an edit from outside is in it.

    Everything is decided on the device, so there is no host synchronisation.
    """

    def __init__(self, view: FlatView) -> None:
        self._view = view
        self._move, self._previous = (
            view.split(allocate((view.length,), view.dtype, view.device, "subspace_dim")) for _ in range(2)
        )
        self.members = [i for i, p in enumerate(view.params) if can_balance(p) and local_rows(p) is not None]
        kinds = defaultdict(list)
        for index in self.members:
            kinds[matrix_shape(view.params[index]), view.params[index].dtype].append(index)
        self._batches = [
            members[start : start + most]
            for (shape, _), members in kinds.items()
            for most in [max(1, _BATCH_ENTRIES // math.prod(shape))]
            for start in range(0, len(members), most)
        ]
        self._pieces = [self._move.pieces[index] for index in self.members]
        self._steps = self._chances = 0
        self._weight_sum = torch.zeros((), dtype=view.dtype, device=view.device)

    def add_parameters(self, sign: int) -> None:
        """Call with -1 before the inner step and with 1 after it, whatever happens to it."""
        tensors = self._view.tensors()
        torch._foreach_add_(self._pieces, [tensors[index] for index in self.members], alpha=sign)

    def end_step(self, movable: list[bool]) -> bool:
        """Balance if it is time to, and return whether it was."""
        self._steps += 1
        if self._steps < PERIOD:
            return False
        tensors = self._view.tensors()
        for batch in self._batches:
            if batch := [index for index in batch if movable[index]]:
                self._balance(batch, [tensors[index] for index in batch])
        self._move, self._previous = self._previous, self._move
        self._pieces = [self._move.pieces[index] for index in self.members]
        self._move.vector.zero_()
        self._steps = 0
        return True

    def take_mean_weight(self) -> float:
        """Since the last call. It synchronises."""
        mean = self._weight_sum.item() / max(self._chances, 1)
        self._weight_sum.zero_()
        self._chances = 0
        return mean

    def state(self) -> dict[str, Any]:
        numbers = {"steps": self._steps, "chances": self._chances, "weight_sum": self._weight_sum.item()}
        return {"move": self._move.vector, "previous": self._previous.vector, **numbers}

    def load(self, state: dict[str, Any]) -> None:
        self._move.vector.copy_(state["move"])
        self._previous.vector.copy_(state["previous"])
        self._steps, self._chances = state["steps"], state["chances"]
        self._weight_sum.fill_(state["weight_sum"])

    def _balance(self, batch: list[int], tensors: list[Tensor]) -> None:
        view, columns = self._view, matrix_shape(self._view.params[batch[0]])[1]
        move, previous, x = (
            (pieces[0][None] if len(batch) == 1 else torch.stack(pieces)).flatten(1).to(view.dtype)
            for pieces in (
                *([buffer.pieces[i] for i in batch] for buffer in (self._move, self._previous)),
                tensors,
            )
        )
        even = self._orthogonalised(move.view(len(batch), -1, columns)).reshape(move.shape)
        even.masked_fill_(move == 0, 0)  # what the inner optimizer leaves still stays still
        pairs = ((move, move), (previous, previous), (even, even), (x, x), (move, previous))
        products = view.ranks.total(torch.stack([torch.linalg.vecdot(a, b) for a, b in pairs]))
        length, last_length, even_length, size = products[:4].sqrt()
        weight = ((_STRAIGHT - products[4] / length / last_length) / _RAMP).clamp_(0, 1)
        # A move near the parameters' resolution is mostly rounding, and so would its correction be.
        limits = torch.finfo(tensors[0].dtype)
        sound = (length > 2 * limits.eps * size) & (size + 2 * length < limits.max) & (even_length > 0)
        weight = torch.where(sound, weight, 0).nan_to_num_(0)
        even.mul_((length / even_length)[:, None]).sub_(move).mul_(weight[:, None]).nan_to_num_(0, 0, 0)
        torch._foreach_add_(tensors, even.view(len(batch), *tensors[0].shape).unbind())
        self._weight_sum += weight.sum()
        self._chances += len(batch)

    def _orthogonalised(self, matrices: Tensor) -> Tensor:
        """Three Newton-Schulz steps on each block of the shorter side, or of the columns of a shard."""
        ranks = self._view.ranks
        flip = ranks.shards > 1 or matrices.shape[1] > matrices.shape[2]
        wide = matrices.mT if flip else matrices
        count, side, other = wide.shape
        size = block_size(side, _BLOCK)
        blocks = F.pad(wide, (0, 0, 0, -side % size)) if side % size else wide
        blocks = blocks.reshape(count * math.ceil(side / size), size, other)
        # Each step multiplies X by a polynomial in XXᵀ, so all three can be made on that small matrix.
        gram = ranks.total(blocks @ blocks.mT)
        square = gram.diagonal(dim1=1, dim2=2).sum(1).clamp_min_(self._view.limits.tiny).view(-1, 1, 1)
        gram /= square
        (a, b, c), product = _NEWTON_SCHULZ, None
        for remaining in (2, 1, 0):
            factor = torch.baddbmm(gram, gram, gram, beta=b, alpha=c)
            factor.diagonal(dim1=1, dim2=2).add_(a)
            product = factor * square.rsqrt() if product is None else factor @ product
            if remaining:
                gram = factor @ gram @ factor
        assert product is not None
        even = (product @ blocks).view(count, math.ceil(side / size) * size, other)[:, :side]
        return even.mT if flip else even
