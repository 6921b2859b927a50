"""The user's residuals, as a function of the flat vector."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_sso._closure.randomness import Randomness
from torch_sso._solver.errors import is_numerical
from torch_sso._vector.bound_forms import describe
from torch_sso._vector.flat import FlatView, local
from torch_sso._vector.precision import UserPrecision
from torch_sso.minimization._batch.rows import widened


class ResidualFunction:
    """For one step, all of whose calls get the same random numbers. `shapes` are those of its tensors."""

    def __init__(
        self, residuals: Callable[[], Any], view: FlatView, randomness: Randomness, precision: UserPrecision
    ) -> None:
        self._residuals, self._view, self._randomness, self._precision = (
            residuals,
            view,
            randomness,
            precision,
        )
        self.shapes: list[torch.Size] = []
        self.calls, self.epsilon = 0, view.epsilon
        self.error: Exception | None = None  # the last trial's, if it was a numerical one

    def __call__(self) -> Tensor:
        """At the parameters as they are: one real vector, with its graph."""

        def call() -> Any:
            self.calls += 1
            return self._precision.as_the_user(self._residuals)

        with torch.enable_grad():
            result = self._randomness.call(call, True, False)
            parts = list(result) if isinstance(result, tuple | list) else [result]
            if not all(isinstance(part, Tensor) for part in parts) or not any(
                part.requires_grad and part.numel() for part in parts
            ):
                raise TypeError(
                    "The function must return the residuals as a tensor or a sequence of tensors, "
                    f"with their graph. It returned {', '.join(map(describe, parts)) or 'none'}."
                )
            parts = list(map(local, parts))
            if self.shapes not in ([], shapes := [part.shape for part in parts]):
                raise ValueError(
                    f"The residuals' shapes have changed within a step, from "
                    f"{list(map(tuple, self.shapes))} to {list(map(tuple, shapes))}. Resample between steps, "
                    "and mask with torch.where."
                )
            self.shapes, self.epsilon = (
                shapes,
                max(self.epsilon, *(torch.finfo(part.dtype).eps for part in parts)),
            )
            return torch.cat([part.flatten() for part in parts])

    def write(self, x: Tensor) -> None:
        self._view.write(self._view.split(x.to(self._view.dtype)))

    def trial(self, x: Tensor) -> tuple[Tensor | None, float]:
        """Return the residuals at `x` and their sum of squares, or None and infinity."""
        self.error = None
        if not x.abs().max() < self._view.largest:
            return None, math.inf
        self.write(x)
        try:
            residuals = widened(self().detach())
        except Exception as error:
            if not is_numerical(error):
                raise
            self.error = error
            return None, math.inf
        loss = float(residuals @ residuals)
        return (residuals, loss) if math.isfinite(loss) else (None, math.inf)
