"""Entering a step: the first closure call, and how what it finds compares with the last step's end."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from torch_sso._loop.objective import Objective, Point, scalar_loss
from torch_sso._loop.rule import Arrival, Rule, Setting
from torch_sso._loop.walker import Walker
from torch_sso._vector.flat import Groups, learning_rate

_DEFAULT_ITERATIONS = 20
_SAME_LOSS = 32  # rounding errors; sums on an accelerator need not repeat exactly
_FLOAT32_EPSILON = torch.finfo(torch.float32).eps


@dataclass
class Entry:
    """Remembers the last accepted point's loss and gradient norm, and enters the next step from there."""

    loss: float | None = None  # None if there is nothing to compare with
    gradient_norm: float = 0.0
    changed: bool = False  # whether the objective changed, the last time that could be seen

    def remember(self, point: Point) -> None:
        self.loss, self.gradient_norm = point.loss, point.gradient_norm

    def make_feasible(self, walker: Walker, rule: Rule, groups: Groups) -> None:
        """Project the parameters, before the closure sees them."""
        if len(set(map(learning_rate, groups))) > 1:
            raise ValueError("The constraint ties all groups together, so they need the same lr.")
        given = walker.trial
        walker.view.read(given)
        # Projecting again would move a feasible point by a rounding error.
        if rule.refresh_constraint() or self.loss is None or not torch.equal(given.vector, walker.x.vector):
            rule.project(given.vector)
            if not given.vector.isfinite().all():
                raise ValueError("The projection of the starting point is not finite. Check both for NaN.")
            walker.view.write(given)

    def enter(
        self, walker: Walker, rule: Rule, objective: Objective, first: Any, groups: Groups
    ) -> tuple[Point, Setting]:
        """The starting point and the step's setting. The closure has just returned `first`."""
        options, first = groups[0], scalar_loss(first, walker.view)
        lr = learning_rate(options) if rule.constrained else objective.weigh_groups(groups)
        gradient = walker.spare_gradient()
        objective.read_gradient(gradient)
        last_loss, self.loss = self.loss, None
        moved_here = walker.adopt_parameters()
        x = walker.x.vector
        loss, norm, (moved, x_square) = objective.measure(first, gradient, moved_here, torch.dot(x, x))
        self.loss = None if moved else last_loss
        if not (math.isfinite(loss) and math.isfinite(norm)):
            raise ValueError(
                f"The {'gradient' if math.isfinite(loss) else f'loss ({loss})'} is not finite at the start "
                "of the step, so the parameters were left as they are. Check the batch and the initial "
                "values for NaN or infinity, and the loss for log(0), sqrt(0) or a division by zero."
            )
        point, walker.reach = Point(x, gradient.vector, loss, norm), math.sqrt(x_square)
        arrival = self._classify(point, objective.epsilon, options["max_iter"])
        self.remember(point)
        limit = options["max_iter"] or (1 if arrival is Arrival.NEW_BATCH else _DEFAULT_ITERATIONS)
        return point, Setting(objective, options, lr, walker.reach, limit, arrival)

    def _classify(self, point: Point, epsilon: float, max_iter: int | None) -> Arrival:
        if self.loss is not None:
            tolerance = _SAME_LOSS * min(epsilon, _FLOAT32_EPSILON)
            self.changed = abs(point.loss - self.loss) > tolerance * abs(point.loss)
        if self.changed:
            return Arrival.NEW_BATCH if max_iter in (None, 1) else Arrival.NEW_OBJECTIVE
        same = (point.loss, point.gradient_norm) == (self.loss, self.gradient_norm)
        return Arrival.RESUMED if same else Arrival.SHIFTED
