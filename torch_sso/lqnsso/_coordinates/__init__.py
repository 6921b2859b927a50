"""The coordinates in which the subspace lives: the parameters' own, or those of a learned metric."""

from typing import Any

import torch
from torch import Tensor

from torch_sso._checkpoint.format import Lost
from torch_sso._loop.objective import Point
from torch_sso._loop.rule import Memory
from torch_sso._vector.flat import FlatView
from torch_sso._warn import warn
from torch_sso.lqnsso._coordinates.metric import Metric
from torch_sso.lqnsso._coordinates.noise import Noise
from torch_sso.lqnsso._coordinates.pair_fit import FitPlan, fit_to_pairs
from torch_sso.lqnsso._subspace import Subspace


class Plain(Memory):
    """The parameters' own. `Learned` says what the methods are for."""

    def suits(self, is_batch: bool, rests: bool) -> bool:
        return True

    def rest(self, rests: bool) -> None: ...

    def refit(self, space: Subspace, point: Point) -> None: ...

    def note(self, gradient: Tensor) -> None: ...

    def row_of(self, point: Point, scratch: Tensor) -> Tensor:
        return point.projected

    def as_row(self, gradient: Tensor) -> Tensor:
        return gradient

    def as_move(self, vector: Tensor, length: float) -> tuple[Tensor, float]:
        return vector, length


class Learned(Memory):
    """The metric is fitted to secant pairs, or on minibatches to the `noise`. It skips those `left_out`."""

    saved = ("fits",)

    def __init__(self, view: FlatView, plan: FitPlan, left_out: list[int]) -> None:
        self._view, self._plan, self.metric = view, plan, Metric(view, plan.block, left_out)
        self._rests = False

    def reset(self) -> None:
        self.metric.reset(self._plan.block)
        self.fits = 0
        self.noise: Noise | None = None
        # A factor mixes entries, and would move those that a mask on the gradient is meant to hold still.
        self._has_had_gradient: Tensor | None = torch.zeros_like(self._view.zeros(), dtype=torch.bool)

    def suits(self, is_batch: bool, rests: bool) -> bool:
        """If not, the rule starts afresh: neither kind of fit can go on from the other."""
        return is_batch == (self.noise is not None) and not (rests and self.fits)

    def rest(self, rests: bool) -> None:
        """While it `rests`, it makes no fits."""
        if rests and not self._rests:
            warn(
                "The loss changes from call to call at the same parameters, as it does with spectral_norm. "
                "LQNSSO goes on without its metric, whose long moves outrun such a state. Pass metric=False "
                "to confirm that, or metric=True to keep it."
            )
        self._rests = rests

    def add_batch(self, point: Point, scratch: Tensor) -> None:
        """Symmetric factors change slowly, so the subspace goes on as it is."""
        self.noise = self.noise or Noise(self._view, self.metric)
        if self.noise.add(point.projected, point.gradient_norm, scratch):
            self._count_fit()

    def refit(self, space: Subspace, point: Point) -> None:
        """Fit the metric to the pairs if that is due. A fit that fails costs the history, and no more."""
        if self._rests or not self._plan.is_due(space, self.fits):
            return
        before = [list(pair) for pair in self.metric.factors]
        try:
            fit_to_pairs(self.metric, space, self._plan)
        except (torch.linalg.LinAlgError, ArithmeticError):
            self.metric.replace(before)
            return space.reset()
        self._count_fit()
        space.take_gradient(point)

    def row_of(self, point: Point, scratch: Tensor) -> Tensor:
        if not self.noise or point.held is not None:  # otherwise the mean has it
            self.note(point.gradient)
        return self.as_row(point.projected, scratch)

    def row_of_mean(self, mean: Tensor, scratch: Tensor) -> Tensor:
        self.note(mean)
        return self.as_row(mean, scratch)

    def as_row(self, gradient: Tensor, scratch: Tensor | None = None) -> Tensor:
        """A gradient as a vector of the basis's space, which may be written to `scratch`."""
        if self.noise:
            out = torch.empty_like(gradient) if scratch is None else scratch
            return self.metric.gradient(self.noise.scale(gradient, out), in_place=True)
        return self.metric.gradient(gradient) if self.fits else gradient

    def as_move(self, vector: Tensor, length: float) -> tuple[Tensor, float]:
        """Turn a vector of the basis's space into the parameters' move, in place, and give its length."""
        if not self.fits:
            return vector, length
        self.metric.move(vector)
        if self.noise:
            self.noise.scale(vector, vector)
        if self._has_had_gradient is not None:
            vector.mul_(self._has_had_gradient.view(torch.uint8))
        return vector, self._view.norm(vector)

    def state(self) -> dict[str, Any]:
        mask = None if self._has_had_gradient is None else self._has_had_gradient.to(self._view.dtype)
        noise = self.noise.state() if self.noise else None
        return {**super().state(), "metric": self.metric.state(), "has_had_gradient": mask, "noise": noise}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        if state["noise"]:
            self.noise = Noise(self._view, self.metric)
            self.noise.load(state["noise"])
        mask = state.get("has_had_gradient", self._has_had_gradient)
        self._has_had_gradient = None if mask is None else mask.to(self._view.device, torch.bool)
        if self.fits and not self.metric.load(state["metric"]):
            raise Lost("its metric was learned on whole matrices and cannot be sharded")
        if self.noise and state["noise"].get("is_unfitted"):
            self.noise.whiten()

    def note(self, gradient: Tensor) -> None:
        """Which entries have had one."""
        if self._has_had_gradient is not None:
            self._has_had_gradient.bitwise_or_(gradient.bool())

    def _count_fit(self) -> None:
        self.fits += 1
        if self._has_had_gradient is not None and not self._view.anywhere(~self._has_had_gradient):
            self._has_had_gradient = None


Coordinates = Plain | Learned
