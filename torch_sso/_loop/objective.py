"""The user's closure as a function of the flat vector."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_sso._loop.edits import Edits
from torch_sso._loop.gradient_slots import GradientSlots
from torch_sso._loop.randomness import Randomness
from torch_sso._vector.box import Box
from torch_sso._vector.flat import Buffer, FlatView, Groups
from torch_sso._vector.precision import UserPrecision
from torch_sso._vector.ranks import is_sharded

Closure = Callable[[], Any]
Loss = TypeVar("Loss")  # whatever a closure returns
FLOAT32_EPSILON = torch.finfo(torch.float32).eps
_FRESH_STARTS = 2  # between two moves


class BudgetSpent(Exception):
    """The step has used `max_eval` closure calls."""


class Outdated(Exception):
    """The accepted point's loss or gradient no longer holds, so the iteration has to start again."""


class Point(NamedTuple):
    """An evaluated point. Its tensors are buffers that the loop reuses: clone what must be kept.

    `gradient_norm` is that of the `projected` gradient.
    """

    x: Tensor
    gradient: Tensor
    loss: float
    gradient_norm: float
    held: Tensor | None = None  # the entries that the gradient presses against a bound, if there are any
    free_gradient: Tensor | None = None  # zero on those
    foreseen: list[float] | None = None  # what `Direction.foresee` gave

    @property
    def projected(self) -> Tensor:
        return self.gradient if self.free_gradient is None else self.free_gradient

    def is_finite(self) -> bool:
        return math.isfinite(self.loss) and math.isfinite(self.gradient_norm)


class Placed(Protocol):
    """Where parameters are, and the dtype of their arithmetic."""

    device: torch.device
    dtype: torch.dtype


def scalar_loss(loss: Any, view: Placed) -> Tensor:
    """A loss as a detached real tensor with no dimensions, on the parameters' device."""
    if not isinstance(loss, Tensor):
        try:
            number = float(loss.item() if isinstance(loss, np.ndarray) else loss)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"The closure must return the loss as a tensor or a number, got {type(loss).__name__}."
            ) from error
        return torch.tensor(number, dtype=_widest(view), device=view.device)
    if loss.numel() != 1 or loss.is_complex():
        raise ValueError(
            f"The loss must be a real scalar, got shape {tuple(loss.shape)} and {loss.dtype}. "
            "Reduce it first, for example with .mean()."
        )
    value: Any = loss.detach()
    if is_sharded(value):
        value = value.full_tensor()
    if value.device != view.device:
        # Narrowed before it moves: some devices have no float64.
        value = (value.to(_widest(view)) if value.dtype == torch.float64 else value).to(view.device)
    return value.reshape(()) if value.dim() else value


def _widest(view: Placed) -> torch.dtype:
    return torch.float64 if view.device.type == "cpu" else view.dtype


