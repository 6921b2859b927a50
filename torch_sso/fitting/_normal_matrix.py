"""Inverts JᵀJ plus a diagonal, for each problem: by Cholesky where its condition allows, and else by SVD."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sso._vector.transfer import on_any_device
from torch_sso.minimization._batch.rows import times


class Inverse(NamedTuple):
    """It is `root.mT @ root`, with zeros for the fixed unknowns and for the directions that J leaves open."""

    root: Tensor

    def times(self, vectors: Tensor) -> Tensor:
        return times(times(vectors, self.root.mT), self.root)


class Rank(NamedTuple):
    value: Tensor
    undetermined: Tensor  # the unknowns that have a part in the directions that J leaves open


def inverted(
    jacobian: Tensor, gram: Tensor, damping: Tensor, is_fixed: Tensor, epsilon: float
) -> tuple[Inverse, Rank]:
    """`jacobian` is Jᵀ, with errors of `epsilon`, and `gram` is JᵀJ. Both are finite."""
    diagonal, size = gram.diagonal(0, 1, 2) + damping, gram.shape[1]
    is_unseen = (diagonal < torch.finfo(gram.dtype).tiny) & ~is_fixed
    is_out = is_fixed | is_unseen
    root, scales, is_sound = by_cholesky(gram, damping, is_out, epsilon)
    rank = size - is_out.sum(1)
    if len(rows := (~is_sound).nonzero()[:, 0]):
        below = (damping[rows].sqrt() * scales[rows]).masked_fill_(is_out[rows], 1).diag_embed()
        stacked = torch.cat([jacobian[rows] * scales[rows, :, None], below], 2).mT
        _, values, axes = on_any_device(lambda each: torch.linalg.svd(each, full_matrices=False), stacked)
        is_open = values < _least_value(epsilon, size)
        root[rows] = axes * values.reciprocal().masked_fill_(is_open, 0)[:, :, None] * scales[rows, None]
        is_unseen[rows] |= (axes.square() * is_open[:, :, None]).sum(1) > epsilon
        rank[rows] -= is_open.sum(1)
    return Inverse(root), Rank(rank, is_unseen)


def by_cholesky(
    matrix: Tensor, damping: Tensor, is_out: Tensor, epsilon: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the inverse's root, the scales that make the diagonal 1, and whether the root is accurate."""
    scales = (matrix.diagonal(0, 1, 2) + damping).rsqrt_().masked_fill_(is_out, 0)
    matrix = (matrix * scales[:, None]).mul_(scales[:, :, None])
    matrix.diagonal(0, 1, 2).fill_(1)
    factor, failure = on_any_device(torch.linalg.cholesky_ex, matrix)
    identity = torch.eye(size := matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    most = min(torch.finfo(matrix.dtype).eps ** -0.6, _least_value(epsilon, size) ** -2)  # the condition
    is_sound = (failure == 0) & (root.square().sum((1, 2)) + 0 * scales.sum(1) < most)
    return root.mul_(scales[:, None]), scales, is_sound


def _least_value(epsilon: float, size: int) -> float:
    """A singular value below this may be no more than the rounding of columns whose length is 1."""
    return 16 * epsilon * math.sqrt(size)
