"""One problem: in NumPy with a dense model while that makes headway, and otherwise by the optimizer."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_sso._loop.callbacks import is_told_to_stop
from torch_sso._vector.transfer import as_tensor
from torch_sso.minimization._problem import MOST_CALLS, Limits, Problem, differentiate
from torch_sso.minimization._progress import Bar
from torch_sso.minimization._result import InverseHessian, Result
from torch_sso.minimization._single.dense import Dense
from torch_sso.minimization._single.general import General
from torch_sso.minimization._single.run import Evaluate, Run
from torch_sso.report import CONVERGED, StopReason

_DENSE = 100  # the most entries


def solve(
    problem: Problem, limits: Limits, callback: Callable[[Result], Any] | None, bar: Bar | None
) -> Result:
    wanted = "It must return one real number, or with batched=True, one for each row."

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            loss = problem.fun(x.requires_grad_(), *problem.args)
            return loss, differentiate(loss, x, isinstance(loss, Tensor) and loss.numel() == 1, wanted)

    return solve_with(evaluate, problem, limits, callback, bar)


def solve_with(
    evaluate: Evaluate,
    problem: Problem,
    limits: Limits,
    callback: Callable[[Result], Any] | None,
    bar: Bar | None = None,
) -> Result:
    """`evaluate` takes the place of the problem's function."""
    start = problem.start
    if not start.numel():
        raise ValueError("x0 has no entries.")

    def result(reason: StopReason, model: InverseHessian | None = None) -> Result:
        x, gradient = (as_tensor(each).to(start, copy=True).view_as(start) for each in (run.x, run.gradient))
        loss = start.real.new_full((), run.loss)
        return Result(x, loss, gradient, reason, reason in CONVERGED, run.iterations, run.calls, model)

    def should_stop() -> bool:
        if bar:
            bar.show(run.calls, f"loss {run.loss:.6g}")
        return callback is not None and is_told_to_stop(callback, result(StopReason.RUNNING))

    run = Run(evaluate, start, limits._replace(max_eval=limits.max_eval or MOST_CALLS), should_stop)
    is_small = start.numel() <= min(_DENSE, limits.history_size or math.inf)
    reason: StopReason | None = None
    times: Callable[[Tensor], Tensor] | None = None
    if is_small and start.dtype in (torch.float32, torch.float64):
        dense = Dense(run, problem.sides)
        reason, times = dense.descend(), dense.space.times
    if reason is None and not run.calls_left:
        reason = StopReason.MAX_EVAL
    elif reason is None:
        general = General(run, problem.sides)
        reason = general.descend()
        times = general.model() or times
    if bar:
        bar.show(run.calls, f"loss {run.loss:.6g}, {reason.value}")
    return result(reason, InverseHessian(times or torch.clone, start))
