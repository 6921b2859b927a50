"""Entering a step: the first closure call, and how what it finds compares with the last step's end."""

import math
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_sso._loop.changes import CARRIED, Changes
from torch_sso._loop.drift import Drift
from torch_sso._loop.errors import is_numerical
from torch_sso._loop.objective import FLOAT32_EPSILON, Objective, Point, scalar_loss
from torch_sso._loop.options import Options
from torch_sso._loop.rule import Arrival, Rule, Setting, own
from torch_sso._loop.walker import Walker
from torch_sso._vector.box import Box
from torch_sso._vector.flat import Groups, learning_rates

_FORMAT_1 = ("loss", "gradient_norm", "changed")
_FORMAT_2 = ("gradient", "start", "start_loss")
_DEFAULT_ITERATIONS = 20
_SCATTERED = 0.5  # the most that two calls' gradients may differ, over their length, for a line search
_SOUND_GAIN = 64  # roundings of the loss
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
        self._edited_from: float | None = None  # that loss, if the user has changed the parameters since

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
        self.loss, self._edited_from = (None, last_loss) if moved else (last_loss, None)
        walker.reach = math.sqrt(x_square)
        return point, lr

    def enter(
        self, objective: Objective, point: Point, lr: float, options: dict[str, Any]
    ) -> tuple[Point, Setting]:
        """The starting point and the step's setting, from what `measure` has just given."""
        require_finite(point.loss, point.gradient_norm)
        self.drift.largest_loss = max(self.drift.largest_loss, abs(point.loss))
        self.changes.first_loss = self.changes.first_loss or point.loss
        if (last := self.loss) is not None:
            point = self._compare(point, last, objective, options, lr)
        elif self._edited_from is not None and self._is_open(options, lr):
            self._look_past_edits(point, self._edited_from, objective)
        arrival = self._classify(point, options)
        self.remember(point)
        if options["minibatch"] is None and not self.changes.minibatch:
            self.remember_start(point)
        limit = options["max_iter"] or (1 if arrival is Arrival.NEW_BATCH else _DEFAULT_ITERATIONS)
        return point, Setting(
            objective, options, lr, self._walker.reach, limit, arrival, self.drift.is_found, point.loss
        )

    def _compare(self, point: Point, last: float, objective: Objective, options: Options, lr: float) -> Point:
        """With the `last` step's end, which is the same point. Return it as it is by now."""
        self.changed = self._has_changed(point, last, objective.epsilon)
        self.changed, drifted = self.changed and not self._is_rounding(point, last, objective), None
        if self.changed and lr:
            drifted = self.follow_drift(point, last, objective, options)  # which measures the rounding
            self.changed = not self._is_rounding(point, last, objective)
        if not self.changed:
            self.changes.forget()
        elif not drifted and self._is_open(options, lr):
            self._judge(point, last, objective, options)
        return (self.changed and drifted) or point

    def _is_open(self, options: Options, lr: float) -> bool:
        """Whether minibatches are still to be looked for."""
        is_left_to_us = options["minibatch"] is None and options["max_iter"] in (None, 1)
        return is_left_to_us and lr > 0 and not self.changes.minibatch

    def _judge(self, point: Point, last: float, objective: Objective, options: Options) -> None:
        """Weigh the share of the last step's gain that holds on the new objective."""
        gain, changes = self.start_loss - last, self.changes
        if self.drift.scatter > _SCATTERED * point.gradient_norm:
            changes.weigh(-1.0, point.loss)  # the closure draws a batch in each call
        elif (
            changes.is_model and self.start is not None and gain > _SOUND_GAIN * objective.epsilon * abs(last)
        ):
            # To first order, the objectives differ by a linear term. A call confirms a bad verdict.
            unscale = [1 / scale if scale else 0.0 for scale in objective.scales]
            back = self._view.scale(self.start - point.x, unscale)
            new, old = self._view.dots((point.gradient, back), (self.gradient, back))  # type: ignore[arg-type]
            carry, may_go_far = 1 + (new - old) / gain, not (options["max_iter"] or options.get("max_step"))
            if carry < CARRIED and may_go_far and (loss := self._loss_at_start(objective)) is not None:
                carry = (loss - point.loss) / gain
            changes.weigh(carry, point.loss)

    def _look_past_edits(self, point: Point, last: float, objective: Objective) -> None:
        """Clamping or shrinking the weights hides a change of batch, but not at the last step's start."""
        view, changes, end = self._view, self.changes, self._walker.trial.vector
        if not (changes.is_model and changes.looks_left) or self.start is None or self.start_loss <= last:
            return
        # A projection moves less than the step did, whereas a return to the start or a new one does not.
        is_touch = view.norm(point.x - end) < 0.99 * view.norm(end - self.start)
        if is_touch and (loss := self._loss_at_start(objective)) is not None:
            self.changed = not math.isclose(loss, self.start_loss, rel_tol=objective.epsilon**0.5)
            changes.looks_left -= not self.changed
            if self.changed:
                changes.weigh((loss - point.loss) / (self.start_loss - last), point.loss)

    def _loss_at_start(self, objective: Objective) -> float | None:
        """This step's, where the last began. None if it cannot be had, or would leave no call for a move."""
        view, walker = self._view, self._walker
        if self.start is None or objective.calls_left < 2:
            return None
        walker.away = True
        view.write(view.split(self.start))
        try:
            return loss if math.isfinite(loss := objective.loss_here()) else None
        except Exception as error:
            if not is_numerical(error) or view.ranks.size > 1:
                raise
            return None
        finally:
            walker.come_back()

    def take_back(self, objective: Objective) -> None:
        """Undo the last step, which was fitted to one batch, but for entries edited or held since."""
        walker = self._walker
        if self.start is not None:
            undone = self._view.scale(self.start != walker.x.vector, map(bool, objective.scales))
            if self._edited_from is not None:
                undone &= walker.trial.vector == walker.x.vector
            walker.go_to(torch.where(undone, self.start, walker.x.vector))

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


def require_finite(loss: float, gradient_norm: float) -> None:
    if not (math.isfinite(loss) and math.isfinite(gradient_norm)):
        raise ValueError(
            f"The {'gradient' if math.isfinite(loss) else f'loss ({loss})'} is not finite at the "
            "start of the step, so the parameters were left as they are. Check the batch and the initial "
            "values for NaN or infinity, and the loss for log(0), sqrt(0) or a division by zero."
        )
