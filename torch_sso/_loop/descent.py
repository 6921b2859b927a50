"""The one descent loop: enter, then choose a direction, search along it and test for a stop."""

import math
from collections.abc import Callable
from dataclasses import asdict, fields
from typing import Any, TypeVar

import torch

from torch_sso._loop.entry import Entry
from torch_sso._loop.objective import BudgetSpent, Closure, Objective, Point
from torch_sso._loop.rule import Arrival, Move, Rule, Setting
from torch_sso._loop.stopping import Progress, Stopping
from torch_sso._loop.walker import ClosureLine, Walker
from torch_sso._vector.flat import FlatView, Groups
from torch_sso.line_search import LineSearch, Trial
from torch_sso.report import StopReason

T = TypeVar("T")


class Descent:
    """Runs a `Rule` on a closure. After `step`, `reason`, `iterations` and `calls` describe it."""

    def __init__(self, view: FlatView, rule: Rule) -> None:
        self.view, self.rule = view, rule
        self.walker, self.entry, self.progress = Walker(view), Entry(), Progress()
        self.capacity = rule.capacity + 1
        self.reason: StopReason | None = None
        self.iterations = self.calls = 0

    def state(self) -> dict[str, Any]:
        memory = {**asdict(self.entry), **asdict(self.progress), "caution": self.walker.caution}
        return {"x": self.walker.x.vector, "memory": memory, "rule": self.rule.state()}

    def load(self, state: dict[str, Any]) -> None:
        memory = state["memory"]
        self.entry, self.progress = _fill(Entry, memory), _fill(Progress, memory)
        self.walker.x.vector.copy_(state["x"])
        self.walker.caution = memory["caution"]
        if state["x"].dtype != self.view.dtype:
            self.entry.loss = None  # not comparable with a loss at the new precision
        self.rule.load(state["rule"])

    def step(self, closure: Closure, groups: Groups, search: LineSearch) -> Any:
        """Make one step and return the closure's first result."""
        self.reason, self.iterations, self.calls = None, 0, 0
        objective = Objective(self.view, closure, groups[0]["max_eval"] or math.inf)
        try:
            objective.precision.suspend()
            if self.rule.constrained:
                self.entry.make_feasible(self.walker, self.rule, groups)
            first = objective.call()
            if all(param.grad is None for param in self.view.params):
                if first is None:
                    return None  # a batch that the training loop chose to skip
                raise RuntimeError(
                    "The closure left no gradient on any parameter. Call loss.backward() in it, and check "
                    "that the loss depends on this optimizer's parameters and that they require grad."
                )
            point, setting = self.entry.enter(self.walker, self.rule, objective, first, groups)
            if setting.arrival is not Arrival.RESUMED:
                self.progress.restart(point)
            self._guarded(self.rule.begin, point, setting)
            self.reason = StopReason.INTERRUPTED
            self.reason = self._iterate(point, setting, search)
            return first
        except BudgetSpent:
            self.reason = StopReason.MAX_EVAL
            return first
        finally:
            objective.precision.restore()
            self.walker.come_back()
            torch.clear_autocast_cache()
            self.calls = objective.calls

    def _iterate(self, point: Point, setting: Setting, search: LineSearch) -> StopReason:
        stopping = Stopping(self.walker, self.rule, setting, self.progress, point)
        reason, failures = stopping.on_entry(), 0
        while reason is None and self.iterations < setting.max_iter:
            setting.objective.check_budget()
            direction = self._guarded(self.rule.propose, point, setting)
            if reason := stopping.before_search(direction):
                break
            line = ClosureLine(self.walker, self.rule, setting, point, direction)
            trial = self._search(line, direction.search or search, setting)
            point = self._guarded(self._move, line, trial or line.best, setting)
            failures = 0 if trial else failures + 1
            if trial:
                reason = stopping.after_move(Move(line.origin, point, direction, trial.step))
            elif failures == 1:
                self.rule.reset()
            else:
                reason = stopping.after_failure(line, point)
        return reason or StopReason.MAX_ITER

    def _search(self, line: ClosureLine, search: LineSearch, setting: Setting) -> Trial | None:
        """An acceptable trial whose gradient is at hand, or None."""
        direction = line.direction
        usable = 0 < direction.length < math.inf and (direction.slope < 0 or not self.rule.descends)
        try:
            trial = search(line) if usable and line.first_step > 0 else None
            return trial if trial and trial.step and line.point_at(trial) else None
        except BudgetSpent:
            if not line.best.step:
                self.walker.tread_carefully()
            self._guarded(self._move, line, line.best, setting)
            raise

    def _move(self, line: ClosureLine, trial: Trial, setting: Setting) -> Point:
        """Go to a trial that has been evaluated, let the rule learn from it, and return where we stand."""
        old, new = line.origin, line.point_at(trial) if trial.step else None
        if new is None:
            self.walker.come_back()
            return old
        stays = self.rule.keeps_best and not setting.changed and new.loss >= old.loss
        if not stays:
            line.accept(trial.step)
            self.entry.remember(new)
        self.walker.caution = 1.0
        self.iterations += 1
        self.rule.observe(Move(old, new, line.direction, trial.step), setting)
        return old if stays else new

    def _guarded(self, action: Callable[..., T], *arguments: Any) -> T:
        """Run something that changes the rule. An exception may leave it half changed, so that resets it."""
        try:
            return action(*arguments)
        except BudgetSpent:
            raise
        except BaseException:
            self.rule.reset()
            self.entry.loss = None
            raise


def _fill(kind: Any, values: dict[str, Any]) -> Any:
    """An instance of a dataclass, from those `values` that are its fields."""
    return kind(**{field.name: values[field.name] for field in fields(kind)})
