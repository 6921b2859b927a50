"""The one descent loop: enter, then choose a direction, search along it and test for a stop."""

import math
from collections.abc import Callable
from dataclasses import asdict, fields
from enum import Enum, auto
from typing import Any, NamedTuple, TypeVar

import torch

from torch_sso._loop.entry import Entry
from torch_sso._loop.gradient_slots import GradientSlots
from torch_sso._loop.line import ClosureLine
from torch_sso._loop.objective import BudgetSpent, Closure, Objective, Outdated, Point
from torch_sso._loop.randomness import Randomness
from torch_sso._loop.roughness import Drowned
from torch_sso._loop.rule import Arrival, Move, Rule, Setting
from torch_sso._loop.stopping import Progress, Stopping
from torch_sso._loop.unseen import Unseen
from torch_sso._loop.walker import Walker
from torch_sso._vector.flat import FlatView, Groups
from torch_sso._warn import warn
from torch_sso.line_search import LineSearch, Trial
from torch_sso.report import StopReason

T = TypeVar("T")
_SETTLING_CALLS, _SETTLED = 100, 0.01
_STUCK = (StopReason.NON_FINITE, StopReason.LINE_SEARCH_FAILED, StopReason.STALLED)


class Handover(Enum):
    """How a step has ended that found a training loop, for a rule that leaves those to another driver."""

    WITH_GRADIENT = auto()  # `.grad` is that driver's to use
    NEXT_STEP = auto()  # the last step has been taken back


class Observer(NamedTuple):
    """Who is told of a step's progress."""

    counts: dict[str, int]  # `n_iter` and `func_evals`, kept up to date as torch's LBFGS does
    should_stop: Callable[[], bool] | None  # asked after each iteration


