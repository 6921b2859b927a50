"""One `step(closure)`: runs the solver on the closure, and leaves the parameters at its iterate."""

from collections.abc import Callable
from dataclasses import asdict
from enum import Enum, auto
from typing import Any

import torch

from torch_sso._closure import parameters
from torch_sso._closure.entry import Entry
from torch_sso._closure.function import Closure, ClosureFunction
from torch_sso._closure.gradient_slots import GradientSlots
from torch_sso._closure.options import Options, leaves_batches_open
from torch_sso._closure.randomness import Randomness
from torch_sso._closure.unseen import Unseen
from torch_sso._solver.objective import Objective, Outdated, Point
from torch_sso._solver.rule import Arrival, Rule, Setting
from torch_sso._solver.solver import Observer, Solver
from torch_sso._vector.flat import FlatView, Groups
from torch_sso._warn import warn
from torch_sso.line_search import LineSearch
from torch_sso.report import StopReason

_SETTLING_CALLS, _SETTLED = 100, 0.01


class Handover(Enum):
    """How a step has ended that found a training loop, for a driver that leaves those to another."""

    WITH_GRADIENT = auto()  # `.grad` is that driver's to use
    NEXT_STEP = auto()  # the steps that did harm have been taken back


class Driver:
    """During and after `step`, `reason`, `calls` and the solver's `iterations` describe it.

    If it `leaves_batches`, a step that finds a training loop ends with a `handover`.
    """

    def __init__(self, view: FlatView, rule: Rule, leaves_batches: bool) -> None:
        self.view, self.rule, self._leaves_batches = view, rule, leaves_batches
        self.solver = Solver(view, rule)
        self.entry, self._unseen = Entry(self.solver), Unseen()
        self.capacity = rule.capacity + 6  # x, its gradient, the last start, two masks of entries and a spare
        self.reason: StopReason | None = None
        self.handover: Handover | None = None
        self.calls = 0
        self._slots, self._randomness = GradientSlots(view.params), Randomness(view.device)
        self._has_warned = False

    def state(self) -> dict[str, Any]:
        own = {
            "entry": self.entry.state(),
            "unseen": asdict(self._unseen),
            "redraws": self._randomness.redraws,
        }
        return {**self.solver.state(), **own}

    def load(self, state: dict[str, Any]) -> None:
        self.entry.load(state["entry"])
        self._unseen, self._randomness.redraws = Unseen(**state["unseen"]), state["redraws"]
        self.solver.load(state)

    def make_feasible(self, groups: Groups) -> None:
        parameters.make_feasible(self.solver, groups)
        if self.rule.box and (start := self.entry.changes.start) is not None:
            self.rule.box.clamp(start)  # it may be visited again, and the bounds may have changed

    def step(
        self,
        closure: Closure,
        groups: Groups,
        search: LineSearch,
        counts: dict[str, int],
        should_stop: Callable[[], bool] | None,
        in_inference: bool,
    ) -> Any:
        """Return the closure's first result. `counts` are kept up to date, as torch's LBFGS does."""
        solver, slots, options = self.solver, self._slots, groups[0]
        self.reason, solver.iterations, self.calls, self.handover = None, 0, 0, None
        function = ClosureFunction(
            self.view, closure, options["max_eval"], slots, self._randomness, counts, in_inference
        )
        objective = Objective(self.view, function, self.rule.box, bool(options.get("maximize")))
        observer = self._observer(function, counts, should_stop)
        self._randomness.begin_step()
        slots.begin_step()
        try:
            function.precision.suspend()
            self.make_feasible(groups)
            first = function.call()
            if first is not None and solver.iterate.loss is not None and not solver.iterate.gradient_norm:
                slots.take_unwritten_for_zeros()
            if first is not None and self._shows_a_training_loop(options):
                self.handover = Handover.WITH_GRADIENT
            elif not slots.are_empty():
                self._searching_step(objective, first, groups, search, observer)
            elif first is not None:  # None is a batch that the training loop chose to skip
                self._unseen_step(objective, first, groups, observer)
            return first
        finally:
            function.precision.restore()
            parameters.show_iterate(solver)
            slots.end_step()
            self._randomness.end_step()
            torch.clear_autocast_cache()
            self.calls = function.calls

    def _observer(
        self, function: ClosureFunction, counts: dict[str, int], should_stop: Callable[[], bool] | None
    ) -> Observer:
        counted = counts["n_iter"]

        def before_iteration() -> None:
            parameters.show_iterate(self.solver)  # a user's subspace or projection may read them
            counts["n_iter"] = counted + self.solver.iterations + 1

        def call_back() -> bool:
            assert should_stop is not None
            parameters.show_iterate(self.solver)
            self.calls = function.calls
            return function.call_back(should_stop)

        return Observer(before_iteration, call_back if should_stop else None)

    def _shows_a_training_loop(self, options: Options) -> bool:
        """Whether the first call has shown that the loop computes the gradient, or a part of it."""
        slots, is_open = self._slots, self._leaves_batches and leaves_batches_open(options)
        if slots.are_empty():
            is_open = is_open and (options["max_iter"] is None or self.entry.changes.is_model)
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
        self, objective: Objective, first: Any, groups: Groups, search: LineSearch, observer: Observer
    ) -> None:
        solver, iterate = self.solver, self.solver.iterate
        if self._unseen.pending_step:
            self._unseen, iterate.loss = Unseen(), None  # that loss belongs to the point before
        last_loss, last_norm, dead_end = iterate.loss, iterate.gradient_norm, solver.progress.dead_end
        point, setting = self.entry.enter(objective, *self.entry.measure(objective, first, groups), groups[0])
        if setting.arrival is Arrival.NEW_BATCH and self._leaves_batches:
            self.entry.take_back(objective)
            self.reason, self.handover = StopReason.MAX_ITER, Handover.NEXT_STEP
            return
        solver.begin(point, setting)
        self.reason = StopReason.INTERRUPTED
        observer.before()  # even a step that stops at once counts one: DeepXDE ends on exactly that
        while self.reason is StopReason.INTERRUPTED:
            try:
                self.reason = solver.run(point, setting, search, observer)
            except Outdated:
                point, setting = self._start_again(point, setting, groups)
                if point.loss == last_loss and point.gradient_norm <= 1.01 * last_norm:
                    solver.progress.dead_end = dead_end  # the closure clamps the same entries as it did then
        if setting.drifts and setting.arrival is not Arrival.NEW_BATCH:
            self._settle(objective, groups)

    def _unseen_step(self, objective: Objective, first: Any, groups: Groups, observer: Observer) -> None:
        if not self._slots.restore_those_from_outside() or groups[0]["max_iter"] != 1:
            raise RuntimeError(
                "The closure left no gradient on any parameter. Call loss.backward() in it, and check that "
                "the loss depends on this optimizer's parameters and that they require grad. A backward() "
                "before each step will do only with max_iter=1."
            )
        observer.before()
        self.reason = self._unseen.step(self.solver, self.entry, objective, first, groups)
        if self.solver.iterations and observer.should_stop and observer.should_stop():
            self.reason = StopReason.CALLBACK

    def _start_again(self, point: Point, setting: Setting, groups: Groups) -> tuple[Point, Setting]:
        """Return the iterate as the closure now leaves it. If that cannot be had, the step ends."""
        objective = setting.objective
        if not (again := self._measure_again(objective, groups)):
            self.reason = StopReason.NON_FINITE if objective.function.calls_left else StopReason.MAX_EVAL
            return point, setting
        if not objective.implicit_bounds.seen:
            again = self.entry.follow_drift(again, point.loss, objective, setting.options) or again
        setting = setting._replace(drifts=self.entry.drift.is_found)
        arrival = setting.arrival if setting.arrival is Arrival.NEW_BATCH else Arrival.SHIFTED
        self.solver.begin(again, setting._replace(arrival=arrival))
        return again, setting

    def _settle(self, objective: Objective, groups: Groups) -> None:
        """Let a state catch up with the parameters, so that the reported loss is the model's."""
        for _ in range(_SETTLING_CALLS):
            last = objective.last_loss
            if (again := self._measure_again(objective, groups)) is None:
                return
            self.solver.iterate.remember(again)
            if abs(again.loss - last) <= _SETTLED * abs(last):
                return
        warn("The loss goes on changing at the same parameters, so the next call will not give the report's.")

    def _measure_again(self, objective: Objective, groups: Groups) -> Point | None:
        if not objective.function.calls_left:
            return None
        loss, self.solver.iterate.away = objective.function.loss(self.solver.iterate.x), False
        point, _ = self.entry.measure(objective, loss, groups)
        return point if point.is_finite() else None
