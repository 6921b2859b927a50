"""Convex sets. Calling one returns the Euclidean projection of a tensor, taken as one flat vector."""

import math
from typing import Any, NoReturn

import torch
from torch import Tensor

from torch_sso import _checks


def _constant(name: str, value: Any, finite: bool = True) -> Tensor:
    value = value.cpu() if isinstance(value, Tensor) else value  # its own device may have no float64
    tensor = torch.as_tensor(value, dtype=torch.float64, device="cpu").detach().clone()
    if tensor.isnan().any() or (finite and tensor.isinf().any()):
        raise ValueError(f"{name} must {'be finite' if finite else 'not contain NaN'}")
    return tensor


class ConvexSet:
    def __init__(self, **constants: Tensor) -> None:
        self._constants = constants
        self._converted: dict[tuple[Any, ...], list[Tensor]] = {}

    def __call__(self, x: Tensor) -> Tensor:
        if not x.is_floating_point():
            raise TypeError(f"{type(self).__name__} projects real floating-point tensors, got {x.dtype}")
        key = x.dtype, x.device, x.shape
        if key not in self._converted:
            self._converted[key] = [constant.to(x) for constant in self._fitted(x.shape)]
        return self._project(x.reshape(-1), *self._converted[key]).view(x.shape)

    def _fitted(self, shape: torch.Size) -> list[Tensor]:
        """The constants for variables of this shape, each flat: one number, or one per variable."""
        fitted = []
        for name, constant in self._constants.items():
            if constant.numel() not in (1, shape.numel()):
                if not _broadcasts(constant.shape, shape):
                    raise ValueError(
                        f"{type(self).__name__}'s {name} is for {constant.numel()} variables, and its shape "
                        f"{tuple(constant.shape)} does not broadcast to theirs, {tuple(shape)}. Several "
                        "parameters count as one flat vector."
                    )
                constant = constant.expand(shape)
            fitted.append(constant.flatten())
        return fitted

    def _project(self, x: Tensor, *constants: Tensor) -> Tensor:
        raise NotImplementedError

    def _section(self, free: Tensor, others: Tensor, rounding: float) -> "ConvexSet":
        """The set of the `free` variables, when the rest equal `others` up to a relative `rounding`."""
        raise NotImplementedError

    def _refuse_section(self) -> NoReturn:
        raise ValueError(
            f"No point of the {type(self).__name__} agrees with the frozen parameters, which count towards "
            "it. Change their values, or pass only the trainable parameters to the optimizer."
        )


def _broadcasts(shape: torch.Size, target: torch.Size) -> bool:
    return len(shape) <= len(target) and all(a in (1, b) for a, b in zip(shape[::-1], target[::-1]))


class Ball(ConvexSet):
    """`‖x - center‖ ≤ radius`. The center has an entry per variable, or broadcasts to them.

    Example:
        >>> Ball(1)(torch.tensor([3.0, 4.0]))
        tensor([0.6000, 0.8000])
    """

    def __init__(self, radius: float = 1.0, center: Any = 0.0) -> None:
        self._radius = _checks.number("radius", radius)
        super().__init__(center=_constant("center", center))

    def _project(self, x: Tensor, *constants: Tensor) -> Tensor:
        (center,) = constants
        offset = x - center
        largest = offset.abs().max().clamp_min(torch.finfo(x.dtype).tiny)
        distance = largest * torch.linalg.vector_norm(offset / largest)
        return torch.where(distance > self._radius, center + offset / distance * self._radius, x)

    def _section(self, free: Tensor, others: Tensor, rounding: float) -> ConvexSet:
        center = self._constants["center"].flatten()
        if len(center) not in (1, len(free)):
            return self  # written for the trainable parameters alone
        center = center.expand(len(free))
        square = self._radius**2 - (others - center[~free]).square().sum().item()
        if not square >= -rounding * self._radius**2:
            self._refuse_section()
        return Ball(math.sqrt(max(square, 0)), center[free])


