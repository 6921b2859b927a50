"""The self-scaled Broyden method that Urbán, Stefanou and Pons use for PINNs, on our line search."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_sso._closure.optimizer import DescentOptimizer
from torch_sso._solver.objective import Point
from torch_sso._solver.rule import Direction, Move, Rule, Setting
from torch_sso._vector.flat import FlatView


class _BroydenRule(Rule):
    """H is `scale` times the identity, or a dense matrix, plus the rank-two updates since, in float64.

    That gives the dense method's iterates. The n × n matrix is formed once the updates would outgrow it, and
    then takes them in 32 at a time, so an iteration reads it once.
    """

    def reset(self) -> None:
        self._scale, self._count = 1.0, 0
        self._vectors = torch.empty(64, 2, self.view.length, dtype=torch.float64)
        self._weights = torch.empty(0, 2, 2, dtype=torch.float64)
        self._dense: Tensor | None = None
        self._image: Tensor | None = None  # Hg

    def _times(self, vector: Tensor) -> Tensor:
        rows = self._vectors[: self._count].flatten(0, 1)
        rest = vector if self._dense is None else self._dense @ vector
        return self._scale * rest + (self._weights @ (rows @ vector).view(-1, 2, 1)).flatten() @ rows

    def _fold_if_due(self) -> None:
        if self._count < (max(self.view.length // 4, 1) if self._dense is None else 32):
            return
        pairs = self._vectors[: self._count]
        dense = torch.eye(self.view.length, dtype=torch.float64) if self._dense is None else self._dense
        self._dense = dense.addmm_(
            pairs.flatten(0, 1).T, (self._weights @ pairs).flatten(0, 1), beta=self._scale
        )
        self._scale, self._count, self._weights = 1.0, 0, self._weights[:0]

    def propose(self, point: Point, setting: Setting) -> Direction:
        if self._image is None:
            self._scale = self.first_length(point, setting) / point.gradient_norm
            self._image = self._scale * point.gradient.double()
        return self.along(-self._image.to(point.gradient), point)

    def observe(self, move: Move, setting: Setting) -> None:
        assert self._image is not None
        gradient, s = move.new.gradient.double(), -move.step * self._image
        y, image = gradient - move.old.gradient, self._times(gradient)
        hy, self._image = image - self._image, image
        sy, yhy = (s @ y).item(), (y @ hy).item()
        if not (sy > 0 and yhy > 0):
            return
        b, h = -move.step * (s @ move.old.gradient.double()).item() / sy, yhy / sy
        a = max(b * h - 1, 1e-12)
        rho = min(1.0, h * (1 - math.sqrt(a / (1 + a))))
        theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
        sigma = 1 + theta * a
        root, shrink = sigma ** (1 / (1 - len(s))), min(1.0, 1 / b)
        tau = min(shrink * root, sigma) if theta <= 0 else shrink * min(root, 1 / theta)
        v = torch.tensor([1 / sy, -1 / yhy], dtype=torch.float64)
        weights = (1 - theta) / sigma * yhy / tau * torch.outer(v, v) + (v / v.new_tensor([1, tau])).diag()
        if self._count == len(self._vectors):
            self._vectors = torch.cat([self._vectors, torch.empty_like(self._vectors)])
        pair = self._vectors[self._count] = torch.stack([s, hy])
        self._weights = torch.cat([self._weights / tau, weights[None]])
        self._scale, self._count = self._scale / tau, self._count + 1
        self._image = image / tau + weights @ (pair @ gradient) @ pair
        self._fold_if_due()


class SelfScaledBroyden(DescentOptimizer):
    _name = "SelfScaledBroyden"

    def __init__(self, params: Any) -> None:
        super().__init__(params, 1.0, "strong_wolfe", {})

    def _make_rule(self, view: FlatView, options: dict[str, Any]) -> Rule:
        return _BroydenRule(view)
