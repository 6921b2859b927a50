"""Entering a step: the first closure call, and how what it finds compares with the last step's end."""

import math
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_sso._loop.changes import Changes
from torch_sso._loop.drift import Drift
from torch_sso._loop.errors import is_numerical
from torch_sso._loop.objective import FLOAT32_EPSILON, Objective, Point, scalar_loss
from torch_sso._loop.rule import Arrival, Rule, Setting, own
from torch_sso._loop.walker import Walker
from torch_sso._vector.box import Box
from torch_sso._vector.flat import Groups, learning_rates

_FORMAT_1 = ("loss", "gradient_norm", "changed")
_FORMAT_2 = ("gradient", "start", "start_loss")
_DEFAULT_ITERATIONS = 20
_SAME_LOSS = 32  # rounding errors; sums on an accelerator need not repeat exactly


class Entry:
    """Remembers where the last step began and ended, and enters the next one."""

    def __init__(self, walker: Walker, rule: Rule) -> None:
        self._walker, self._rule, self._view = walker, rule, walker.view
        self.loss: float | None = None  # at the end; None if there is nothing to compare with
        self.gradient_norm = 0.0
        self.gradient: Tensor | None = None
        self.changed = False  # whether the objective changed, the last time that could be seen
        self.changes, self.drift = Changes(walker.view), Drift()
        self.start: Tensor | None = None
        self.start_loss = 0.0

    def state(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """What format 1 has too, and the rest."""
        old, new = ({name: getattr(self, name) for name in names} for names in (_FORMAT_1, _FORMAT_2))
        new.update(changes=self.changes.state(), drift=asdict(self.drift))
        return old, new

    def load(self, old: dict[str, Any], new: dict[str, Any] | None) -> None:
        for name in _FORMAT_1:
            setattr(self, name, old[name])
        if new:
            for name in _FORMAT_2:
                setattr(self, name, own(new[name], self._view))
            self.changes.load(new["changes"])
            self.drift = Drift(**new.get("drift", {}))

    def remember(self, point: Point) -> None:
        self.loss, self.gradient_norm, self.gradient = point.loss, point.gradient_norm, point.gradient

    def remember_start(self, point: Point) -> None:
        self.start = point.x.clone() if self.start is None else self.start.copy_(point.x)
        self.start_loss = point.loss

    def make_feasible(self, groups: Groups) -> None:
        """Project the parameters, before the closure sees them."""
        if len(set(learning_rates(groups))) > 1:
            raise ValueError("The constraint ties all groups together, so they need the same lr.")
        walker, rule = self._walker, self._rule
        given = walker.trial
        walker.view.read(given)
        # Projecting again would move a feasible point by a rounding error.
        if rule.refresh_constraint() or self.loss is None or not torch.equal(given.vector, walker.x.vector):
            rule.project(given.vector)
            if not given.vector.isfinite().all():
                raise ValueError("The projection of the starting point is not finite. Check both for NaN.")
            walker.view.write(given)

    def clamp(self, box: Box, groups: Groups) -> None:
        """Put the parameters within their bounds, before the closure sees them."""
        box.refresh(groups)
        if self.start is not None:
            box.clamp(self.start)  # it may be visited again, and the bounds may have changed
        given = self._walker.trial
        self._view.read(given)
        box.clamp(given.vector)
        self._view.write(given)

    def measure(self, objective: Objective, result: Any, groups: Groups) -> tuple[Point, float]:
        """The parameters as a point, at which the closure has just returned `result`, and the largest rate.

        Afterwards `loss` is None if they are not the last accepted point.
        """
        walker, result = self._walker, scalar_loss(result, self._view)
        lr = learning_rates(groups)[0] if self._rule.constrained else objective.weigh_groups(groups)
        gradient = walker.spare_gradient(self.gradient)
        objective.read_gradient(gradient)
        last_loss, self.loss = self.loss, None
        moved_here = walker.adopt_parameters()
        # In a narrow dtype, `x` may have been left outside new bounds by less than the parameters can show.
        x = self._rule.box.clamp(walker.x.vector) if self._rule.box else walker.x.vector
        point, (moved, x_square) = objective.measure(result, x, gradient.vector, moved_here, torch.dot(x, x))
        self.loss, walker.reach = None if moved else last_loss, math.sqrt(x_square)
        return point, lr

    def enter(
        self, objective: Objective, point: Point, lr: float, options: dict[str, Any]
    ) -> tuple[Point, Setting]:
        """The starting point and the step's setting, from what `measure` has just given."""
        require_finite(point.loss, point.gradient_norm)
        self.drift.largest_loss = max(self.drift.largest_loss, abs(point.loss))
        if (last := self.loss) is not None:
            self.changed, drifted = self._has_changed(point, last, objective.epsilon), None
            if self.changed and lr and not self._is_rounding(point, last, objective):
                drifted = self.follow_drift(point, last, objective, options)  # which measures the rounding
            self.changed = self.changed and not self._is_rounding(point, last, objective)
            if not self.changed:
                self.changes.forget()
            elif drifted:
                point = drifted
            elif options["minibatch"] is None and options["max_iter"] in (None, 1) and lr:
                may_probe = options["max_iter"] is None and not options.get("max_step")  # it may go far
                point = self._judge_change(point, objective, may_probe)
        arrival = self._classify(point, options)
        self.remember(point)
        if options["minibatch"] is None and not self.changes.minibatch:
            self.remember_start(point)
        elif arrival is Arrival.NEW_BATCH and options.get("check_every", 1) == 1:
            self.start = None
        if arrival is Arrival.NEW_BATCH:
            self._walker.release_gradients(point.gradient)
        limit = options["max_iter"] or (1 if arrival is Arrival.NEW_BATCH else _DEFAULT_ITERATIONS)
        return point, Setting(
            objective, options, lr, self._walker.reach, limit, arrival, self.drift.is_found, point.loss
        )

    def _has_changed(self, point: Point, last: float, epsilon: float) -> bool:
        changed = abs(point.loss - last) > _SAME_LOSS * min(epsilon, FLOAT32_EPSILON) * abs(point.loss)
        if not changed and self.gradient is not None:
            changed = self.changes.is_coincidence(self.gradient, point.gradient)
        if changed:
            self.changes.note_change(point.gradient_norm)
        return changed

    def _is_rounding(self, point: Point, last: float, objective: Objective) -> bool:
        epsilon, before = min(objective.epsilon, FLOAT32_EPSILON), self.gradient
        return before is not None and self.drift.is_rounding(self._view, before, point, last, epsilon)

    def follow_drift(
        self, point: Point, last: float, objective: Objective, options: dict[str, Any]
    ) -> Point | None:
        """If the closure's own state has moved the loss away from the `last`, `point` as it is by now."""
        is_likely = self.drift.is_found or 0 < abs(point.loss - last) < abs(last) / 2
        if options["minibatch"] or self.changes.minibatch or self.gradient is None or not is_likely:
            return None
        return self.drift.follow(self._view, self.gradient, point, partial(self._repeat, objective))

    def _repeat(self, objective: Objective, point: Point) -> Point | None:
        """It leaves a call for a move."""
        if objective.calls_left < 2:
            return None
        result = scalar_loss(objective.call(), self._view)
        gradient = self._walker.spare_gradient(point.gradient, self.gradient)
        objective.read_gradient(gradient)
        again, _ = objective.measure(result, point.x, gradient.vector)
        return again if again.is_finite() else None

    def _classify(self, point: Point, options: dict[str, Any]) -> Arrival:
        mode = options["minibatch"]
        if self.changed or mode is True:
            minibatch = self.changes.minibatch if mode is None else bool(mode)
            one_iteration = minibatch and options["max_iter"] in (None, 1)
            return Arrival.NEW_BATCH if one_iteration else Arrival.NEW_OBJECTIVE
        same = (point.loss, point.gradient_norm) == (self.loss, self.gradient_norm)
        return Arrival.RESUMED if same else Arrival.SHIFTED

    def _judge_change(self, point: Point, objective: Objective, may_probe: bool) -> Point:
        """Decide on minibatches. Return the point to start from: the last step's start, if that is better."""
        if self.loss is None or self.gradient is None or (self.start is None and not self.changes.minibatch):
            return point
        gain, carry = self.start_loss - self.loss, math.nan
        if not self.changes.needs_carry(self.gradient, point.gradient, point.loss - self.loss > gain / 2):
            return point
        if self.drift.is_found and abs(point.loss - self.loss) < gain / 10:
            carry = 1.0  # a probe far away would throw the state off
        elif gain <= 64 * objective.epsilon * abs(self.loss):
            carry = 0.0 if self.changes.credit else 1.0  # with no gain, there is nothing against iterating
        elif may_probe and objective.calls_left > 1 and (start := self._measure_start(objective, point)):
            carry = (start.loss - point.loss) / gain
            if carry < 0 and self._may_go_to(start.x, objective.scales):
                self._walker.go_to(start.x)
                point = start._replace(x=point.x)
        self.changes.weigh(carry)
        if self.changes.minibatch:
            self._rule.reset()  # it has been fitted to single batches
        return point

    def _may_go_to(self, x: Tensor, scales: list[float]) -> bool:
        """A parameter with a scale of 0 has to hold still."""
        if all(scales):
            return True
        return not self._view.anywhere(self._view.scale(x != self._walker.x.vector, [not s for s in scales]))

    def _measure_start(self, objective: Objective, point: Point) -> Point | None:
        """This step's objective where the last step began, or None if it cannot be evaluated there."""
        view, walker = self._view, self._walker
        assert self.start is not None
        walker.away = True
        view.write(view.split(self.start))
        try:
            result = scalar_loss(objective.call(), view)
        except Exception as error:
            if not is_numerical(error) or view.ranks.size > 1:
                raise
            return None
        finally:
            walker.come_back()
        gradient = walker.spare_gradient(point.gradient, self.gradient)
        objective.read_gradient(gradient)
        start, _ = objective.measure(result, self.start, gradient.vector)
        return start if start.is_finite() else None


def require_finite(loss: float, gradient_norm: float) -> None:
    if not (math.isfinite(loss) and math.isfinite(gradient_norm)):
        raise ValueError(
            f"The {'gradient' if math.isfinite(loss) else f'loss ({loss})'} is not finite at the "
            "start of the step, so the parameters were left as they are. Check the batch and the initial "
            "values for NaN or infinity, and the loss for log(0), sqrt(0) or a division by zero."
        )
