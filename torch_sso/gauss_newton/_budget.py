"""How much memory a step may take, beside the residuals' own graph."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from torch_sso.gauss_newton._parts import Part

_BYTES = 8
_VECTORS = 32  # of the parameters' length: the corrections and their mixing hold most
_MOST_SCRATCH = 2**23  # entries


class Budget(NamedTuple):
    limit: int  # in bytes
    dimension: int

    @property
    def scratch(self) -> int:
        """The entries of a temporary, of which there are at most three."""
        return min(self.limit // _BYTES // 16, _MOST_SCRATCH)

    @property
    def vectors(self) -> int:
        """How many of the parameters' length would fit."""
        return self.limit // _BYTES // self.dimension

    def check(self, count: int, layers: Sequence[Part] = (), columns: int = 0) -> None:
        """For `count` residuals, whose Jacobian has these `layers` and so many written-out `columns`."""
        held = 2 * sum(side.numel() for layer in layers for side in layer) + count * columns
        needed = _BYTES * (
            2 * min(count, self.dimension) ** 2 + held + _VECTORS * self.dimension + 3 * self.scratch
        )
        if needed > self.limit:
            raise torch.OutOfMemoryError(
                f"GaussNewton needs {needed / 2**30:.2g} GiB for {count:,} residuals and {self.dimension:,} "
                f"parameters, and max_memory allows {self.limit / 2**30:.2g}. Nothing has changed. Raise "
                "that, draw fewer points for each step, or use LQNSSO."
            )
