"""Runs the fits, in one block or in several. One problem is a batch of one."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torch_sso._solver.callbacks import is_told_to_stop
from torch_sso._vector.precision import UserPrecision
from torch_sso.fitting._levenberg_marquardt import Block
from torch_sso.fitting._points import Points
from torch_sso.fitting._records import Records
from torch_sso.fitting._residuals import Linearised, Residuals
from torch_sso.fitting._robust import Loss
from torch_sso.minimization._batch.function import Function
from torch_sso.minimization._problem import Limits, Problem
from torch_sso.minimization._progress import Bar

# The entries of a block's Jacobians: more would outgrow a CPU's cache, or take gigabytes on an accelerator.
_ON_HOST, _ON_DEVICE = 2**21, 2**26
_MOST_CALLS = 5000
Fields = dict[str, Tensor]


class Run:
    """The `problem` has a row of real unknowns for each fit, and its function one of residuals."""

    def __init__(self, problem: Problem, limits: Limits, loss: Loss, absolute_sigma: bool) -> None:
        self._problem, self._loss, self.residuals = problem, loss, Residuals()
        self._limits = limits._replace(max_eval=limits.max_eval or _MOST_CALLS)
        self._records = Records(len(problem.start), loss, absolute_sigma)
        self._precision = UserPrecision(problem.start.device)

    def finish(self, callback: Callable[[Fields], object] | None, bar: Bar | None) -> Fields:
        finished, stops = 0, False
        self._precision.suspend()
        try:
            for block, size in self._blocks(callback is None):
                finished += size
                while left := block.go_on(stops):
                    if callback and not stops:
                        block.write()
                        so_far = {name: each.clone() for name, each in self._records.fields.items()}
                        stops = self._precision.as_the_user(is_told_to_stop, callback, so_far)
                    if bar:
                        bar.show(
                            finished - left if bar.counts_problems else block.calls, f"{block.calls} calls"
                        )
                if bar and bar.counts_problems:
                    bar.show(finished, f"{block.calls} calls")
        finally:
            self._precision.restore()
        return self._records.fields

    def _blocks(self, may_split: bool) -> Iterator[tuple[Block, int]]:
        """Each with its number of problems. The first call is made for all at once."""
        start, function = self._problem.start, Function(self._problem, self._precision, self.residuals)
        x, measures = start.view(len(start), -1), (self.residuals, Linearised(self.residuals))
        points = Points(x, self._problem.sides, function(x)[0], self._loss, function.epsilon)
        self._loss.parts = 1 + self.residuals.form.dtype.is_complex
        numbers = x.numel() * max(x.shape[1], self.residuals.form.count)
        parts = min(-(-numbers // (_ON_HOST if x.is_cpu else _ON_DEVICE)), len(x))
        splits = may_split and parts > 1 and function.takes_fewer(function.ids, points)
        for rows in torch.tensor_split(function.ids, parts if splits else 1):
            own, its_points = (function.only(rows), points.only(rows)) if splits else (function, points)
            yield Block(own, measures, its_points, self._loss, self._limits, self._records), len(rows)
