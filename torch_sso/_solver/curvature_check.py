"""Measures the loss's noise and its curvature at a point, by differences of the gradient."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_sso._solver.criteria import COARSEST, slight
from torch_sso._solver.noise import unseen_fall
from torch_sso._solver.probe import Prober
from torch_sso._solver.quadratic import Minimum, Probe, minimum
from torch_sso._solver.rule import Direction

FEW_ENTRIES = 32  # up to which each is a class of its own
CLASSES, CLASS_WIDTH = 6, 16.0  # otherwise: how many there are, and the ratio of sizes within one
LEAST_BEND, AIM, MOST_BEND = 30, 300, 3e4  # sᵀy of a probe, over the hidden gain
KINK = 0.35  # the loss above the parabola, over sᵀy; a kink at the point gives 0.5
TRIES = 5
_TRUNCATION = 4  # a forward difference's relative error, over its relative length


class CurvatureCheck:
    """Fits a quadratic along the steepest descent's part in each class of entries of like size.

    If it `may_go_far`, it follows a straight line however far, since the entries' units may be huge. Those of
    a network are not, and one call far out would ruin its BatchNorm statistics.
    """

    def __init__(self, prober: Prober, downhill: Direction, may_go_far: bool) -> None:
        self._prober, self._downhill, self._may_go_far = prober, downhill, may_go_far
        self._view, self._point = prober.rule.view, prober.point
        self._unscaled = prober.objective.unscaled
        self._classes, self._count = self._classify()
        self.is_complete = self._count == self._view.dimension
        self._vector, self._is_level = downhill.vector, [False] * self._count
        if self.is_complete:
            is_level = (self._point.gradient == 0) & (downhill.vector == 0)
            is_level &= self._point.x < (box.high if (box := prober.rule.box) else math.inf)
            self._vector = downhill.vector.masked_fill(is_level, downhill.length)
            self._is_level = is_level.tolist()

    def measure_noise(self) -> None:
        """Raise the prober's `noise` to the change of the loss when each entry moves by a few roundings."""
        prober, point, view = self._prober, self._point, self._view
        nudge = self._downhill.vector.sign().mul_(point.x.abs()).mul_(min(2 * prober.spacing, COARSEST))
        if (found := prober(self._unscaled(nudge))) is not None:
            fall, change = -view.dots((point.projected, nudge))[0], found.loss - point.loss
            prober.noise = max(prober.noise, min(abs(change), abs(change + fall)))

    def fit(self) -> Minimum | None:
        """None at a kink, if the loss is not finite nearby, or if `max_step` is too short to show a curve."""
        probes = [Probe(0.0, 0.0, np.zeros(self._count), True)] * self._count
        # An entry whose slope has rounded to 0 counts if others move that slope: a valley may run along both.
        for index in sorted(range(self._count), key=self._is_level.__getitem__):
            is_coupled = not self._is_level[index] or any(probe.changes[index] for probe in probes)
            if is_coupled and (length := self._view.norm(part := self._part(index))):
                if (probe := self._probe(part, length)) is None:
                    return None
                probes[index] = probe
        spacing, hidden = self._prober.spacing, self._prober.hidden
        found = minimum(probes, spacing)
        # Along a narrow valley, forward differences show their own error in place of the curvature.
        if found.gain > hidden or minimum(probes, spacing, _TRUNCATION * slight(spacing)).most_gain <= hidden:
            return found
        for index, probe in enumerate(probes):
            if probe.step and (half := self._measure(self._part(index), probe.step / 2)):
                probes[index] = probe.refined(half[0])
        return minimum(probes, spacing)

    def move(self, found: Minimum) -> Tensor:
        """Newton's step."""
        return self._vector * self._point.x.new_tensor(found.steps)[self._classes.int()]

    def _classify(self) -> tuple[Tensor, int]:
        """Return each entry's class, and their number. A small `max_eval` allows fewer."""
        view, sizes = self._view, self._point.x.abs()
        # A part of a feasible direction need not be feasible.
        most = 1 if self._prober.rule.constraint else max((self._prober.max_calls - 3) / 2, 1)
        if view.dimension <= min(FEW_ENTRIES, most) and view.ranks.shards == 1:
            return torch.arange(view.length, dtype=torch.uint8, device=view.device), view.length
        count, largest = int(min(CLASSES, most)), view.largest_entry(sizes) or 1.0
        levels = sizes.div_(largest).log_().div_(-math.log(CLASS_WIDTH))
        return levels.clamp_(0, count - 1).to(torch.uint8), count

    def _part(self, index: int) -> Tensor:
        return self._vector * (self._classes == index)

    def _probe(self, part: Tensor, length: float) -> Probe | None:
        """Measure over a length that stands out from rounding, and is short enough for a parabola.

        It is at most the entries' own size, or 1, unless their slope does not change at all.
        """
        view, prober = self._view, self._prober
        size = view.norm(self._unscaled(self._point.x * (part != 0)))
        allowed = prober.limit / view.largest_entry(part)
        longest = min(furthest := min(self._room(part), allowed), max(size, 1.0) / length)
        step, probe, is_kinked = slight(prober.spacing) * (size or 1.0) / length, None, False
        for _ in range(TRIES):
            if measured := self._measure(part, step := min(step, longest)):
                probe, bend, excess = measured
                misfit, hidden = abs(excess), prober.hidden
                is_kinked, is_straight = (
                    excess > KINK * bend + hidden,
                    bend < math.sqrt(prober.spacing) * probe.fall,
                )
                if is_straight and misfit < hidden and step == allowed:
                    return None
                longest = furthest if self._may_go_far and is_straight and probe.fall < hidden else longest
                relative = max(bend, misfit) / hidden
                is_short = relative < LEAST_BEND and step < longest
                is_long = relative > MOST_BEND and misfit > 0.02 * bend + hidden
                if not (is_short or is_long):
                    break
                step *= max(math.sqrt(AIM / max(relative, 1e-6)), 1e-3)
            elif probe:
                if bend < probe.fall:
                    return None  # still falling, towards a wall
                break
            else:
                step /= 100
        return None if is_kinked else probe

    def _measure(self, part: Tensor, step: float) -> tuple[Probe, float, float] | None:
        """Return the probe, the size of its sᵀy, and by how much the loss lies above the parabola."""
        view, point, prober = self._view, self._point, self._prober
        if (found := prober(move := part * step)) is None:
            return None
        change = found.gradient - point.gradient
        slope, bend = view.dots((move, point.gradient), (move, change))
        # Scaled by the step, because the product of two gradients may overflow or underflow.
        products = torch.stack([torch.dot(change, self._part(k).mul_(step)) for k in range(self._count)])
        changes = np.array(view.ranks.total(products).tolist()) / step
        quantum = unseen_fall(point.loss, found.loss, -slope - bend / 2, prober.objective.epsilon)
        prober.noise = max(prober.noise, quantum)
        excess = found.loss - point.loss - slope - bend / 2
        return Probe(step, -slope, changes, step >= self._room(part)), abs(bend), excess

    def _room(self, part: Tensor) -> float:
        """Return the step at which it can go no further. Before that, a box may hold some entries back."""
        if (box := self._prober.rule.box) is None:
            return self._downhill.max_step
        room = self._unscaled(torch.where(self._point.gradient > 0, box.low, box.high) - self._point.x)
        return self._view.largest_entry(torch.where(part == 0, 0, room / part))
