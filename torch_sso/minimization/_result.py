"""What `minimize` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sso._vector.transfer import as_tensor
from torch_sso.report import StopReason, advice_after_run


class InverseHessian:
    """The optimizer's last model of the inverse Hessian. **It is no estimate of the covariance.**

    `model @ v` multiplies a tensor in the shape of `x`, without forming a matrix.
    """

    def __init__(self, times: Callable[[Tensor], Tensor], x: Tensor, batch: tuple[int, ...] = ()) -> None:
        self._times, self._x, self._flat = times, x, (*batch, x.shape[len(batch) :].numel())

    def __matmul__(self, vector: Tensor) -> Tensor:
        x, vector = self._x, as_tensor(vector)
        if vector.shape != x.shape:
            raise ValueError(
                f"The vector must have the shape of x, {tuple(x.shape)}, got {tuple(vector.shape)}."
            )
        return self._times(vector.detach().to(x).reshape(self._flat)).to(x).view(x.shape)

    def to_dense(self) -> Tensor:
        """The n × n matrix for a problem's n entries, in order. Batched, each problem has one."""
        units = torch.eye(self._flat[-1], dtype=self._x.dtype, device=self._x.device)
        return torch.stack([self._times(unit.expand(self._flat)).to(units) for unit in units], -1)


@dataclass(frozen=True)
class Result:
    """The best point of one problem, with its loss and its gradient. In a callback there is no model yet."""

    x: Tensor | Any
    loss: Tensor
    gradient: Tensor | Any
    reason: StopReason
    converged: bool
    iterations: int
    evaluations: int
    _model: InverseHessian | None = field(default=None, repr=False)

    @property
    def inverse_hessian(self) -> InverseHessian:
        return _finished(self._model)

    @property
    def advice(self) -> str:
        """The reason in a sentence, with what to try next."""
        return advice_after_run(self.reason, self.loss.dtype == torch.float64)


@dataclass(frozen=True)
class BatchResult:
    """As `Result`, with one row for each problem. `reason` is a NumPy array of `StopReason`."""

    x: Tensor | Any
    loss: Tensor
    gradient: Tensor | Any
    reason: np.ndarray[Any, Any]
    converged: Tensor
    iterations: Tensor
    evaluations: Tensor
    _model: InverseHessian | None = field(default=None, repr=False)

    @property
    def inverse_hessian(self) -> InverseHessian:
        return _finished(self._model)

    @property
    def advice(self) -> np.ndarray[Any, Any]:
        """For each problem, the reason in a sentence, with what to try next."""
        return np.frompyfunc(advice_after_run, 2, 1)(self.reason, self.loss.dtype == torch.float64)


def _finished(model: InverseHessian | None) -> InverseHessian:
    if model is None:
        raise AttributeError("The inverse Hessian is there once the run has ended.")
    return model
