"""How much to believe of a move, and what the model learns from it."""

import math
from typing import Any, Protocol

from torch_sso._loop.rule import Memory
from torch_sso._vector.matrices import Array
from torch_sso.lqnsso._subspace.curvature import InverseHessian, Secant, damped

WOLFE = 0.09  # the least sᵀy over -sᵀg, of a step that meets the curvature condition
TIMID = 1.2  # predicted over observed curvature
TIMID_STREAK = 4
LEAST_CURVATURE = 1e-3  # sᵀy over -sᵀg
_FLATTENED = 0.5  # the curvature at a step's end over its mean; Newton's step on an exponential gives 0.58
_MISLED, _MEMORY, _WARY_MOVES = 2.5, 0.95, 200


class Space(Protocol):
    """What `Pace` needs of a `Subspace`."""

    model: InverseHessian
    gradient: Array
    last_pair: list[Array]
    calibrated: bool

    def keep_pair(self, shift: Array, change: Array) -> None: ...


class Pace(Memory):
    """Learns from the model's whole step, as the optimizer's own search has left it."""

    saved = ("timid_streak", "has_flattened", "misled", "wary")

    def __init__(self, space: Space) -> None:
        self._space = space

    def reset(self) -> None:
        self.timid_streak = 0
        self.has_flattened, self.misled, self.wary = False, 0.0, 0

    def load(self, state: dict[str, Any]) -> None:
        super().load({**self.state(), **state})  # older formats lack some

    def learn(self, secant: Secant, drop: float | None, has_changed: bool) -> None:
        """`drop` is the fall in loss, or None if rounding blurs it. The objective may have changed before."""
        space, shift, change = self._space, secant.shift, secant.change
        observed = float(shift @ change)
        if meets_wolfe := observed > WOLFE * secant.descent:
            space.keep_pair(shift, change)
        if observed > 0 and drop:
            change *= self._believed(end_curvature(drop, secant.descent, observed), secant.was_too_long)
        if not calibrate(space, secant, observed):
            if has_changed or not meets_wolfe:
                change = damped(shift, change, secant.expected)
            ratio = secant.predicted / float(shift @ change)
            secant.steer(space.model, ratio)
            if not secant.scale_range:
                self._scale_learned(ratio)
        if space.last_pair:
            shift, change = conjugated(shift, change, *space.last_pair)
        space.last_pair = [shift, change]
        space.model.update(shift, change)

    def _believed(self, factor: float, was_too_long: bool) -> float:
        """A loss with many kinks seems to flatten along every step, and then rejects the longer trials."""
        self.misled = _MEMORY * self.misled + (self.has_flattened and was_too_long)
        self.wary = _WARY_MOVES if self.misled > _MISLED else max(self.wary - 1, 0)
        factor = max(factor, 1.0) if self.wary else factor
        self.has_flattened = factor < _FLATTENED
        return factor

    def _scale_learned(self, ratio: float) -> None:
        """What was learned goes stale as the loss flattens, which shows as one short step after another."""
        self.timid_streak = self.timid_streak + 1 if ratio > TIMID else 0
        power = 1.25 if self.timid_streak >= TIMID_STREAK else 0.25
        self._space.model.scale_learned(min(max(ratio, 0.5), 2.0) ** power)


def calibrate(space: Space, secant: Secant, observed: float) -> bool:
    """Set γ if this is the first pair with some `observed` curvature, and return whether it is."""
    if is_first := not space.calibrated and observed > LEAST_CURVATURE * secant.descent:
        length, space.calibrated = math.hypot(*secant.change), True
        space.model.unexplored_scale = float(secant.shift @ secant.change) / length / length
    return is_first


def end_curvature(drop: float, descent: float, curvature: float) -> float:
    """The curvature at the end of a step over its mean, by a cubic through both losses and both slopes.

    `drop` is the fall in loss, `descent` is -sᵀg at the start and `curvature` is sᵀy. A quadratic gives 1.
    """
    return min(max(4 + 6 * (drop - descent) / curvature, 0.3), 3.0)


def conjugated(step: Array, change: Array, last_step: Array, last_change: Array) -> tuple[Array, Array]:
    """A secant pair made conjugate to the last, so that the update keeps the last secant equation too.

    It is returned as it is unless the two pairs could nearly have come from one quadratic.
    """
    curvature, last_curvature = float(step @ change), float(last_step @ last_change)
    forward, backward = float(step @ last_change) / last_curvature, float(last_step @ change) / last_curvature
    symmetric = abs(forward - backward) < 0.3 * math.sqrt(curvature / last_curvature)
    if symmetric and 0 < forward * backward * last_curvature < 0.95 * curvature:
        return step - forward * last_step, change - backward * last_change
    return step, change
