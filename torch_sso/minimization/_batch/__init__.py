"""A batch of independent problems, in one block or in several."""

from collections.abc import Callable, Iterator
from typing import Any

import torch

from torch_sso._solver.callbacks import is_told_to_stop
from torch_sso._vector.precision import UserPrecision
from torch_sso.minimization._batch.function import Function
from torch_sso.minimization._batch.gradients import Gradients
from torch_sso.minimization._batch.lockstep import Lockstep
from torch_sso.minimization._batch.models import Dense, Model, Pairs
from torch_sso.minimization._batch.points import Points
from torch_sso.minimization._batch.results import Results
from torch_sso.minimization._problem import MOST_CALLS, Limits, Problem, check_batch
from torch_sso.minimization._progress import Bar
from torch_sso.minimization._result import BatchResult

_DENSE, _HISTORY = 64, 10  # the most entries for a dense model, and the pairs above that
# On a CPU, more problems than this at once, or more numbers in their models, outgrow the cache.
_BLOCK, _BLOCK_NUMBERS = 2**14, 2**23


def solve(
    problem: Problem, limits: Limits, callback: Callable[[BatchResult], Any] | None, bar: Bar | None
) -> BatchResult:
    start = problem.start
    check_batch(start, "minimize with batched=True")
    results, precision = Results(start), UserPrecision(start.device)
    if not len(start):
        return results.result(True)
    finished, stops = 0, False
    precision.suspend()
    try:
        for block, size in _blocks(problem, limits, precision, results, callback is None):
            left, finished = size, finished + size
            while left:
                if callback and block.calls > 1 and not stops:
                    with torch.inference_mode(start.is_cpu):
                        block.write()
                    stops = precision.as_the_user(is_told_to_stop, callback, results.result(False))
                with torch.inference_mode(start.is_cpu):  # which saves time on each operation
                    left = block.go_on(stops) or block.leave_plateaus(start.view(len(start), -1))
                if bar:
                    bar.show(finished - left, f"{block.calls} calls")
    finally:
        precision.restore()
    return results.result(True)


def _blocks(
    problem: Problem, limits: Limits, precision: UserPrecision, results: Results, is_unwatched: bool
) -> Iterator[tuple[Lockstep, int]]:
    """Each with its number of problems. The first call is made for all at once."""
    function, points = (
        Function(problem, precision, Gradients()),
        Points(problem.start.view(len(problem.start), -1), problem.sides),
    )
    points.begin(*function(points.x))
    count, size = points.x.shape
    is_dense, history = size <= (limits.history_size or _DENSE), limits.history_size or _HISTORY
    most = min(_BLOCK, max(_BLOCK_NUMBERS // (2 * size * (size if is_dense else history)), 1))
    splits = is_unwatched and points.x.is_cpu and count > most and function.takes_fewer(function.ids, points)
    # Setting problems aside copies their models. On a CPU, only small ones gain time by it.
    defers = is_unwatched and not limits.max_eval and (is_dense or not points.x.is_cpu)
    limits = limits._replace(max_eval=limits.max_eval or min(1000 + 100 * size, MOST_CALLS))

    def new_model(points: Points) -> Model:
        return Dense(points.x) if is_dense else Pairs(points.x, history, points.dtype)

    for rows in function.ids.tensor_split(-(-count // most) if splits else 1):
        own_function, own = (function.only(rows), points.only(rows)) if splits else (function, points)
        yield Lockstep(own_function, own, new_model, limits, results, defers), len(rows)
