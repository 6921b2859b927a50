"""The user's function on the rows of the unfinished problems."""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sso._solver.errors import is_numerical
from torch_sso._vector.precision import UserPrecision
from torch_sso._warn import warn
from torch_sso.minimization._batch.points import Points
from torch_sso.minimization._batch.rows import norm
from torch_sso.minimization._problem import Problem, differentiate

_SAMPLE = 3  # the rows on which a function is tried, before it is trusted with fewer than all


class Function:
    """`ids` are the problems' places in `x0`. A function that needs every row gets the finished ones too."""

    def __init__(self, problem: Problem, precision: UserPrecision) -> None:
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

    def takes_fewer(self, rows: Tensor, points: Points) -> bool:
        """Whether it can do without some rows. The first time, that is tried on a few of these `rows`."""
        if self._takes_fewer is None:
            self._takes_fewer = self._agrees_on(rows[-_SAMPLE:].flip(0), points)
        return self._takes_fewer

    def only(self, rows: Tensor) -> "Function":
        part = copy.copy(self)
        part.ids, part._args = self.ids[rows], _rows_of(self._args, rows)
        return part

    def keep(self, rows: Tensor, points: Points) -> None:
        """The `points` still have the finished problems."""
        takes_fewer = self.takes_fewer(rows, points)
        self._every_x[self.ids] = self._shaped(points.x)
        self.ids = self.ids[rows]
        if takes_fewer:
            self._args = _rows_of(self._args, rows)

    def take_up(self, ids: Tensor) -> None:
        """Go on with these problems instead."""
        self.ids, self._args = ids, _rows_of(self._all_args, ids)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        loss, gradient = self._guarded(self._shaped(x), self.ids, self._args)
        return loss.to(x.dtype), gradient.reshape(x.shape).to(x.dtype)

    def _guarded(self, x: Tensor, ids: Tensor, args: tuple[Any, ...]) -> tuple[Tensor, Tensor]:
        """A numerical error is traced to its rows by halving, and makes their losses NaN."""
        try:
            return self._on_rows(x, ids, args)
        except Exception as error:
            self._failures += 1
            is_hopeless = not self._has_worked and self._failures >= min(2 * len(self.ids) - 1, 64)
            if not is_numerical(error) or is_hopeless:
                raise
        if len(x) == 1:
            return x.new_full((1,), math.nan), torch.full_like(x, math.nan)
        halves = torch.arange(len(x), device=x.device).chunk(2)
        losses, gradients = zip(
            *(self._guarded(x[rows], ids[rows], _rows_of(self._all_args, ids[rows])) for rows in halves)
        )
        return torch.cat(losses), torch.cat(gradients)

    def _on_rows(self, x: Tensor, ids: Tensor, args: tuple[Any, ...]) -> tuple[Tensor, Tensor]:
        if len(x) == len(self._every_x):
            return self._evaluate(x, args)
        if self._takes_fewer is not False:
            try:
                return self._evaluate(x, args)
            except (RuntimeError, ValueError, IndexError) as error:
                if is_numerical(error):
                    raise
                self._takes_fewer = False
        loss, gradient = self._evaluate(self._every_x.index_put((ids,), x), self._all_args)
        return loss[ids], gradient[ids]

    def _agrees_on(self, rows: Tensor, points: Points) -> bool:
        """Whether a few rows alone give what they gave among all."""
        try:
            loss, gradient = self._evaluate(self._shaped(points.x[rows]), _rows_of(self._args, rows))
        except (RuntimeError, ValueError, IndexError):
            return False
        known, root = points.only(rows), math.sqrt(self.epsilon)
        size, first = known.loss.abs(), known.first_loss.abs()
        error = norm((gradient.reshape(known.x.shape) - known.gradient).nan_to_num())
        differs = (loss - known.loss).abs() > root * (size + root * first)
        differs |= error > norm(known.gradient) / 10 + root * (size + first)
        if not differs.any():
            return True
        warn(
            "fun gives other losses for a few rows than for all, so it goes on getting every row. Put what "
            "differs by problem into args, random numbers too, and do not average over the problems."
        )
        return False

    def _evaluate(self, x: Tensor, args: tuple[Any, ...]) -> tuple[Tensor, Tensor]:
        wanted = f"With batched=True it must return one real loss for each row, in the shape ({len(x)},)."
        self._precision.restore()
        try:
            with torch.inference_mode(False), torch.enable_grad():
                loss = self._fun(x := x.clone().requires_grad_(), *args)
                fits = isinstance(loss, Tensor) and loss.numel() == len(x)
                gradient = differentiate(loss, x, fits, wanted)
        finally:
            self._precision.suspend()
        self._has_worked, self.epsilon = True, max(self.epsilon, torch.finfo(loss.dtype).eps)
        return loss.detach().reshape(-1), gradient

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
