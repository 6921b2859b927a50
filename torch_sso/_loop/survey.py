"""A look round a point at which a method has got stuck: is there a gain that rounding does not hide?

The run's own steps are no evidence: they are also tiny at a kink, under a tiny rate, with a model gone wrong,
or where entries of very different sizes share one step. docs/stopping.md describes the method.
"""

import math
from collections.abc import Callable, Iterator
from itertools import takewhile
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torch_sso._loop.line import ClosureLine
from torch_sso._loop.objective import FLOAT32_EPSILON, Outdated, Point
from torch_sso._loop.quadratic import Minimum, Probe, minimum
from torch_sso._loop.roughness import slight, unseen_fall
from torch_sso._loop.rule import Direction, Rule, Setting
from torch_sso._loop.walker import Walker
from torch_sso.line_search import StrongWolfe

FEW_ENTRIES = 32  # up to which each is a class of its own
CLASSES, CLASS_WIDTH = 6, 16.0  # otherwise: how many there are, and the ratio of sizes within one
COARSEST = 2**-8  # the unit roundoff of bfloat16; a margin on top of that would call anything converged
_NEGLIGIBLE, SLIGHT = 1e-12, 1e-3  # of the loss
LEAST_BEND, AIM, MOST_BEND = 30, 300, 3e4  # sᵀy of a probe, over the hidden gain
KINK = 0.35  # the loss above the parabola, over sᵀy; a kink at the point gives 0.5
TRIES = 5


class Finding(NamedTuple):
    """There is a `way_on` unless the point `is_minimum`, or nothing can be said about it."""

    is_minimum: bool
    way_on: Direction | None = None
    least_gain: float = 0.0  # above which `way_on` has led somewhere
    is_complete: bool = False  # whether `way_on` is Newton's step in the whole space
    is_near: bool = False  # whether it counts as a minimum, should `way_on` bring nothing


def is_level(
    loss: float, gradient_norm: float, x_norm: float, epsilon: float, has_fallen_by: Callable[[float], bool]
) -> bool:
    """Whether a move as long as the point itself would gain nothing, even with no curvature.

    A gain of some roundings counts as nothing if every entry's slope `has_fallen_by` half its digits.
    """
    gain, size, epsilon = gradient_norm * max(x_norm, 1.0), abs(loss), min(epsilon, FLOAT32_EPSILON)
    return gain <= _NEGLIGIBLE * size or (gain <= 64 * epsilon * size and has_fallen_by(math.sqrt(epsilon)))


