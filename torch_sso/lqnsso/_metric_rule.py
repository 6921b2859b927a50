"""The adaptive direction, run in the coordinates of a learned metric."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sso._loop.objective import Point
from torch_sso._loop.rule import Direction, Setting
from torch_sso._vector.flat import FlatView
from torch_sso._vector.matrices import Array
from torch_sso.lqnsso._adaptive import AdaptiveRule
from torch_sso.lqnsso._curvature import InverseHessian
from torch_sso.lqnsso._metric import Metric

_SHORTEST_HISTORY = 8
_EARLY_FITS = (5, 5, 10, 15, 15)  # the pairs in each of the first fits
_PAIRS = 25  # in each later one
_REPEATED = 5  # the pairs whose updates are made again after a fit
_BLOCK = 64  # larger ones saved no calls
# Above this many entries, blocks are smaller, fits carry less, and the later ones wait for a full basis.
_DEAR = 2**15
_LEAST_POWER = 0.4  # a fit to few pairs is noisy, so it goes only part of the way


class MetricRule(AdaptiveRule):
    """The basis and the model live in the metric's coordinates. Points and directions do not.

    The `pairs` since the last fit lie in the basis, so they are kept as coordinates. A fit writes them
    out into the basis's own rows, beside the directions that it carries over. That replaces a compression.
    """

    saved = (*AdaptiveRule.saved, "pairs", "fits")

    def __init__(self, view: FlatView, history_size: int) -> None:
        history_size = max(history_size, _SHORTEST_HISTORY)
        self._most_pairs = min(_PAIRS, history_size // 4)
        self._is_dear = view.dimension > _DEAR
        self._block = _BLOCK // 2 if self._is_dear else _BLOCK
        self.metric = Metric(view, self._block, self.box.members if self.box else [])
        self._carried = min(history_size // (3 if self._is_dear else 2), view.dimension)
        super().__init__(view, history_size, rows=self._carried + 2 * self._most_pairs)

    def reset(self) -> None:
        super().reset()
        self.metric.reset(self._block)
        self.pairs: list[list[Array]] = []
        self.fits = 0
        # A factor mixes entries, and would move those that a mask on the gradient is meant to hold still.
        self._has_had_gradient: Tensor | None = torch.zeros_like(self.view.zeros(), dtype=torch.bool)

    def propose(self, point: Point, setting: Setting) -> Direction:
        due = _EARLY_FITS[self.fits] if self.fits < len(_EARLY_FITS) else _PAIRS
        on_time = len(self.pairs) >= min(due, self._most_pairs) and not (self._is_dear and due == _PAIRS)
        full = len(self.basis) > self._history_size and len(self.pairs) > 1
        if full or on_time:
            self._fit(point)
        return super().propose(point, setting)

    def state(self) -> dict[str, Any]:
        mask = None if self._has_had_gradient is None else self._has_had_gradient.to(self.view.dtype)
        return {**super().state(), "metric": self.metric.state(), "has_had_gradient": mask}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        mask = state.get("has_had_gradient", self._has_had_gradient)
        self._has_had_gradient = None if mask is None else mask.to(self.view.device, torch.bool)
        if self.fits and not self.metric.load(state["metric"]):
            warnings.warn(
                "This checkpoint's metric was learned on whole matrices and cannot be sharded, so LQNSSO "
                "starts its history afresh.",
                stacklevel=2,
            )
            self.reset()

    def _take_gradient(self, point: Point) -> None:
        if self._has_had_gradient is not None:
            self._has_had_gradient.logical_or_(point.gradient)
        super()._take_gradient(point)

    def _as_move(self, vector: Tensor, length: float) -> tuple[Tensor, float]:
        if not self.fits:
            return vector, length
        self.metric.move(vector)
        if self._has_had_gradient is not None:
            vector.mul_(self._has_had_gradient)
        return vector, self.view.norm(vector)

    def _as_row(self, gradient: Tensor) -> Tensor:
        return self.metric.gradient(gradient) if self.fits else gradient

    def _note_pair(self, shift: Array, change: Array) -> None:
        root = math.sqrt(shift @ change)
        self.pairs = [*self.pairs, [shift / root, change / root]][-self._most_pairs :]

    def _compress(self) -> None:
        self.pairs = []  # they would no longer lie in the span
        super()._compress()

    @np.errstate(all="ignore")
    def _fit(self, point: Point) -> None:
        scale, basis, metric = self.model.unexplored_scale, self.basis, self.metric
        shifts, changes = (np.stack([self._padded(pair[i]) for pair in self.pairs]) for i in (0, 1))
        shifts, changes = shifts / math.sqrt(scale), changes * math.sqrt(scale)  # so that P stays near 1
        self.pairs, count = [], len(shifts)
        if not all(np.isfinite(array).all() for array in (self.model.matrix() / scale, shifts, changes)):
            return
        values, vectors = self.model.most_unusual(self._carried)
        flat, repeated = values > 1, min(_REPEATED, count, max(1, self._most_pairs // 3))
        # Moves and gradients change in opposite ways. The older pairs come last, and are dropped.
        sections = [vectors[flat], shifts[-repeated:], vectors[~flat], changes[-repeated:]]
        sections += [shifts[:-repeated], changes[:-repeated]]
        ends = np.cumsum([0, *map(len, sections)]).tolist()
        basis.write_out(np.concatenate(sections))

        def rows(*chosen: int) -> list[Tensor]:
            return [part for index in chosen for part in basis.batches(ends[index], ends[index + 1])]

        power = min(1.0, _LEAST_POWER + (1 - _LEAST_POWER) * count / _PAIRS)
        change = metric.fit(lambda: rows(1, 4), lambda: rows(3, 5), count, power)
        for sides, parts in (
            (change.moves, basis.batches(0, ends[2])),
            (change.gradients, basis.batches(ends[2], ends[4])),
        ):
            for part in parts:
                metric.apply(sides, part, part)
        del change, sides
        longer, new_shifts, shorter, new_changes = np.split(basis.adopt(ends[4]), ends[1:4])
        before, after = (
            math.sqrt(np.square(s[-repeated:]).sum() / np.square(y[-repeated:]).sum())
            for s, y in ((shifts, changes), (new_shifts, new_changes))
        )
        new_scale = scale * after * min(max(1 / before, 1 / 3), 3)
        self.model = InverseHessian.from_corrections(
            new_scale,
            longer * np.sqrt(scale * (values[flat] - 1))[:, None],
            shorter * np.sqrt((1 / values[~flat] - 1) / scale)[:, None],
        )
        for shift, gradient_change in zip(new_shifts * math.sqrt(scale), new_changes / math.sqrt(scale)):
            if shift @ gradient_change > 0.5:  # it is 1, unless the new basis has lost a part of the pair
                self.model.update(shift, gradient_change)
        self.last_move, self.last_pair = np.zeros(0), []
        self._count_fit()
        self._take_gradient(point)

    def _count_fit(self) -> None:
        self.fits += 1
        if self._has_had_gradient is not None and not self.view.anywhere(~self._has_had_gradient):
            self._has_had_gradient = None
