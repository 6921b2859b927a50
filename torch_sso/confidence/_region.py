"""What every confidence region shares: reading the data and answering queries in batches."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sso import _checks


def as_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """Finite float64 data from a tensor, an array or nested lists."""
    try:
        tensor = value.detach() if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be numbers in rows of equal length: {error}") from error
    if tensor.is_complex():
        raise ValueError(f"{name} must be real, got {tensor.dtype}")
    tensor = tensor.to(device or _with_float64(tensor.device)).double()
    if not tensor.isfinite().all():
        where = tuple((~tensor.isfinite()).nonzero()[0].tolist())
        raise ValueError(f"{name} must be finite, but the entry at {where} is {tensor[where].item()}")
    return tensor


def _with_float64(device: torch.device) -> torch.device:
    """`device`, or the CPU if it has no float64, as Apple's GPUs have not."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.device("cpu")
    return device


def read_observations(inputs: Any, outputs: Any) -> tuple[Tensor, Tensor]:
    """Inputs of shape (N, n) and outputs of shape (N,)."""
    x = as_tensor("inputs", inputs)
    y = as_tensor("outputs", outputs, x.device)
    if x.dim() not in (1, 2) or not x.numel():
        raise ValueError(f"inputs must have shape (observations, parameters), got {tuple(x.shape)}")
    if y.shape not in ((len(x),), (len(x), 1)):
        raise ValueError(f"outputs must have shape ({len(x)},), one per row of inputs; got {tuple(y.shape)}")
    return x.reshape(len(x), -1), y.reshape(-1)


def read_confidence(confidence: Any) -> float:
    return _checks.number("confidence", confidence, positive=True, below=1)


class Region:
    """A set of parameter vectors that holds the true one with probability `confidence`."""

    confidence: float
    _significance: float
    _batch = 2**16

    def __init__(self, inputs: Tensor) -> None:
        self._parameters, self._device = inputs.shape[1], inputs.device

    def contains(self, points: Any) -> Tensor:
        """Whether each point lies in the region.

        `points` has shape (..., parameters) and the result has shape (...). For one parameter, a number
        or a vector of numbers will do.
        """
        return self.p_value(points) > self._significance

    def p_value(self, points: Any) -> Tensor:
        """The p-value of the hypothesis that each point is the true parameter. Shapes as in `contains`."""
        given = as_tensor("points", points, self._device)
        if self._parameters == 1 and given.shape[-1:] != (1,):
            given = given[..., None]
        if given.shape[-1:] != (self._parameters,):
            raise ValueError(f"points must have shape (..., {self._parameters}), got {tuple(given.shape)}")
        rows = given.reshape(-1, self._parameters)
        values = rows.new_empty(len(rows))
        for part, out in zip(rows.split(self._batch), values.split(self._batch)):
            out.copy_(self._p_values(part))
        return values.view(given.shape[:-1])

    def intervals(self) -> list[tuple[float, float]]:
        """For one parameter, the region as sorted (low, high) pairs. An end may be infinite."""
        if self._parameters != 1:
            raise ValueError(
                f"intervals() needs a model with one parameter, and this has {self._parameters}. "
                "Use contains() on a grid."
            )
        return self._intervals()

    def _p_values(self, points: Tensor) -> Tensor:
        raise NotImplementedError

    def _intervals(self) -> list[tuple[float, float]]:
        raise NotImplementedError