class Box(ConvexSet):
    """`lower ≤ x ≤ upper`.

    A bound has an entry per variable, or broadcasts to them. None, or an infinite entry, leaves a side open.

    Example:
        >>> Box(0, 3.5)(torch.tensor([3.0, 4.0]))
        tensor([3.0000, 3.5000])
    """

    def __init__(self, lower: Any = -math.inf, upper: Any = math.inf) -> None:
        low = _constant("lower", -math.inf if lower is None else lower, False)
        high = _constant("upper", math.inf if upper is None else upper, False)
        if low.numel() == high.numel():
            self._require_room(low.flatten(), high.flatten())
        elif all(1 in (a, b) or a == b for a, b in zip(low.shape[::-1], high.shape[::-1])):
            self._require_room(low, high)
        else:
            raise ValueError(
                f"lower has {low.numel()} entries and upper has {high.numel()}, which do not broadcast"
            )
        super().__init__(lower=low, upper=high)

    @staticmethod
    def _require_room(low: Tensor, high: Tensor) -> None:
        if ((low > high) | low.isposinf() | high.isneginf()).any():
            raise ValueError("The box is empty: no finite number lies between some lower and upper bound.")

    def _fitted(self, shape: torch.Size) -> list[Tensor]:
        bounds = super()._fitted(shape)
        self._require_room(*bounds)
        return bounds

    def _project(self, x: Tensor, *constants: Tensor) -> Tensor:
        return x.clamp(*constants)

    def _section(self, free: Tensor, others: Tensor, rounding: float) -> ConvexSet:
        # The sides are independent, so frozen entries take no room from the others.
        return Box(*(b.flatten()[free] if b.numel() == len(free) else b for b in self._constants.values()))


class AffineSet(ConvexSet):
    """`matrix @ x = target`. Rows may repeat each other, as long as they agree.

    Example:
        >>> AffineSet([[1, 1]], [5])(torch.tensor([3.0, 4.0]))
        tensor([2., 3.])
    """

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

    def _fitted(self, shape: torch.Size) -> list[Tensor]:
        normals, levels = self._constants.values()
        if normals.shape[1] != shape.numel():
            raise ValueError(
                f"{type(self).__name__}'s equation is for {normals.shape[1]} variables, but there are "
                f"{shape.numel()}."
            )
        return [normals, levels]

    def _section(self, free: Tensor, others: Tensor, rounding: float) -> ConvexSet:
        normals, levels = self._constants.values()
        if normals.shape[1] != len(free):
            return self  # written for the trainable parameters alone
        rest = levels - normals[:, ~free] @ others
        left, singular, right = torch.linalg.svd(normals[:, free], full_matrices=False)
        kept = singular > 1e-9  # the normals are orthonormal, so this is relative
        reached = rest @ left[:, kept]
        if not (left[:, kept] @ reached - rest).norm() <= max(rounding, 1e-9) * (
            levels.norm() + others.norm()
        ):
            self._refuse_section()
        return AffineSet(right[kept], reached / singular[kept]) if kept.any() else Box()

    def _project(self, x: Tensor, *constants: Tensor) -> Tensor:
        normals, levels = constants
        for _ in range(2):  # the second pass removes the rounding error of a long first one
            x = x - (normals @ x - levels) @ normals
        return x


class Hyperplane(AffineSet):
    """`normal · x = offset`.

    Example:
        >>> Hyperplane([1, 1], 5)(torch.tensor([3.0, 4.0]))
        tensor([2., 3.])
    """

    def __init__(self, normal: Any, offset: float = 0.0) -> None:
        row = _constant("normal", normal).reshape(1, -1)
        if not row.any():
            raise ValueError("normal must not be zero: the set would be empty, or everything.")
        super().__init__(row, _constant("offset", offset))


class Simplex(ConvexSet):
    """`x ≥ 0` with `Σx = 1`.

    Example:
        >>> Simplex()(torch.tensor([3.0, 4.0]))
        tensor([0., 1.])
    """

    _total = 1.0  # less in a section

    def __init__(self) -> None:
        super().__init__()

    def _project(self, x: Tensor, *constants: Tensor) -> Tensor:
        if not len(x):
            raise ValueError("The simplex over no variables is empty.")
        x = x - x.max()  # changes nothing, but keeps huge entries from swamping the 1
        ranks = torch.arange(1, len(x) + 1, device=x.device)
        threshold = ((x.sort(descending=True).values.cumsum(0) - self._total) / ranks).max()
        return (x - threshold).clamp_min(0)

    def _section(self, free: Tensor, others: Tensor, rounding: float) -> ConvexSet:
        section, left = Simplex(), self._total - others.sum().item()
        if (others < 0).any() or not left >= -rounding:
            self._refuse_section()
        section._total = max(left, 0.0)
        return section