class Objective:
    """One step's closure calls: counted, given the same random numbers, and agreed between ranks.

    A group's rate enters as a change of variables. With `scales`, the square roots of the relative
    rates, gradients are multiplied on the way in and directions on the way out.
    """

    def __init__(
        self,
        view: FlatView,
        closure: Closure,
        options: dict[str, Any],
        slots: GradientSlots,
        counts: dict[str, int],
        box: Box | None,
        randomness: Randomness,
        in_inference: bool,
    ) -> None:
        self.view, self._slots, self._counts, self._box = view, slots, counts, box
        self._closure, self._budget = closure, options["max_eval"] or math.inf
        self.sign = -1.0 if options.get("maximize") else 1.0
        self.edits = Edits(view)
        self.calls, self.fresh_starts, self.last_loss = 0, 0, math.nan
        self.precision = UserPrecision(view.device)
        self.scales: list[float] = []
        self.epsilon, self.noise = view.limits.eps, 0.0
        self._randomness, self._in_inference = randomness, in_inference

    def weigh_groups(self, groups: Groups) -> float:
        """Set `scales` from the rates of the parameters that have a gradient, and return the largest rate."""
        rates = self.view.rates(groups)
        lr = max(rates)
        if lr and min(rates) < lr:
            self.scales = [math.sqrt(rate / lr) for rate in rates]
        return lr

    @property
    def calls_left(self) -> float:
        return self._budget - self.calls

    def check_budget(self) -> None:
        if self.calls >= self._budget:
            raise BudgetSpent

    def call(self) -> Any:
        """Run the closure at the parameters as they stand."""
        self.check_budget()
        return self._randomness.call(self._counted_call, self.calls_left > 1, self.view.ranks.size > 1)

    def loss_here(self) -> float:
        """Call the closure for its loss alone."""
        value = scalar_loss(self.call(), self.view).to(_widest(self.view), copy=True)
        self.last_loss = self.view.ranks.agree(value).item() * self.sign / self.view.ranks.shards
        return self.last_loss

    def may_start_again(self) -> bool:
        """Whether `Outdated` may be raised for a loss that does not repeat. A noisy one never would."""
        self.fresh_starts += 1
        return self.fresh_starts <= _FRESH_STARTS

    def _counted_call(self) -> Any:
        self.calls += 1
        result = self._slots.call(self._run_closure, self.calls == 1 and self.view.ranks.shards == 1)
        self._counts["func_evals"] += 1
        if self._slots.suspects and self.calls_left:
            self.calls += 1
            result = self._slots.call_with_suspects(self._run_closure)
            self._counts["func_evals"] += 1
        return result

    def as_the_user(self, action: Callable[[], Any]) -> Any:
        """Run the user's code with autograd on, and in the user's mode and precision."""
        # If step() runs inside an autocast block, its cached casts are those of the previous trial.
        torch.clear_autocast_cache()
        self.precision.restore()
        try:
            with torch.inference_mode() if self._in_inference else torch.enable_grad():
                return action()
        finally:
            self.precision.suspend()

    def _run_closure(self) -> Any:
        return self.as_the_user(self._closure)

    def measure(
        self, value: Tensor, x: Tensor, gradient: Tensor, *extras: Tensor, along: Tensor | None = None
    ) -> tuple[Point, list[float]]:
        """The point at which the closure gave `value`, and the totals of `extras`, for one synchronisation.

        The projected gradient's product with `along`, if that is given, comes first among the totals.
        """
        view, held, projected = self.view, None, gradient
        if self._box:
            held = self._box.held(x, gradient)
            projected, extras = torch.where(held, 0, gradient), (*extras, view.has_any(held))
        if along is not None:
            extras = (torch.dot(projected, along), *extras)
        if value.dtype is not view.dtype and value.is_floating_point():
            self.epsilon = max(self.epsilon, torch.finfo(value.dtype).eps)
        join = torch.hstack if extras and extras[-1].dim() else torch.stack  # the last may be a vector
        values = join([value, torch.dot(projected, projected), *extras])
        mean, square, *totals = view.ranks.agree(values).tolist()
        mean = self.last_loss = mean * self.sign / view.ranks.shards
        norm = view.norm(projected, square) if math.isfinite(mean) else math.nan
        if self._box and totals.pop():
            return Point(x, gradient, mean, norm, held, projected), totals
        return Point(x, gradient, mean, norm), totals

    def recall(self, x: Tensor, gradient: Tensor, loss: float, gradient_norm: float) -> Point:
        """A point that was measured in an earlier step."""
        if self._box and self.view.anywhere(held := self._box.held(x, gradient)):
            return Point(x, gradient, loss, gradient_norm, held, torch.where(held, 0, gradient))
        return Point(x, gradient, loss, gradient_norm)

    def read_gradient(self, out: Buffer) -> None:
        self.view.read_gradients(out)
        self.view.scale(out.vector, self.scales)
        if self.sign < 0:
            out.vector.neg_()
        self.edits.mask_gradient(out.vector)
