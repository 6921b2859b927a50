"""The user's function on the rows of the unfinished problems."""

import copy
import math
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torch_sso._solver.errors import is_numerical
from torch_sso._vector.precision import UserPrecision
from torch_sso._warn import warn
from torch_sso.minimization._problem import Problem

_SAMPLE = 3  # the rows on which a function is tried, before it is trusted with fewer than all
Found = tuple[Tensor, ...]  # each with a row for each problem


class Measure(Protocol):
    """What is made of the function's result, such as a loss and its gradient."""

    def __call__(self, result: Any, x: Tensor) -> Found: ...

    def failed(self, x: Tensor) -> Found:
        """One row of NaN."""

    def differ(self, found: Found, known: Any, root: float) -> Tensor:
        """The rows that are not what the `known` points have, to about this `root` of the rounding."""


class Function:
    """`ids` are the problems' places in `x0`. A function that needs every row gets the finished ones too.

    Points are anything `Rowwise` that has an `x`, and what the `measure` compares with.
    """

    def __init__(self, problem: Problem, precision: UserPrecision, measure: Measure) -> None:
        self._measure = measure
        self._fun, self._all_args, self._precision = problem.fun, problem.args, precision
        self._every_x, self._args = problem.start.clone(), problem.args
        self.ids = torch.arange(len(problem.start), device=problem.start.device)
        self.epsilon = torch.finfo(problem.start.dtype).eps
        self._takes_fewer: bool | None = None
        self._has_worked, self._failures = False, 0
        for index, arg in enumerate(problem.args):
            if _has_rows(arg) and len(arg) != len(self.ids):
                raise ValueError(
                    f"args[{index}] has shape {tuple(arg.shape)}, but x0 has {len(self.ids)} problems. "
                    "Every tensor in args needs a row for each. Let fun close over what they all share."
                )

    def takes_fewer(self, rows: Tensor, points: Any) -> bool:
        """Whether it can do without some rows. The first time, that is tried on a few of these `rows`."""
        if self._takes_fewer is None:
            self._takes_fewer = self._agrees_on(rows[-_SAMPLE:].flip(0), points)
        return self._takes_fewer

    def only(self, rows: Tensor) -> "Function":
        part = copy.copy(self)
        part.ids, part._args = self.ids[rows], _rows_of(self._args, rows)
        return part

    def keep(self, rows: Tensor, points: Any) -> None:
        """The `points` still have the finished problems."""
        takes_fewer = self.takes_fewer(rows, points)
        self._every_x[self.ids] = self._shaped(points.x)
        self.ids = self.ids[rows]
        if takes_fewer:
            self._args = _rows_of(self._args, rows)

    def take_up(self, ids: Tensor) -> None:
        """Go on with these problems instead, which are in order."""
        self.ids, self._args = ids, self._all_args
        if len(ids) < len(self._every_x):
            self._args = _rows_of(self._args, ids)

    def __call__(self, x: Tensor, measure: Measure | None = None) -> Found:
        measure = measure or self._measure
        parts = [
            each or measure.failed(x)
            for each in self._guarded(measure, self._shaped(x), self.ids, self._args)
        ]
        if len(parts) == 1:
            return tuple(each.to(x.dtype) for each in parts[0])
        return tuple(torch.cat([part.to(x.dtype) for part in each]) for each in zip(*parts))

    def _guarded(self, measure: Measure, x: Tensor, ids: Tensor, args: tuple[Any, ...]) -> list[Found | None]:
        """A numerical error is traced to its rows by halving. Each of those gives None."""
        try:
            return [self._on_rows(measure, x, ids, args)]
        except Exception as error:
            self._failures += 1
            is_hopeless = not self._has_worked and self._failures >= min(2 * len(self.ids) - 1, 64)
            if not is_numerical(error) or is_hopeless:
                raise
        if len(x) == 1:
            return [None]
        return [
            part
            for rows in torch.arange(len(x), device=x.device).chunk(2)
            for part in self._guarded(measure, x[rows], ids[rows], _rows_of(self._all_args, ids[rows]))
        ]

    def _on_rows(self, measure: Measure, x: Tensor, ids: Tensor, args: tuple[Any, ...]) -> Found:
        if len(x) == len(self._every_x):
            return self._evaluate(measure, x, args)
        if self._takes_fewer is not False:
            try:
                return self._evaluate(measure, x, args)
            except (RuntimeError, ValueError, IndexError) as error:
                if is_numerical(error):
                    raise
                self._takes_fewer = False
        found = self._evaluate(measure, self._every_x.index_put((ids,), x), self._all_args)
        return tuple(each[ids] for each in found)

    def _agrees_on(self, rows: Tensor, points: Any) -> bool:
        """Whether a few rows alone give what they gave among all."""
        try:
            found = self._evaluate(self._measure, self._shaped(points.x[rows]), _rows_of(self._args, rows))
        except (RuntimeError, ValueError, IndexError):
            return False
        if not self._measure.differ(found, points.only(rows), math.sqrt(self.epsilon)).any():
            return True
        warn(
            "fun gives other losses for a few rows than for all, so it goes on getting every row. Put what "
            "differs by problem into args, random numbers too, and do not average over the problems."
        )
        return False

    def _evaluate(self, measure: Measure, x: Tensor, args: tuple[Any, ...]) -> Found:
        self._precision.restore()
        try:
            with torch.inference_mode(False), torch.enable_grad():
                found = measure(self._fun(x := x.clone().requires_grad_(), *args), x)
        finally:
            self._precision.suspend()
        self._has_worked, self.epsilon = True, max(self.epsilon, torch.finfo(found[0].dtype).eps)
        return found

    def _shaped(self, x: Tensor) -> Tensor:
        return x.to(self._every_x.dtype).view(-1, *self._every_x.shape[1:])


def _has_rows(arg: Any) -> bool:
    return isinstance(arg, Tensor | np.ndarray) and arg.ndim > 0


def _rows_of(args: tuple[Any, ...], rows: Tensor) -> tuple[Any, ...]:
    def cut(arg: Any) -> Any:
        return (
            arg.index_select(0, rows.to(arg.device)) if isinstance(arg, Tensor) else arg[rows.cpu().numpy()]
        )

    with torch.inference_mode(False), torch.no_grad():  # autograd may have to save them
        return tuple(cut(arg) if _has_rows(arg) else arg for arg in args)
