"""Gradients by finite differences, within bounds."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import approx_fprime

from torch_sso._vector.matrices import Array

_LOST = 1000  # roundings of the loss; a smaller change gives a slope too few digits
Loss = Callable[[Array], float]


class Differences:
    """They are forward ones, as L-BFGS-B's, and central ones after `refine`.

    The user may give an absolute `step` or a `relative` one. The function takes arrays of this `dtype`.
    """

    def __init__(self, low: Array, high: Array, dtype: np.dtype[Any], step: Any, relative: Any) -> None:
        self._low, self._high, self.dtype, self._step, self._relative = low, high, dtype, step, relative
        self.fixed, self._first_size = low == high, 0.0
        self._is_central = self.have_seen_a_change = False

    def refine(self) -> None:
        self._is_central = True

    def __call__(self, function: Loss, x: Array, loss: float, is_float32: Callable[[], bool]) -> Array:
        x, gradient, chosen = x.astype(float), np.zeros(len(x)), ~self.fixed
        if not np.isfinite(loss):
            return gradient + np.nan
        self._first_size = self._first_size or abs(loss)
        fall, is_coarse = min(abs(loss) / (self._first_size or 1), 1), None
        # A round first loss passes for float32, until the calls beside it show otherwise.
        while is_coarse != (is_coarse := is_float32() or self.dtype == np.float32):
            epsilon = float(np.finfo(np.float32 if is_coarse else np.float64).eps)
            # A sum of squares loses rounding errors as its root falls, and then affords shorter steps.
            share = max((epsilon * fall**0.5) ** (1 / 3) * self._is_central, epsilon**0.5)
            steps = self._steps(x, np.maximum(np.abs(x), 1), share)
            if self._is_central and self._step is None:
                # An entry's own size is its scale, unless it is merely near 0.
                own = np.where(x != 0, self._steps(x, np.abs(x), share), steps)
                gradient[chosen], change = self._slopes(function, x, loss, own, chosen)
                chosen = chosen & (own < steps)
                chosen[~self.fixed] &= change <= _LOST * epsilon * abs(loss)
            gradient[chosen], chosen = self._slopes(function, x, loss, steps, chosen)[0], ~self.fixed
        return gradient

    def _steps(self, x: Array, sizes: Array, share: float) -> Array:
        """This `share` of the `sizes` balances the truncation error against rounding."""
        steps = np.abs(share if self._relative is None else self._relative) * sizes
        if self._step is None or self._relative is not None:
            return np.asarray(steps)
        return np.where((x + self._step).astype(self.dtype) == x, steps, np.abs(self._step))

    def _slopes(
        self, function: Loss, x: Array, loss: float, steps: Array, chosen: NDArray[np.bool_]
    ) -> tuple[Array, Array]:
        """Return those of the `chosen` entries, and the largest change of the loss that each rests on."""
        own, steps, low, high = x[chosen], steps[chosen], self._low[chosen], self._high[chosen]
        if not len(own):
            return own, own

        def of_chosen(entries: Array) -> float:
            whole = x.copy()
            whole[chosen] = np.clip(entries, low, high)
            return loss if (entries == own).all() else function(whole)

        def side(offsets: Array) -> tuple[Array, Array]:
            offsets = np.clip(own + offsets, low, high).astype(self.dtype) - own
            return offsets, np.atleast_1d(approx_fprime(own, of_chosen, offsets))

        ahead, near = side(np.where((own + steps > high) & (own - low > high - own), -steps, steps))
        slopes, change = near, np.abs(near * ahead)
        if self._is_central:  # or, with no room behind, one-sided of the same order
            other, far = side(np.where((own - ahead < low) | (own - ahead > high), ahead / 2, -ahead))
            with np.errstate(all="ignore"):
                slopes = np.where(other == ahead, near, (other * near - ahead * far) / (other - ahead))
            change = np.maximum(change, np.abs(far * other))
        self.have_seen_a_change |= bool(change.any())
        return slopes, change
