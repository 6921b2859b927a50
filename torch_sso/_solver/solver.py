"""The one descent loop: choose a direction, search along it, move, and test for a stop."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple, TypeVar

from torch_sso._solver.iterate import Iterate
from torch_sso._solver.line import SearchLine
from torch_sso._solver.noise import NoiseDominates
from torch_sso._solver.objective import BudgetSpent, Outdated, Point
from torch_sso._solver.path import PathRecord
from torch_sso._solver.rule import Arrival, Move, Rule, Setting, own
from torch_sso._solver.stopping import Progress, Stopping
from torch_sso._vector.flat import FlatView
from torch_sso.line_search import LineSearch, Trial
from torch_sso.report import StopReason

T = TypeVar("T")
_STUCK = (StopReason.NON_FINITE, StopReason.LINE_SEARCH_FAILED, StopReason.STALLED)


class Observer(NamedTuple):
    """Who is called round each iteration."""

    before: Callable[[], None] = lambda: None
    should_stop: Callable[[], bool] | None = None


class Solver:
    """A line search method, as in chapter 3 of Nocedal and Wright's "Numerical Optimization".

    Its `rule` gives the directions. It can be run again and again, also on another objective. The caller
    evaluates the `iterate`, calls `begin` and then `run`, and does the same again if that raises `Outdated`.
    """

    def __init__(self, view: FlatView, rule: Rule) -> None:
        self.view, self.rule = view, rule
        self.iterate, self.progress, self.path = Iterate(view), Progress(), PathRecord(view)
        self.iterations = 0  # towards `max_iter`
        self._error: BaseException | None = None  # the last numerical one, unless a shorter step helped

    def begin(self, point: Point, setting: Setting) -> None:
        """Take in the iterate as a `point` of the objective that the next run has."""
        self.iterate.remember(point)
        if setting.changed:
            self.path.reset()
        if setting.arrival is not Arrival.RESUMED:
            self.progress.restart(point)
            self.path.add(point)
        self.guarded(self.rule.begin, point, setting)

    def run(self, point: Point, setting: Setting, search: LineSearch, observer: Observer) -> StopReason:
        try:
            reason = self._descend(point, setting, search, observer)
            if self._error is not None and reason in _STUCK:
                raise self._error  # no shorter step helped
            return reason
        except BudgetSpent:
            return StopReason.MAX_EVAL
        finally:
            self._error = None

    def guarded(self, action: Callable[..., T], *arguments: Any) -> T:
        """Run something that changes the rule. An exception may leave it half changed, so that resets it."""
        try:
            return action(*arguments)
        except (BudgetSpent, Outdated):
            raise
        except BaseException:
            self.rule.reset()
            self.iterate.loss = None
            raise

    def state(self) -> dict[str, Any]:
        iterate = self.iterate
        numbers = {name: getattr(iterate, name) for name in ("loss", "gradient_norm", "caution")}
        return {
            "iterate": {"x": iterate.x.vector, "gradient": iterate.gradient, **numbers},
            "progress": asdict(self.progress),
            "path": self.path.state(),
            "rule": self.rule.state(),
        }

    def load(self, state: dict[str, Any]) -> None:
        iterate, saved = self.iterate, state["iterate"]
        iterate.x.vector.copy_(saved["x"])
        iterate.gradient, iterate.gradient_norm = own(saved["gradient"], self.view), saved["gradient_norm"]
        # A loss is not comparable with one at another precision.
        iterate.loss = saved["loss"] if saved["x"].dtype == self.view.dtype else None
        iterate.caution, self.progress = saved["caution"], Progress(**state["progress"])
        self.path.load(state["path"])
        self.rule.load(state["rule"])

    def _descend(self, point: Point, setting: Setting, search: LineSearch, observer: Observer) -> StopReason:
        objective = setting.objective
        stopping = Stopping(self.iterate, self.rule, setting, self.progress, self.path, point)
        reason, failures = stopping.on_entry(), 0
        while reason is None and self.iterations < setting.max_iter:
            objective.function.check_budget()
            if reason := stopping.before_iteration(point):
                break
            observer.before()
            direction = stopping.way_on or self.guarded(self.rule.propose, point, setting)
            if reason := stopping.before_search(direction):
                break
            objective.noise = self.progress.noise
            line, before = SearchLine(self.iterate, self.rule, setting, point, direction), self.iterations
            trial = self._search(line, direction.search or search, setting)
            self.progress.noise = max(self.progress.noise, line.estimate.noise)
            point = self.guarded(self._move, line, trial or line.best, setting)
            self._error = None if line.met_finite else line.error or self._error
            self.iterate.caution = 1.0  # this search was not cut short, and may have started too near
            failures = 0 if trial else failures + 1
            if self.iterations > before and observer.should_stop and observer.should_stop():
                reason = StopReason.CALLBACK
            elif stopping.way_on:
                reason, failures = stopping.after_way_on(Move(line.origin, point, direction, 1.0)), 0
            elif trial:
                reason = stopping.after_move(Move(line.origin, point, direction, trial.step))
            elif failures == 1:
                reason = stopping.after_first_failure(line, point)
            else:
                reason = stopping.after_failure(line, point)
        return reason or StopReason.MAX_ITER

    def _search(self, line: SearchLine, search: LineSearch, setting: Setting) -> Trial | None:
        """Return an acceptable trial whose gradient is at hand, or None."""
        try:
            try:
                trial = search(line) if line.is_usable else None
            except NoiseDominates as noise:
                trial = noise.trial
            return trial if trial and trial.step and line.point_at(trial) else None
        except BudgetSpent:
            if not line.best.step:
                self.iterate.shorten_next_trial()
            self.guarded(self._move, line, line.best, setting)
            raise

    def _move(self, line: SearchLine, trial: Trial, setting: Setting) -> Point:
        """Go to a trial that has been evaluated, let the rule learn from it, and return the iterate."""
        old, new = line.origin, line.point_at(trial) if trial.step else None
        if new is None:
            return old
        stays = self.rule.keeps_best and not setting.changed and new.loss >= old.loss
        if not stays:
            line.accept(trial.step)
            self.iterate.remember(new)
            self.path.add(new)
        self.iterate.caution = 1.0
        self.iterations += 1
        setting.objective.fresh_starts = 0
        if line.direction.is_the_rules:
            self.rule.observe(Move(old, new, line.direction, trial.step), setting)
        else:
            self.rule.reset()
        return old if stays else new
