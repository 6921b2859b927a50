"""The coordinates in which the subspace lives: the parameters' own, or those of a fitted preconditioner."""

from typing import Any

import torch
from torch import Tensor

from torch_sso._solver.objective import Point
from torch_sso._solver.rule import Memory
from torch_sso._vector.flat import FlatView
from torch_sso._warn import warn
from torch_sso.lqnsso._preconditioner.kronecker import Kronecker
from torch_sso.lqnsso._preconditioner.pair_fit import FitPlan, fit_to_pairs
from torch_sso.lqnsso._subspace import Subspace


class Identity(Memory):
    """The parameters' own. `Fitted` says what the methods are for."""

    def rest(self, rests: bool) -> bool:
        return False

    def refit(self, space: Subspace, point: Point) -> None: ...

    def note(self, gradient: Tensor) -> None: ...

    def row_of(self, point: Point) -> Tensor:
        return point.projected

    def as_row(self, gradient: Tensor) -> Tensor:
        return gradient

    def as_move(self, vector: Tensor, length: float) -> tuple[Tensor, float]:
        return vector, length


class Fitted(Memory):
    """The preconditioner is fitted to secant pairs. It skips those `left_out`."""

    saved = ("fits",)

    def __init__(self, view: FlatView, plan: FitPlan, left_out: list[int]) -> None:
        self._view, self._plan, self.kronecker = view, plan, Kronecker(view, plan.block, left_out)
        self._rests = False

    def reset(self) -> None:
        self.kronecker.reset(self._plan.block)
        self.fits = 0
        # A factor mixes entries, and would move those that a mask on the gradient is meant to hold still.
        self._has_had_gradient: Tensor | None = torch.zeros_like(self._view.zeros(), dtype=torch.bool)

    def rest(self, rests: bool) -> bool:
        """While it `rests`, it makes no fits. Return whether the rule has to start afresh without them."""
        if rests and not self._rests:
            warn(
                "The loss changes from call to call at the same parameters, as it does with spectral_norm. "
                "LQNSSO goes on without its metric, whose long moves outrun such a state. Pass metric=False "
                "to confirm that, or metric=True to keep it."
            )
        self._rests = rests
        return rests and self.fits > 0

    def refit(self, space: Subspace, point: Point) -> None:
        """Fit it to the pairs if that is due. A fit that fails costs the history, and no more."""
        if self._rests or not self._plan.is_due(space, self.fits):
            return
        before = [list(pair) for pair in self.kronecker.factors]
        try:
            fit_to_pairs(self.kronecker, space, self._plan)
        except (torch.linalg.LinAlgError, ArithmeticError):
            self.kronecker.replace(before)
            return space.reset()
        self.fits += 1
        if self._has_had_gradient is not None and not self._view.anywhere(~self._has_had_gradient):
            self._has_had_gradient = None
        space.take_gradient(point)

    def row_of(self, point: Point) -> Tensor:
        self.note(point.gradient)
        return self.as_row(point.projected)

    def as_row(self, gradient: Tensor) -> Tensor:
        """A gradient as a vector of the basis's space."""
        return self.kronecker.gradient(gradient) if self.fits else gradient

    def as_move(self, vector: Tensor, length: float) -> tuple[Tensor, float]:
        """Turn a vector of the basis's space into the parameters' move, in place, and give its length."""
        if not self.fits:
            return vector, length
        self.kronecker.move(vector)
        if self._has_had_gradient is not None:
            vector.mul_(self._has_had_gradient.view(torch.uint8))
        return vector, self._view.norm(vector)

    def state(self) -> dict[str, Any]:
        mask = None if self._has_had_gradient is None else self._has_had_gradient.to(self._view.dtype)
        return {**super().state(), "metric": self.kronecker.state(), "has_had_gradient": mask}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        mask = state["has_had_gradient"]
        self._has_had_gradient = None if mask is None else mask.to(self._view.device, torch.bool)
        if self.fits:
            self.kronecker.load(state["metric"])

    def note(self, gradient: Tensor) -> None:
        """Which entries have had one."""
        if self._has_had_gradient is not None:
            self._has_had_gradient.bitwise_or_(gradient.bool())


Preconditioner = Identity | Fitted
