"""Steps for a loop that calls `backward()` before `step`, with a closure that only returns the loss.

Nothing can be evaluated inside such a step. So it ends on a trial that has not been seen, and the next
step, which is given that trial's loss and gradient, judges it and learns from it.
"""

from dataclasses import dataclass
from typing import Any

from torch_sso._closure.entry import Entry
from torch_sso._solver.line import SearchLine
from torch_sso._solver.objective import Objective, Point, require_finite
from torch_sso._solver.rule import Arrival, Move, Setting
from torch_sso._solver.solver import Solver
from torch_sso._vector.flat import Groups
from torch_sso.report import StopReason

_MOST_RETREATS = 3  # in a row; on minibatches, a loss may rise however short the step


@dataclass
class Unseen:
    pending_step: float = 0.0  # of the trial that the parameters hold, or 0
    retreats: int = 0

    def step(
        self, solver: Solver, entry: Entry, objective: Objective, first: Any, groups: Groups
    ) -> StopReason:
        point, setting = solver.guarded(self._enter, solver, entry, objective, first, groups)
        solver.begin(point, setting)
        if not setting.lr:
            return StopReason.ZERO_LR
        tolerance = max(setting.options["tolerance_grad"] or 0.0, 0.0) * (solver.rule.constraint is None)
        if solver.view.is_within(point.projected, point.gradient_norm, tolerance):
            return StopReason.TOLERANCE_GRAD
        direction = solver.guarded(solver.rule.propose, point, setting)
        line = SearchLine(solver.iterate, solver.rule, setting, point, direction)
        entry.changes.remember_start(point)
        if not (line.is_usable and line.take_unseen()):
            solver.rule.reset()
            return StopReason.LINE_SEARCH_FAILED
        self.pending_step, solver.iterations = line.first_step, 1
        return StopReason.MAX_ITER

    def _enter(
        self, solver: Solver, entry: Entry, objective: Objective, first: Any, groups: Groups
    ) -> tuple[Point, Setting]:
        """Return the point to go on from: the trial, or the point before it if that is better."""
        iterate, rule, start = solver.iterate, solver.rule, entry.changes.start
        point, lr = entry.measure(objective, first, groups)
        setting = Setting(objective, groups[0], lr, iterate.reach, 1, Arrival.NEW_OBJECTIVE)
        step, self.pending_step = self.pending_step, 0.0
        if step and lr and iterate.loss is not None and start is not None and iterate.gradient is not None:
            old = objective.recall(start, iterate.gradient, iterate.loss, iterate.gradient_norm)
            if point.is_finite():
                rule.observe(Move(old, point, rule.propose(old, setting), step), setting)
            rose = rule.descends and point.loss > old.loss and self.retreats < _MOST_RETREATS
            if point.is_finite() and not rose:
                self.retreats, iterate.caution = 0, 1.0
                return point, setting._replace(arrival=Arrival.RESUMED)
            if self.retreats or not point.is_finite():  # otherwise the rule has just learned better
                iterate.shorten_next_trial()
            self.retreats += 1
            iterate.go_to(old.x)
            point = old._replace(x=iterate.x.vector)
        require_finite(point)
        return point, setting
