"""The quasi-Newton model's minimum inside a box."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sso._vector.flat import FlatView
from torch_sso._vector.matrices import Array
from torch_sso.lqnsso._step.active_set import ActiveSet
from torch_sso.lqnsso._subspace.basis import Basis
from torch_sso.lqnsso._subspace.curvature import InverseHessian

_ROUNDS = 4  # more saved no calls
_CLOSE_ENOUGH = 0.02  # of the fall that the model predicts; 0.1 cost calls


class Candidate(NamedTuple):
    """A move inside the box, and the share of it that the model would make."""

    move: Tensor
    slope: float
    square: float
    share: float = 1.0


class BoxModel:
    """The model's Hessian B is the inverse of H inside the span and 1 / γ outside it.

    Its minimum over the free entries is -γg + Dᵀw on those, where (I + NG) w = N m. There N = H / γ - I,
    G = D Dᵀ over the active entries, and m is D times the move that is -γg on the free entries and has the
    active ones where they are put.
    """

    def __init__(self, view: FlatView, basis: Basis, active_set: ActiveSet, model: InverseHessian) -> None:
        self._view, self._basis, self._active_set, self._scale = (
            view,
            basis,
            active_set,
            model.unexplored_scale,
        )
        relative = torch.from_numpy(model.matrix() / self._scale)
        self._identity = torch.eye(len(relative), dtype=relative.dtype, device="cpu")
        self._excess = relative - self._identity
        self._stiffness = torch.linalg.inv_ex(relative)[0] - self._identity

    def minimum(
        self, gradient: Tensor, coordinates: Array, low: Tensor, high: Tensor
    ) -> tuple[Candidate, bool]:
        """The best of a few rounds, each of which fixes the entries that the last one took outside.

        `gradient` is zero on the active set. Also returns whether the active set has grown.
        """
        view, active_set, scale = self._view, self._active_set, self._scale
        plain_image = torch.from_numpy(-self._scale * coordinates)
        inside: Tensor | None = None
        best, lowest, has_grown = None, 0.0, False
        for _ in range(_ROUNDS):
            gram = active_set.gram()
            weights, _ = torch.linalg.solve_ex(
                self._identity + self._excess @ gram, self._excess @ plain_image
            )
            free = self._basis.combine(weights.numpy()).sub_(gradient, alpha=scale)
            wanted = (
                free.masked_fill_(active_set.mask, 0)
                if inside is None
                else torch.where(active_set.mask, inside, free)
            )
            inside = wanted.clamp(low, high)
            places = (inside != wanted).nonzero()[:, 0]
            put = inside[places]
            cut = put - wanted[places]
            sums = [inside @ gradient, inside @ inside, cut @ cut, inside.new_full((), len(places))]
            slope, square, cut_square, outside = view.ranks.total(torch.stack(sums)).tolist()
            if not math.isfinite(square):
                break
            image, lost = plain_image + weights - gram @ weights, 0.0
            if outside:
                cut_image, taken = active_set.switch(places, cut, put.add_(gradient[places], alpha=scale))
                image, plain_image, has_grown = image + cut_image, plain_image + taken, True
                lost = self._curvature(cut_square, cut_image) / 2
            curvature = self._curvature(square, image)
            if slope < 0 < curvature:
                share = min(1.0, -slope / curvature)
                if (value := share * (slope + share * curvature / 2)) < lowest:
                    # Only the whole move reaches the bounds, so it is kept unless it would go uphill.
                    best, lowest = Candidate(inside, slope, square, share if share < 0.5 else 1.0), value
            # No later round can win back more than the clamping lost.
            if not outside or lost < _CLOSE_ENOUGH * -(slope + curvature / 2):
                break
        if best is None:  # this one always leads downhill
            plain = (gradient * -scale).clamp_(low, high)
            best = Candidate(plain, *view.dots((plain, gradient), (plain, plain)))
        return best, has_grown

    def _curvature(self, square: float, image: Tensor) -> float:
        """vᵀBv, from vᵀv and Dv."""
        return (square + float(image @ self._stiffness @ image)) / self._scale