class Descent:
    """Runs a `Rule` on a closure. During and after `step`, `reason`, `iterations` and `calls` describe it."""

    def __init__(self, view: FlatView, rule: Rule) -> None:
        self.view, self.rule = view, rule
        self.walker, self.progress, self.unseen = Walker(view), Progress(), Unseen()
        self.entry = Entry(self.walker, rule)
        self.capacity = rule.capacity + 6  # x, the three of `entry`, and two masks of entries
        self.reason: StopReason | None = None
        self.iterations = self.calls = 0
        self.surveys_first = False  # for a start at which another method has got stuck
        self._error: BaseException | None = None  # the last numerical one, unless a shorter step helped
        self._slots, self._randomness = GradientSlots(view.params), Randomness(view.device)
        self.handover: Handover | None = None
        self._has_warned = False

    def state(self) -> dict[str, Any]:
        entered, entry = self.entry.state()
        return {
            "x": self.walker.x.vector,
            "memory": {**entered, **asdict(self.progress), "caution": self.walker.caution},
            "rule": self.rule.state(),
            "entry": entry,
            "unseen": asdict(self.unseen),
            "redraws": self._randomness.redraws,
        }

    def load(self, state: dict[str, Any]) -> None:
        memory = state["memory"]
        self.entry.load(memory, state.get("entry"))
        self.progress = Progress(**{f.name: memory[f.name] for f in fields(Progress) if f.name in memory})
        self.unseen = Unseen(**state.get("unseen", {}))
        self._randomness.redraws = state.get("redraws", False)
        self.walker.x.vector.copy_(state["x"])
        self.walker.caution = memory["caution"]
        if state["x"].dtype != self.view.dtype:
            self.entry.loss = None  # not comparable with a loss at the new precision
        self.rule.load(state["rule"])

    def step(
        self, closure: Closure, groups: Groups, search: LineSearch, observer: Observer, in_inference: bool
    ) -> Any:
        """Make one step and return the closure's first result. `in_inference` is the mode of its caller."""
        self.reason, self.iterations, self.calls, self.handover = None, 0, 0, None
        objective = Objective(
            self.view,
            closure,
            groups[0],
            self._slots,
            observer.counts,
            self.rule.box,
            self._randomness,
            in_inference,
        )
        self._randomness.begin_step()
        self._slots.begin_step()
        try:
            objective.precision.suspend()
            if self.rule.constrained:
                self.entry.make_feasible(groups)
            elif self.rule.box:
                self.entry.clamp(self.rule.box, groups)
            first = objective.call()
            if first is not None and self.entry.loss is not None and not self.entry.gradient_norm:
                self._slots.take_unwritten_for_zeros()
            if first is not None and self._shows_a_training_loop(groups[0]):
                self.handover = Handover.WITH_GRADIENT
            elif not self._slots.are_empty():
                self._searching_step(objective, first, groups, search, observer)
            elif first is not None:  # None is a batch that the training loop chose to skip
                self._unseen_step(objective, first, groups, observer)
            return first
        finally:
            objective.precision.restore()
            self.walker.come_back()
            self._slots.end_step()
            self._randomness.end_step()
            torch.clear_autocast_cache()
            self.calls, self._error = objective.calls, None

    def _shows_a_training_loop(self, options: dict[str, Any]) -> bool:
        """Whether the first call has shown that the loop computes the gradient, or a part of it."""
        slots, limit = self._slots, options["max_iter"]
        is_open = self.rule.leaves_batches and options["minibatch"] is None and limit in (None, 1)
        if slots.are_empty():
            is_open = is_open and (limit is None or self.entry.changes.is_model)
            return is_open and slots.restore_those_from_outside()
        if slots.accumulates and not (is_open or self._has_warned):
            self._has_warned = True
            warn(
                "The closure adds to gradients that were computed before the step, as it does under "
                "Lightning's accumulate_grad_batches. They are ignored, because the line search cannot "
                "compute them again, so only the closure's own batch is fitted. Accumulate inside the "
                "closure, or use a larger batch. If they are mere leftovers, call zero_grad() in it."
            )
        return slots.accumulates and is_open

    def _searching_step(
        self,
        objective: Objective,
        first: Any,
        groups: Groups,
        search: LineSearch,
        observer: Observer,
    ) -> None:
        if self.unseen.pending_step:
            self.unseen, self.entry.loss = Unseen(), None  # that loss belongs to the point before
        last = self.entry.loss, self.entry.gradient_norm, self.progress.dead_end
        measured = self.entry.measure(objective, first, groups)
        point, setting = self.entry.enter(objective, *measured, groups[0])
        if setting.arrival is Arrival.NEW_BATCH and self.rule.leaves_batches:
            self.entry.take_back(objective)
            self.reason, self.handover = StopReason.MAX_ITER, Handover.NEXT_STEP
            return
        if setting.arrival is not Arrival.RESUMED:
            self.progress.restart(point)
            self.progress.surveys = int(self.surveys_first)
        self._guarded(self.rule.begin, point, setting)
        self.reason, counted = StopReason.INTERRUPTED, observer.counts["n_iter"]
        # Even a step that stops at once counts one. DeepXDE takes exactly that for the sign to end.
        observer.counts["n_iter"] += 1
        while self.reason is StopReason.INTERRUPTED:
            try:
                self.reason = self._iterate(point, setting, search, observer, counted)
            except BudgetSpent:
                self.reason = StopReason.MAX_EVAL
            except Outdated:
                point, setting = self._start_again(point, setting, groups)
                if point.loss == last[0] and point.gradient_norm <= 1.01 * last[1]:
                    self.progress.dead_end = last[2]  # the closure holds the same entries as it did then
        if self._error is not None and self.reason in _STUCK:
            raise self._error  # no shorter step helped
        if setting.drifts and setting.arrival is not Arrival.NEW_BATCH:
            self._settle(objective, groups)

    def _iterate(
        self, point: Point, setting: Setting, search: LineSearch, observer: Observer, counted: int
    ) -> StopReason:
        objective = setting.objective
        stopping = Stopping(self.walker, self.rule, setting, self.progress, point)
        reason, failures = stopping.on_entry(), 0
        while reason is None and self.iterations < setting.max_iter and not self.rule.pauses(point, setting):
            objective.check_budget()
            if reason := stopping.before_iteration(point):
                break
            observer.counts["n_iter"] = counted + self.iterations + 1
            direction = stopping.way_on or self._guarded(self.rule.propose, point, setting)
            if reason := stopping.before_search(direction):
                break
            objective.noise = self.progress.noise
            line, before = ClosureLine(self.walker, self.rule, setting, point, direction), self.iterations
            trial = self._search(line, direction.search or search, setting)
            self.progress.noise = max(self.progress.noise, line.roughness.noise)
            point = self._guarded(self._move, line, trial or line.best, setting)
            self._error = None if line.met_finite else line.error or self._error
            failures = 0 if trial else failures + 1
            self.walker.caution = (
                1.0  # this search was not cut short, and may have failed by starting too near
            )
            if self.iterations > before and self._is_told_to_stop(objective, observer):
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

    def _unseen_step(self, objective: Objective, first: Any, groups: Groups, observer: Observer) -> None:
        if not self._slots.restore_those_from_outside() or groups[0]["max_iter"] != 1:
            raise RuntimeError(
                "The closure left no gradient on any parameter. Call loss.backward() in it, and check that "
                "the loss depends on this optimizer's parameters and that they require grad. A backward() "
                "before each step will do only with max_iter=1."
            )
        arguments = self.walker, self.rule, self.entry, objective, first, groups
        point, setting = self._guarded(self.unseen.enter, *arguments)
        self._guarded(self.rule.begin, point, setting)
        self.progress.restart(point)
        observer.counts["n_iter"] += 1
        self.reason = Stopping(self.walker, self.rule, setting, self.progress, point).on_entry()
        if self.reason is None:
            direction = self._guarded(self.rule.propose, point, setting)
            line = ClosureLine(self.walker, self.rule, setting, point, direction)
            if self._is_usable(line) and self.unseen.move(line, self.entry):
                self.iterations = 1
                is_told = self._is_told_to_stop(objective, observer)
                self.reason = StopReason.CALLBACK if is_told else StopReason.MAX_ITER
            else:
                self.rule.reset()
                self.reason = StopReason.LINE_SEARCH_FAILED

    def _start_again(self, point: Point, setting: Setting, groups: Groups) -> tuple[Point, Setting]:
        """The accepted point as the closure now leaves it. If that cannot be had, the step ends."""
        objective = setting.objective
        if not (again := self._measure_again(objective, groups)):
            self.reason = StopReason.NON_FINITE if objective.calls_left else StopReason.MAX_EVAL
            return point, setting
        if not objective.edits.seen:
            again = self.entry.follow_drift(again, point.loss, objective, setting.options) or again
        self.entry.remember(again)
        self.progress.restart(again)
        setting = setting._replace(drifts=self.entry.drift.is_found)
        arrival = setting.arrival if setting.arrival is Arrival.NEW_BATCH else Arrival.SHIFTED
        self._guarded(self.rule.begin, again, setting._replace(arrival=arrival))
        return again, setting

    def _settle(self, objective: Objective, groups: Groups) -> None:
        """Let a state catch up with the parameters, so that the reported loss is the model's."""
        for _ in range(_SETTLING_CALLS):
            last = objective.last_loss
            if (again := self._measure_again(objective, groups)) is None:
                return
            self.entry.remember(again)
            if abs(again.loss - last) <= _SETTLED * abs(last):
                return
        warn("The loss goes on changing at the same parameters, so the next call will not give the report's.")

    def _measure_again(self, objective: Objective, groups: Groups) -> Point | None:
        self.walker.come_back()
        if not objective.calls_left:
            return None
        point, _ = self.entry.measure(objective, objective.call(), groups)
        return point if point.is_finite() else None

    def _is_told_to_stop(self, objective: Objective, observer: Observer) -> bool:
        self.calls = objective.calls
        ask = observer.should_stop
        return ask is not None and self._randomness.aside(lambda: objective.as_the_user(ask))

    def _is_usable(self, line: ClosureLine) -> bool:
        descends = line.direction.slope < 0 or not self.rule.descends
        return descends and 0 < line.direction.length < math.inf and line.first_step > 0

    def _search(self, line: ClosureLine, search: LineSearch, setting: Setting) -> Trial | None:
        """An acceptable trial whose gradient is at hand, or None."""
        try:
            try:
                trial = search(line) if self._is_usable(line) else None
            except Drowned as drowned:
                trial = drowned.trial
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
        setting.objective.fresh_starts = 0
        if line.direction.is_the_rules:
            self.rule.observe(Move(old, new, line.direction, trial.step), setting)
        else:
            self.rule.reset()
        return old if stays else new

    def _guarded(self, action: Callable[..., T], *arguments: Any) -> T:
        """Run something that changes the rule. An exception may leave it half changed, so that resets it."""
        try:
            return action(*arguments)
        except (BudgetSpent, Outdated):
            raise
        except BaseException:
            self.rule.reset()
            self.entry.loss = None
            raise
