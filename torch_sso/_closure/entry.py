"""Entering a step: the first closure call, and how what it finds compares with the last step's end."""

import math
from dataclasses import asdict
from functools import partial
from typing import Any

import torch

from torch_sso._closure import parameters
from torch_sso._closure.changes import Changes
from torch_sso._closure.drift import Drift
from torch_sso._closure.function import scalar_loss
from torch_sso._closure.options import Options, leaves_batches_open
from torch_sso._solver.criteria import FLOAT32_EPSILON
from torch_sso._solver.objective import Objective, Point, require_finite
from torch_sso._solver.rule import Arrival, Setting
from torch_sso._solver.solver import Solver
from torch_sso._vector.flat import Groups, learning_rates

_DEFAULT_ITERATIONS = 20


class Entry:
    """Turns a step's first call into the solver's starting point and setting."""

    def __init__(self, solver: Solver) -> None:
        self._solver, self._iterate, self._view = solver, solver.iterate, solver.view
        self.changed = False  # whether the objective changed, the last time that could be seen
        self.changes, self.drift = Changes(solver.iterate), Drift()
        self._edited_from: float | None = None  # the last step's final loss, if the user has moved since

    def state(self) -> dict[str, Any]:
        return {"changed": self.changed, "changes": self.changes.state(), "drift": asdict(self.drift)}

    def load(self, state: dict[str, Any]) -> None:
        self.changed, self.drift = state["changed"], Drift(**state["drift"])
        self.changes.load(state["changes"])

    def measure(self, objective: Objective, result: Any, groups: Groups) -> tuple[Point, float]:
        """Return the parameters as a point, for the closure's `result` there, and the largest rate.

        Afterwards the iterate has no `loss` if they are not the last accepted point.
        """
        solver, iterate, loss = self._solver, self._iterate, scalar_loss(result, self._view)
        rates = learning_rates(groups)[:1] if solver.rule.constraint else self._view.rates(groups)
        if (lr := max(rates)) > min(rates):
            objective.scales = [math.sqrt(rate / lr) for rate in rates]
        gradient = iterate.spare_gradient(iterate.gradient)
        objective.read_gradient(gradient)
        last_loss, iterate.loss = iterate.loss, None
        moved_here = parameters.adopt(solver)
        # In a narrow dtype, `x` may have been left outside new bounds by less than the parameters can show.
        x = solver.rule.box.clamp(iterate.x.vector) if solver.rule.box else iterate.x.vector
        point, (moved, x_square) = objective.measure(loss, x, gradient.vector, moved_here, torch.dot(x, x))
        iterate.loss, self._edited_from = (None, last_loss) if moved else (last_loss, None)
        iterate.reach = math.sqrt(x_square)
        if moved:
            solver.path.reset()
        return point, lr

    def enter(self, objective: Objective, point: Point, lr: float, options: Options) -> tuple[Point, Setting]:
        """Return the starting point and the step's setting, from what `measure` has just given."""
        require_finite(point)
        changes = self.changes
        self.drift.largest_loss = max(self.drift.largest_loss, abs(point.loss))
        changes.first_loss = changes.first_loss or point.loss
        is_open = leaves_batches_open(options) and lr > 0 and not changes.minibatch
        keeps_start = False
        if (last := self._iterate.loss) is not None:
            drifted = self._compare(point, last, objective, options, lr)
            if not self.changed:
                changes.forget()
            elif drifted:
                point = drifted
            elif is_open:
                keeps_start = changes.judge(point, last, objective, options, self.drift.scatter)
        elif self._edited_from is not None and is_open:
            has_changed = changes.look_past_edits(point, self._edited_from, objective)
            self.changed = self.changed if has_changed is None else has_changed
        arrival = self._classify(point, options)
        if options["minibatch"] is None and not (changes.minibatch or keeps_start):
            changes.remember_start(point)
        limit = options["max_iter"] or (1 if arrival is Arrival.NEW_BATCH else _DEFAULT_ITERATIONS)
        return point, Setting(
            objective, options, lr, self._iterate.reach, limit, arrival, self.drift.is_found, point.loss
        )

    def take_back(self, objective: Objective) -> None:
        """Undo the steps that did harm by fitting one batch, but for entries edited or held still since."""
        iterate, start = self._iterate, self.changes.start
        if start is not None:
            undone = self._view.scale(start != iterate.x.vector, map(bool, objective.scales))
            if self._edited_from is not None:
                undone &= iterate.trial.vector == iterate.x.vector
            iterate.go_to(torch.where(undone, start, iterate.x.vector))

    def follow_drift(self, point: Point, last: float, objective: Objective, options: Options) -> Point | None:
        """If the closure's own state has moved the loss from the `last`, return `point` as it is now."""
        before = self._iterate.gradient
        is_likely = self.drift.is_found or 0 < abs(point.loss - last) < abs(last) / 2
        if options["minibatch"] or self.changes.minibatch or before is None or not is_likely:
            return None
        return self.drift.follow(self._view, before, point, partial(self._repeat, objective))

    def _compare(
        self, point: Point, last: float, objective: Objective, options: Options, lr: float
    ) -> Point | None:
        """Set `changed`, from the `last` step's end at the same point. Return what `follow_drift` gives."""
        epsilon, before = min(objective.epsilon, FLOAT32_EPSILON), self._iterate.gradient

        def is_rounding() -> bool:
            return before is not None and self.drift.is_rounding(self._view, before, point, last, epsilon)

        self.changed = self.changes.has_changed(point, last, epsilon) and not is_rounding()
        if not (self.changed and lr):
            return None
        scatter, drifted = self.drift.scatter, self.follow_drift(point, last, objective, options)
        self.changed = self.drift.scatter == scatter or not is_rounding()
        return drifted

    def _repeat(self, objective: Objective, point: Point) -> Point | None:
        """Evaluate the point again, unless that would leave no call for a move."""
        if objective.function.calls_left < 2:
            return None
        loss = objective.function.loss(self._iterate.x)
        gradient = self._iterate.spare_gradient(point.gradient, self._iterate.gradient)
        objective.read_gradient(gradient)
        again, _ = objective.measure(loss, point.x, gradient.vector)
        return again if again.is_finite() else None

    def _classify(self, point: Point, options: Options) -> Arrival:
        mode = options["minibatch"]
        if self.changed or mode is True:
            minibatch = self.changes.minibatch if mode is None else bool(mode)
            one_iteration = minibatch and options["max_iter"] in (None, 1)
            return Arrival.NEW_BATCH if one_iteration else Arrival.NEW_OBJECTIVE
        same = (point.loss, point.gradient_norm) == (self._iterate.loss, self._iterate.gradient_norm)
        return Arrival.RESUMED if same else Arrival.SHIFTED
