"""The direction of Algorithm 4 in Senov's thesis."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_sso._solver.objective import Point
from torch_sso._solver.rule import Direction, Move, SearchingRule, Setting
from torch_sso._vector.allocation import allocate
from torch_sso._vector.flat import FlatView
from torch_sso._vector.matrices import Array


class PublishedRule(SearchingRule):
    """A conjugate gradient direction, corrected by a quasi-Newton step along past gradient changes.

    With the last m - 1 moves as the rows of S, the gradient changes as the rows of Y, and the
    Polak-Ribière direction p, lines 5 to 10 of the algorithm come to `p - Y⁺(Sg + Yp)`. Y lies in the
    span of the last m gradients, so the basis of that span cancels and is never built.
    """

    saved = ("pairs", "gram", "heading", "beta", "curvature")

    def __init__(self, view: FlatView, history_size: int) -> None:
        self._max_pairs = min(history_size - 1, view.dimension)
        self.capacity = 2 * self._max_pairs + 1
        super().__init__(view)

    def reset(self) -> None:
        self.pairs: list[list[Tensor]] = []  # [s, y], both divided by the length of y
        self.gram: Array = np.zeros((0, 0))  # YYᵀ
        self.heading: Tensor | None = None
        self.beta = 0.0
        super().reset()

    def begin(self, point: Point, setting: Setting) -> None:
        if setting.changed:
            self.heading = None

    def propose(self, point: Point, setting: Setting) -> Direction:
        vector = -point.gradient
        if self.heading is not None:
            vector.add_(self.heading, alpha=self.beta)
        if self.pairs:
            products = self.view.dots(
                *[(shift, point.gradient) for shift, _ in self.pairs],
                *[(change, vector) for _, change in self.pairs],
            )
            cutoff = 100 * self.view.limits.eps
            inverse = torch.linalg.pinv(torch.from_numpy(self.gram), rtol=cutoff, hermitian=True).numpy()
            for (_, change), weight in zip(self.pairs, inverse @ np.reshape(products, (2, -1)).sum(0)):
                vector.sub_(change, alpha=weight)
        direction = self.along(vector, point)
        return self.with_step(
            direction if self.is_downhill(direction, point) else self.downhill(point), point, setting
        )

    def observe(self, move: Move, setting: Setting) -> None:
        old, new, direction, step = move
        change = new.gradient - old.gradient
        overlap, square = self.view.dots((new.gradient, change), (change, change))
        self.beta = overlap / old.gradient_norm / old.gradient_norm
        self.heading = direction.vector if abs(self.beta) < self.view.limits.max else None
        super().observe(move, setting)
        length = self.view.norm(change, square)
        if not self._max_pairs or not step / self.view.limits.max < length < math.inf:
            return
        if len(self.pairs) == self._max_pairs:
            pair, self.gram = self.pairs.pop(0), self.gram[1:, 1:]
        else:
            pair = [allocate(change.shape, change.dtype, change.device, "history_size") for _ in range(2)]
        torch.mul(direction.vector, step / length, out=pair[0])
        torch.div(change, length, out=pair[1])
        self.pairs.append(pair)
        self.gram = np.pad(self.gram, (0, 1))
        self.gram[-1] = self.gram[:, -1] = self.view.dots(*[(other, pair[1]) for _, other in self.pairs])
