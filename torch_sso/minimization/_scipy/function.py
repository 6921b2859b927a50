"""A function of NumPy arrays, as the solver's."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sso._solver.objective import BudgetSpent
from torch_sso._vector.matrices import Array
from torch_sso.minimization._problem import Problem
from torch_sso.minimization._scipy.differences import Differences


class NumPyFunction:
    """`calls` counts those of the problem's function, which end at `most` once there is a first gradient.

    A model that computes in float32 often takes and returns float64. So the loss counts as float32 for as
    long as all its values are numbers of that dtype.
    """

    def __init__(
        self, problem: Problem, jac: Callable[..., Any] | None, differences: Differences, most: float
    ) -> None:
        self._problem, self._jac, self._differences, self._most = problem, jac, differences, most
        self.calls = self.gradients = 0
        self._is_float32 = True

    @property
    def unknown_slopes(self) -> Array:
        """The entries for which the gradient has a 0 that nothing has measured."""
        return self._differences.fixed & (self._jac is None)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        at = x.numpy()
        loss = self._loss(at)
        if self._jac:
            gradient = np.array(self._jac(at, *self._problem.args), dtype=float).ravel()
        else:
            gradient = self._differences(self._loss, at, loss, lambda: self._is_float32)
        if gradient.size != at.size:
            raise TypeError(f"The gradient has {gradient.size} entries, but x has {at.size}.")
        self.gradients += 1
        return torch.from_numpy(np.array(loss, "f4" if self._is_float32 else "f8")), torch.from_numpy(
            gradient
        )

    def _loss(self, x: Array) -> float:
        if self.gradients and self.calls >= self._most:
            raise BudgetSpent
        self.calls += 1
        loss = self._problem.fun(x.astype(self._differences.dtype), *self._problem.args)
        if not isinstance(loss, float):
            if np.size(loss := np.asarray(loss)) != 1:
                raise ValueError(f"fun must return a scalar value, got the shape {loss.shape}.")
            loss = loss.item()
        if self._is_float32 and np.isfinite(loss):
            with np.errstate(over="ignore"):
                self._is_float32 = float(np.float32(loss)) == loss
        return float(loss)
