"""Steps for a loop that calls `backward()` before `step`, with a closure that only returns the loss.

Nothing can be evaluated inside such a step. So it ends on a trial that has not been seen, and the next
step, which is given that trial's loss and gradient, judges it and learns from it.
"""

from dataclasses import dataclass
from typing import Any

from torch_sso._loop.entry import Entry, require_finite
from torch_sso._loop.line import ClosureLine
from torch_sso._loop.objective import Objective, Point
from torch_sso._loop.rule import Arrival, Move, Rule, Setting
from torch_sso._loop.walker import Walker
from torch_sso._vector.flat import Groups

_MOST_RETREATS = 3  # in a row; on minibatches, a loss may rise however short the step


@dataclass
class Unseen:
    pending_step: float = 0.0  # of the trial that the parameters hold, or 0
    retreats: int = 0

    def enter(
        self, walker: Walker, rule: Rule, entry: Entry, objective: Objective, first: Any, groups: Groups
    ) -> tuple[Point, Setting]:
        """The point to go on from: the trial, or the point before it if that is better."""
        point, lr = entry.measure(objective, first, groups)
        setting = Setting(objective, groups[0], lr, walker.reach, 1, Arrival.NEW_OBJECTIVE)
        step, self.pending_step = self.pending_step, 0.0
        if step and lr and entry.loss is not None and entry.start is not None and entry.gradient is not None:
            old = objective.recall(entry.start, entry.gradient, entry.loss, entry.gradient_norm)
            if point.is_finite():
                rule.observe(Move(old, point, rule.propose(old, setting), step), setting)
            rose = rule.descends and point.loss > old.loss and self.retreats < _MOST_RETREATS
            if point.is_finite() and not rose:
                self.retreats, walker.caution = 0, 1.0
                entry.remember(point)
                return point, setting._replace(arrival=Arrival.RESUMED)
            if self.retreats or not point.is_finite():  # otherwise the rule has just learned better
                walker.tread_carefully()
            self.retreats += 1
            walker.go_to(old.x)
            point = old._replace(x=walker.x.vector)
        require_finite(point.loss, point.gradient_norm)
        entry.remember(point)
        return point, setting

    def move(self, line: ClosureLine, entry: Entry) -> bool:
        entry.remember_start(line.origin)
        self.pending_step = line.first_step if line.take_unseen() else 0.0
        return bool(self.pending_step)
