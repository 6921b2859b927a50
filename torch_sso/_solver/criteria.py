"""What an active bound is, what rounding hides, and what counts as converged.

Each is defined once, for one problem and for a batch. A number is a float, or a tensor with one for each
problem, and a vector may have a leading dimension.
"""

import math
from typing import Any

import torch
from torch import Tensor

Number = Any  # a float or a tensor
FLOAT32_EPSILON = torch.finfo(torch.float32).eps
COARSEST = 2**-8  # the unit roundoff of bfloat16; a margin on top of that would call anything converged
_NEGLIGIBLE, _SLIGHT_GAIN = 1e-6, 1e-3  # of the loss


def active_set(x: Tensor, gradient: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The entries that the gradient presses against a bound. One whose gradient is NaN is not."""
    return (x == torch.where(gradient > 0, low, high)) & (gradient == gradient)


def slight(epsilon: float) -> float:
    """A relative change that stands well out from rounding, and yet is small."""
    return max(math.sqrt(epsilon), 1e-6)


def hidden_gain(size: Number, epsilon: float, noise: Number) -> Number:
    """The largest fall that rounding and `noise` could account for, in a loss of this `size`."""
    return min(16 * epsilon, COARSEST) * size + 4 * noise


def is_within(sizes: Tensor, share: float, limits: Tensor) -> Tensor:
    """Whether every entry is at most this `share` of its limit. Floats reduce faster than booleans."""
    return torch.sub(sizes, limits, alpha=share).amax(-1) <= 0


def have_fallen(slopes: Tensor, steepest: Tensor, epsilon: float) -> Tensor:
    """Whether each slope is negligible beside the `steepest` that its entry has had.

    A slope that is merely small proves nothing, since its entry may be in huge units.
    """
    return is_within(slopes, slight(min(epsilon, FLOAT32_EPSILON)), steepest)


def is_level(slopes: Tensor, sizes: Tensor, size: Number, epsilon: float) -> Tensor:
    """Whether moving each entry by its own size, or by 1, would gain next to nothing on a straight line."""
    reach = torch.linalg.vecdot(slopes, sizes.clamp_min(1))
    return reach <= max(64 * min(epsilon, FLOAT32_EPSILON), _NEGLIGIBLE) * size


def is_slight_gain(gain: Number, size: Number, hidden: Number) -> Any:
    """Whether Newton's step offers a small share of the loss, or the loss is next to 0.

    In a curved valley, rounding x can hide a straight step's gain although the loss has far to fall.
    """
    return (gain <= _SLIGHT_GAIN * size) | (size <= 8 * hidden)


def is_small_fall(before: Number, after: Number, share: float) -> Any:
    """SciPy's `ftol`: whether the loss has changed by at most this `share` of itself, or of 1."""
    fall = abs(before - after)
    return (fall <= share * abs(before)) | (fall <= share * abs(after)) | (fall <= share)
