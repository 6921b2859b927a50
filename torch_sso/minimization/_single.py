"""One problem: a call of the solver with LQNSSO's rule."""

import contextlib
import math
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_sso._closure.function import scalar_loss
from torch_sso._closure.randomness import Randomness
from torch_sso._solver.callbacks import is_told_to_stop
from torch_sso._solver.objective import BudgetSpent, Function, Objective, Outdated, Point, require_finite
from torch_sso._solver.rule import Arrival, Rule, Setting
from torch_sso._solver.solver import Observer, Solver
from torch_sso._vector.box import Box
from torch_sso._vector.flat import Buffer, FlatView, local
from torch_sso._vector.precision import UserPrecision
from torch_sso._vector.ranks import GroupHandle
from torch_sso.line_search import StrongWolfe
from torch_sso.lqnsso._dense import DenseRule
from torch_sso.lqnsso._history_size import HistorySize
from torch_sso.lqnsso._rule import AdaptiveRule
from torch_sso.minimization._inverse_hessian import model_of
from torch_sso.minimization._problem import MOST_CALLS, Limits, Problem, differentiate
from torch_sso.minimization._progress import Bar
from torch_sso.minimization._result import Result
from torch_sso.report import CONVERGED, StopReason

Evaluate = Callable[[Tensor], tuple[Any, Tensor]]  # the loss and the gradient; it may keep its argument
_DENSE = 100  # the most entries


def solve(
    problem: Problem, limits: Limits, callback: Callable[[Result], Any] | None, bar: Bar | None
) -> Result:
    wanted = "It must return one real number, or with batched=True, one for each row."

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            loss = problem.fun(x.requires_grad_(), *problem.args)
            return loss, differentiate(loss, x, isinstance(loss, Tensor) and loss.numel() == 1, wanted)

    with Run(evaluate, problem, limits) as run:
        require_finite(run.first)
        return run.finish(callback, bar)


class _Function(Function):
    """It gets copies that are like `start`, and the same random numbers in every call."""

    def __init__(self, evaluate: Evaluate, start: Tensor, view: FlatView, max_calls: int) -> None:
        super().__init__(max_calls)
        self._evaluate, self._view, self._like = evaluate, view, local(start)
        self._is_complex = start.is_complex()
        self.randomness, self.precision = Randomness(start.device), UserPrecision(start.device)

    def shaped(self, piece: Tensor) -> Tensor:
        copy = piece.to(self._like, copy=True)
        return torch.view_as_complex(copy) if self._is_complex else copy

    def loss(self, x: Buffer) -> Tensor:
        def call() -> tuple[Any, Tensor]:
            self.calls += 1
            return self.precision.as_the_user(self._evaluate, self.shaped(x.pieces[0]))

        self.check_budget()
        loss, self._gradient = self.randomness.call(call, self.calls_left > 1, False)
        return scalar_loss(loss, self._view)

    def read_gradient(self, out: Buffer) -> None:
        out.pieces[0].copy_(local(self._gradient) if self._is_complex else self._gradient)


class Run(contextlib.ExitStack):
    """On entering its block, `first` is the start. `evaluate` takes the place of the problem's function."""

    def __init__(self, evaluate: Evaluate, problem: Problem, limits: Limits) -> None:
        super().__init__()
        self._start = start = problem.start
        self._limits = limits
        self._point: Point | None = None  # the iterate, while it need not be evaluated again
        if not start.numel():
            raise ValueError("x0 has no entries.")
        is_small = local(start).numel() <= min(_DENSE, limits.history_size or math.inf)
        view = FlatView([start.cpu() if is_small else start], GroupHandle())
        box = Box(view, [0]) if problem.sides else None
        if box and problem.sides:
            box.low, box.high = (side.flatten().to(box.low) for side in problem.sides)
        history = HistorySize.of(limits.history_size, [start])
        rule: Rule = DenseRule(view, box) if is_small else AdaptiveRule(view, history, False, box)
        self._solver = Solver(view, rule)
        view.read(self._solver.iterate.x)
        self._function = _Function(evaluate, start, view, limits.max_eval or MOST_CALLS)
        self._objective = Objective(view, self._function, box)

    def __enter__(self) -> "Run":
        function = self._function
        with contextlib.ExitStack() as undo:
            function.randomness.begin_step()
            undo.callback(function.randomness.end_step)
            undo.callback(function.precision.restore)
            function.precision.suspend()
            self.first = self._point = self._evaluate_iterate()
            self._solver.iterate.remember(self.first)
            self.push(undo.pop_all())
        return self

    def finish(self, callback: Callable[[Result], Any] | None, bar: Bar | None = None) -> Result:
        solver, function = self._solver, self._function

        def should_stop() -> bool:
            if bar:
                bar.show(function.calls, f"loss {solver.iterate.loss:.6g}")
            return callback is not None and function.randomness.aside(
                lambda: function.precision.as_the_user(
                    is_told_to_stop, callback, self._result(StopReason.RUNNING)
                )
            )

        reason = self._descend(Observer(should_stop=should_stop if callback or bar else None))
        if bar:
            bar.show(function.calls, f"loss {solver.iterate.loss:.6g}, {reason.value}")
        return self._result(reason)

    def resume(self, callback: Callable[[Result], Any] | None) -> Result:
        """Go on with no tolerances, on a function whose gradient may have become another."""
        self._limits = self._limits._replace(
            tolerance_grad=None, tolerance_change=None, tolerance_relative=None
        )
        return self.finish(callback)

    def _descend(self, observer: Observer) -> StopReason:
        solver, point, self._point = self._solver, self._point, None
        options = {**self._limits._asdict(), "line_search_fn": "strong_wolfe", "metric": False}
        with contextlib.suppress(BudgetSpent):
            while (point := point or self._evaluate_iterate()).is_finite():
                norm = solver.iterate.reach = solver.view.norm(point.x)
                setting = Setting(
                    self._objective, options, 1.0, norm, sys.maxsize, Arrival.SHIFTED, ceiling=point.loss
                )
                solver.begin(point, setting)
                with contextlib.suppress(Outdated):
                    return solver.run(point, setting, StrongWolfe(), observer)
                point = None
            return StopReason.NON_FINITE
        return StopReason.MAX_EVAL

    def _evaluate_iterate(self) -> Point:
        iterate = self._solver.iterate
        loss, gradient = self._function.loss(iterate.x), iterate.spare_gradient(iterate.gradient)
        self._objective.read_gradient(gradient)
        return self._objective.measure(loss, iterate.x.vector, gradient.vector)[0]

    def _result(self, reason: StopReason) -> Result:
        solver, iterate = self._solver, self._solver.iterate
        assert iterate.gradient is not None and iterate.loss is not None
        x, gradient = (
            self._function.shaped(each.pieces[0]) for each in (iterate.x, solver.view.split(iterate.gradient))
        )
        loss = x.real.new_full((), iterate.loss)
        model = None if reason is StopReason.RUNNING else model_of(solver.rule, self._start)
        return Result(
            x, loss, gradient, reason, reason in CONVERGED, solver.iterations, self._function.calls, model
        )
