"""Convex sets. Calling one returns the Euclidean projection of a tensor, taken as one flat vector."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_sso import _checks


def _constant(name: str, value: Any, finite: bool = True) -> Tensor:
    tensor = torch.as_tensor(value, dtype=torch.float64, device="cpu").detach().clone()
    if tensor.isnan().any() or (finite and tensor.isinf().any()):
        raise ValueError(f"{name} must {'be finite' if finite else 'not contain NaN'}")
    return tensor


class _ConvexSet:
    def __init__(self, **constants: Tensor) -> None:
        self._constants = constants
        self._converted: dict[tuple[torch.dtype, torch.device], list[Tensor]] = {}

    def __call__(self, x: Tensor) -> Tensor:
        if not x.is_floating_point():
            raise TypeError(f"{type(self).__name__} projects real floating-point tensors, got {x.dtype}")
        key = x.dtype, x.device
        if key not in self._converted:
            self._converted[key] = [constant.to(x) for constant in self._constants.values()]
        return self._project(x.reshape(-1), *self._converted[key]).view(x.shape)

    def _project(self, x: Tensor, *constants: Tensor) -> Tensor:
        raise NotImplementedError

    def _require_size(self, x: Tensor, size: int, name: str) -> None:
        if size != len(x):
            raise ValueError(
                f"{type(self).__name__}'s {name} is for {size} variables, but there are {len(x)}."
            )


class Ball(_ConvexSet):
    """`‖x - center‖ ≤ radius`."""

    def __init__(self, radius: float = 1.0, center: Any = 0.0) -> None:
        self._radius = _checks.number("radius", radius)
        super().__init__(center=_constant("center", center).flatten())

    def _project(self, x: Tensor, *constants: Tensor) -> Tensor:
        (center,) = constants
        if len(center) != 1:
            self._require_size(x, len(center), "center")
        offset = x - center
        largest = offset.abs().max().clamp_min(torch.finfo(x.dtype).tiny)
        distance = largest * torch.linalg.vector_norm(offset / largest)
        return torch.where(distance > self._radius, center + offset / distance * self._radius, x)


class Box(_ConvexSet):
    """`lower ≤ x ≤ upper`. A bound is a number or has an entry per variable, and may be infinite."""

    def __init__(self, lower: Any = -math.inf, upper: Any = math.inf) -> None:
        low, high = _constant("lower", lower, False).flatten(), _constant("upper", upper, False).flatten()
        if 1 != len(low) != len(high) != 1:
            raise ValueError(f"lower has {len(low)} entries and upper has {len(high)}")
        if ((low > high) | low.isposinf() | high.isneginf()).any():
            raise ValueError("The box is empty: no finite number lies between some lower and upper bound.")
        low, high = torch.broadcast_tensors(low, high)
        super().__init__(lower=low, upper=high)

    def _project(self, x: Tensor, *constants: Tensor) -> Tensor:
        lower, upper = constants
        if len(lower) != 1:
            self._require_size(x, len(lower), "bound")
        return x.clamp(lower, upper)


class AffineSet(_ConvexSet):
    """`matrix @ x = target`. Rows may repeat each other, as long as they agree."""

    def __init__(self, matrix: Any, target: Any) -> None:
        rows, values = torch.atleast_2d(_constant("matrix", matrix)), _constant("target", target).flatten()
        if rows.dim() != 2 or len(rows) != len(values) or not rows.numel():
            raise ValueError(
                f"matrix of shape {tuple(rows.shape)} needs one target per row, got {len(values)}"
            )
        # With rows of unit length, a small equation is not mistaken for a redundant one.
        lengths = torch.linalg.vector_norm(rows, dim=1)
        lengths[lengths == 0] = 1
        rows, values = rows / lengths[:, None], values / lengths
        left, singular, right = torch.linalg.svd(rows, full_matrices=False)
        # Equations given in float32 repeat each other only to its precision.
        narrow = any(getattr(given, "dtype", None) == torch.float32 for given in (matrix, target))
        kept = singular > (1e-6 if narrow else 1e-12) * singular[0]
        levels = (values @ left)[kept] / singular[kept]
        if (rows @ (levels @ right[kept]) - values).norm() > (1e-5 if narrow else 1e-9) * levels.norm():
            raise ValueError("The set is empty: its equations are inconsistent.")
        super().__init__(normals=right[kept], levels=levels)

    def _project(self, x: Tensor, *constants: Tensor) -> Tensor:
        normals, levels = constants
        self._require_size(x, normals.shape[1], "equation")
        for _ in range(2):  # the second pass removes the rounding error of a long first one
            x = x - (normals @ x - levels) @ normals
        return x


class Hyperplane(AffineSet):
    """`normal · x = offset`."""

    def __init__(self, normal: Any, offset: float = 0.0) -> None:
        row = _constant("normal", normal).reshape(1, -1)
        if not row.any():
            raise ValueError("normal must not be zero: the set would be empty, or everything.")
        super().__init__(row, _constant("offset", offset))


class Simplex(_ConvexSet):
    """`x ≥ 0` with `Σx = 1`."""

    def __init__(self) -> None:
        super().__init__()

    def _project(self, x: Tensor, *constants: Tensor) -> Tensor:
        if not len(x):
            raise ValueError("The simplex over no variables is empty.")
        x = x - x.max()  # changes nothing, but keeps huge entries from swamping the 1
        ranks = torch.arange(1, len(x) + 1, device=x.device)
        threshold = ((x.sort(descending=True).values.cumsum(0) - 1) / ranks).max()
        return (x - threshold).clamp_min(0)