class Survey:
    """Measures the loss's rounding, and then its curvature among classes of entries of like size."""

    def __init__(self, walker: Walker, rule: Rule, setting: Setting, point: Point, noise: float) -> None:
        self._walker, self._view, self._rule, self._point = walker, walker.view, rule, point
        self._x_norm = self._view.norm(point.x)
        self._setting = setting._replace(x_norm=self._x_norm, options={**setting.options, "max_step": None})
        self._limit, self._objective = setting.options.get("max_step") or math.inf, setting.objective
        self._noise, self._has_kink = noise, False

    def run(self, first_slopes: Tensor | None) -> Finding:
        """It ends with a call at the point, so that `.grad` and the closure's own log are the point's."""
        point = self._point
        if self._is_level(first_slopes):
            return self._confirmed() if self._objective.last_loss != point.loss else Finding(True)
        self._downhill = self._rule.steepest(point, self._setting)
        if not self._downhill.slope < 0:
            return Finding(True)
        self._measure_rounding()
        if self._is_zero():
            return self._confirmed()
        self._classes, self._count = self._classify()
        if (found := self._fit()) is None or self._has_kink:
            self._walker.come_back()
            return Finding(False)
        # In a curved valley, rounding x can hide a straight step's gain although the loss has far to fall.
        size, hidden = abs(point.loss), self._hidden
        is_slight = found.gain <= SLIGHT * size or size <= 8 * hidden
        if is_slight and (found.most_gain <= hidden or self._is_zero()):
            return self._confirmed()
        self._walker.come_back()
        if not 0 < found.most_gain < math.inf:
            return Finding(False)
        vector = self._downhill.vector * point.x.new_tensor(found.steps)[self._classes.int()]
        way_on = self._rule.along(vector, point)
        is_complete = self._count == self._view.dimension
        # A flat loss can put a rough fit's minimum so far off that one call ruins BatchNorm's statistics.
        excess = 1.0 if is_complete else max(way_on.length / max(self._x_norm, 1.0), 1.0)
        way_on.step = 1 / excess / self._setting.lr
        way_on.search, way_on.is_the_rules = StrongWolfe(), False
        is_near = is_slight and found.most_gain <= 4 * hidden
        return Finding(False, way_on, min(hidden / 4, found.most_gain / 2), is_complete, is_near)

    @property
    def _hidden(self) -> float:
        rounding = min(16 * self._objective.epsilon, COARSEST) * abs(self._point.loss)
        return rounding + 4 * self._noise + self._view.limits.tiny

    def _is_level(self, first_slopes: Tensor | None) -> bool:
        def has_fallen_by(share: float) -> bool:
            return first_slopes is not None and not self._view.anywhere(
                point.projected.abs() > share * first_slopes
            )

        point = self._point
        return is_level(point.loss, point.gradient_norm, self._x_norm, self._objective.epsilon, has_fallen_by)

    def _is_zero(self) -> bool:
        """Whether the loss is 0 to within its noise, and so flat that it cannot be on its way below."""
        point, epsilon = self._point, self._objective.epsilon
        return (
            abs(point.loss) <= 4 * self._noise <= 4 * epsilon
            and self._noise > 0
            and point.gradient_norm <= epsilon
        )

    def _confirmed(self) -> Finding:
        """A loss that does not repeat has no minimum to speak of."""
        loss, epsilon = self._point.loss, self._objective.epsilon
        self._walker.come_back()
        if not self._objective.calls_left:
            return Finding(True)
        if abs(self._objective.loss_here() - loss) <= math.sqrt(epsilon) * max(abs(loss), epsilon):
            return Finding(True)
        if self._objective.may_start_again():
            raise Outdated
        return Finding(False)

    def _measure_rounding(self) -> None:
        """The change of the loss when each entry moves downhill by a few roundings."""
        point, view = self._point, self._view
        nudge = self._downhill.vector.sign().mul_(point.x.abs()).mul_(min(2 * view.epsilon, COARSEST))
        if (found := self._visit(self._unscaled(nudge))) is not None:
            fall, change = -view.dots((point.projected, nudge))[0], found.loss - point.loss
            self._noise = max(self._noise, min(abs(change), abs(change + fall)))

    def _classify(self) -> tuple[Tensor, int]:
        """Each entry's class, and their number. A small `max_eval` allows fewer."""
        view, sizes = self._view, self._point.x.abs()
        most = max(((self._setting.options["max_eval"] or math.inf) - 3) // 2, 1)
        if self._rule.constrained:
            most = 1  # a part of a feasible direction need not be feasible
        if view.dimension <= min(FEW_ENTRIES, most) and view.ranks.shards == 1:
            return torch.arange(view.length, dtype=torch.uint8, device=view.device), view.length
        count, largest = int(min(CLASSES, most)), view.largest_entry(sizes) or 1.0
        levels = sizes.div_(largest).log_().div_(-math.log(CLASS_WIDTH))
        return levels.clamp_(0, count - 1).to(torch.uint8), count

    def _parts(self) -> Iterator[Tensor]:
        """Of the steepest descent."""
        return (self._downhill.vector * (self._classes == index) for index in range(self._count))

    def _fit(self) -> Minimum | None:
        """None if the loss is not finite nearby, or `max_step` is too short to show its curvature."""
        probes = cast(list[Probe], list(takewhile(bool, map(self._probe, self._parts()))))
        if len(probes) < self._count:
            return None
        found = minimum(probes, self._view.epsilon)
        if not found.gain <= self._hidden < found.most_gain:
            return found
        for index, (probe, part) in enumerate(zip(probes, self._parts())):
            if probe.step and (half := self._measure(part, probe.step / 2)):
                probes[index] = probe.refined(half[0])
        return minimum(probes, self._view.epsilon)

    def _probe(self, part: Tensor) -> Probe | None:
        """Long enough to stand out from rounding, and short enough for a parabola."""
        view = self._view
        if not (length := view.norm(part)):
            return Probe(0.0, 0.0, np.zeros(self._count), True)
        size = view.norm(self._unscaled(self._point.x * (part != 0)))
        allowed = self._limit / view.largest_entry(part)
        longest = min(self._room(part), allowed, max(size, 1.0) / length)
        step, probe, is_kinked = slight(view.epsilon) * (size or 1.0) / length, None, False
        for _ in range(TRIES):
            if measured := self._measure(part, step := min(step, longest)):
                probe, bend, excess = measured
                misfit, is_kinked = abs(excess), excess > KINK * bend + self._hidden
                if step == allowed and bend < math.sqrt(view.epsilon) * probe.fall and misfit < self._hidden:
                    return None
                relative = max(bend, misfit) / self._hidden
                is_short = relative < LEAST_BEND and step < longest
                is_long = relative > MOST_BEND and misfit > 0.02 * bend + self._hidden
                if not (is_short or is_long):
                    break
                step *= max(math.sqrt(AIM / max(relative, 1e-6)), 1e-3)
            elif probe:
                if bend < probe.fall:
                    return None  # still falling, towards a wall
                break
            else:
                step /= 100
        self._has_kink |= is_kinked
        return probe

    def _measure(self, part: Tensor, step: float) -> tuple[Probe, float, float] | None:
        """Also the size of sᵀy, and by how much the loss lies above the parabola."""
        view, point = self._view, self._point
        if (found := self._visit(move := part * step)) is None:
            return None
        change = found.gradient - point.gradient
        slope, bend = view.dots((move, point.gradient), (move, change))
        # Scaled by the step, because the product of two gradients may overflow or underflow.
        products = torch.stack([torch.dot(change, each.mul_(step)) for each in self._parts()])
        changes = np.array(view.ranks.total(products).tolist()) / step
        quantum = unseen_fall(point.loss, found.loss, -slope - bend / 2, self._objective.epsilon)
        self._noise = max(self._noise, quantum)
        excess = found.loss - point.loss - slope - bend / 2
        return Probe(step, -slope, changes, step >= self._room(part)), abs(bend), excess

    def _room(self, part: Tensor) -> float:
        """The step at which it can go no further. Before that, a box may hold some entries back."""
        if (box := self._rule.box) is None:
            return self._downhill.max_step
        room = self._unscaled(box.downhill_side(self._point.gradient) - self._point.x)
        return self._view.largest_entry(torch.where(part == 0, 0, room / part))

    def _visit(self, move: Tensor) -> Point | None:
        direction = self._rule.along(move, self._point)
        return ClosureLine(self._walker, self._rule, self._setting, self._point, direction).probe(1.0)

    def _unscaled(self, vector: Tensor) -> Tensor:
        """From the parameters' units to those in which the groups' rates are equal, in place."""
        return self._view.scale(vector, [1 / scale if scale else 0.0 for scale in self._objective.scales])
