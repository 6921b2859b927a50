"""The function that the solver minimises, and the points at which it has been evaluated."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sso._solver.criteria import active_set
from torch_sso._solver.implicit_bounds import ImplicitBounds
from torch_sso._vector.box import Box
from torch_sso._vector.flat import Buffer, FlatView

_FRESH_STARTS = 2  # between two moves


class BudgetSpent(Exception):
    """The function has no calls left."""


class Outdated(Exception):
    """The iterate's loss or gradient no longer holds, so the solver has to begin again from there."""


class Function:
    """What the solver is given: a loss of the flat vector, its gradient, and a budget of calls."""

    def __init__(self, max_calls: int | None) -> None:
        self.calls, self._max_calls = 0, max_calls or math.inf

    @property
    def calls_left(self) -> float:
        return self._max_calls - self.calls

    def check_budget(self) -> None:
        if self.calls >= self._max_calls:
            raise BudgetSpent

    def loss(self, x: Buffer) -> Tensor:
        """Evaluate it at `x`, and return a tensor with no dimensions on the vector's device."""
        raise NotImplementedError

    def read_gradient(self, out: Buffer) -> None:
        """Write the gradient of the last evaluation."""
        raise NotImplementedError

    def read_point(self, given: Buffer, out: Buffer) -> Tensor | None:
        """For a function that may move the `given` point: write where it is now, and return 1 if it has."""
        return None


class Point(NamedTuple):
    """An evaluated point. Its tensors are buffers that the solver reuses: clone what must be kept.

    `gradient_norm` is that of the `projected` gradient.
    """

    x: Tensor
    gradient: Tensor
    loss: float
    gradient_norm: float
    active: Tensor | None = None  # the active set, unless it is empty
    free_gradient: Tensor | None = None  # zero on the active set
    foreseen: list[float] | None = None  # what `Direction.foresee` gave

    @property
    def projected(self) -> Tensor:
        return self.gradient if self.free_gradient is None else self.free_gradient

    def is_finite(self) -> bool:
        return math.isfinite(self.loss) and math.isfinite(self.gradient_norm)


class Objective:
    """Makes points from a `function`'s results, on which all ranks agree.

    A rate for each parameter enters as a change of variables. With `scales`, the square roots of the relative
    rates, gradients are multiplied on the way in and directions on the way out. `epsilon` is the loss's
    relative rounding error, and `noise` the absolute error that line searches have met.
    """

    def __init__(self, view: FlatView, function: Function, box: Box | None, maximize: bool = False) -> None:
        self.view, self.function, self._box = view, function, box
        self._sign = -1.0 if maximize else 1.0
        self.implicit_bounds = ImplicitBounds()
        self.fresh_starts, self.last_loss = 0, math.nan
        self.scales: list[float] = []
        self.epsilon, self.noise = view.limits.eps, 0.0
        self._dtype = view.dtype  # of the last loss

    def loss_at(self, x: Buffer) -> float:
        """Call the function for its loss alone."""
        loss = self.function.loss(x)
        loss = loss.to(torch.promote_types(loss.dtype, self.view.dtype), copy=True)
        self.last_loss = self.view.ranks.agree(loss).item() * self._sign / self.view.ranks.shards
        return self.last_loss

    def may_start_again(self) -> bool:
        """Whether `Outdated` may be raised for a loss that does not repeat. A noisy one never would."""
        self.fresh_starts += 1
        return self.fresh_starts <= _FRESH_STARTS

    def read_gradient(self, out: Buffer) -> None:
        self.function.read_gradient(out)
        if self.scales:
            self.view.scale(out.vector, self.scales)
        if self._sign < 0:
            out.vector.neg_()
        self.implicit_bounds.mask_gradient(out.vector)

    def measure(
        self, loss: Tensor, x: Tensor, gradient: Tensor, *extras: Tensor, along: Tensor | None = None
    ) -> tuple[Point, list[float]]:
        """Return the point with this `loss`, and the totals of `extras`, for one synchronisation.

        The projected gradient's product with `along`, if that is given, comes first among the totals.
        """
        view, active, projected = self.view, None, gradient
        if box := self._box:
            active = active_set(x, gradient, box.low, box.high)
            projected, extras = gradient.masked_fill(active, 0), (*extras, view.has_any(active))
        if along is not None:
            extras = (torch.dot(projected, along), *extras)
        if loss.dtype is not self._dtype and loss.is_floating_point():
            self._dtype, self.epsilon = loss.dtype, max(view.limits.eps, torch.finfo(loss.dtype).eps)
        join = torch.hstack if extras and extras[-1].dim() else torch.stack  # the last may be a vector
        values = join([loss, torch.dot(projected, projected), *extras])
        mean, square, *totals = view.ranks.agree(values).tolist()
        mean = self.last_loss = mean * self._sign / view.ranks.shards
        norm = view.norm(projected, square) if math.isfinite(mean) else math.nan
        if box and totals.pop():
            return Point(x, gradient, mean, norm, active, projected), totals
        return Point(x, gradient, mean, norm), totals

    def recall(self, x: Tensor, gradient: Tensor, loss: float, gradient_norm: float) -> Point:
        """Return a point that was measured earlier."""
        if (box := self._box) and self.view.anywhere(active := active_set(x, gradient, box.low, box.high)):
            return Point(x, gradient, loss, gradient_norm, active, gradient.masked_fill(active, 0))
        return Point(x, gradient, loss, gradient_norm)

    def unscaled(self, move: Tensor) -> Tensor:
        """Turn a `move` of x into the direction that makes it, in place."""
        return self.view.scale(move, [1 / scale if scale else 0.0 for scale in self.scales])


def require_finite(point: Point) -> None:
    if not point.is_finite():
        raise ValueError(
            f"The {'gradient' if math.isfinite(point.loss) else f'loss ({point.loss})'} is not finite at the "
            "start, so the parameters were left as they are. Check the data and the initial "
            "values for NaN or infinity, and the loss for log(0), sqrt(0) or a division by zero."
        )
