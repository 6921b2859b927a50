"""SciPy's robust losses ρ, as a change of the residuals: r becomes r √(ρ(z) / z), for z = |r / f_scale|²."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_sso import _checks

Derivatives = tuple[Tensor, Tensor, Tensor]  # ρ / z, ρ' and ρ''


def _soft_l1(z: Tensor) -> Derivatives:
    root = (1 + z).sqrt()
    return 2 / (root + 1), 1 / root, -0.5 / root**3


def _huber(z: Tensor) -> Derivatives:
    slope = z.clamp_min(1).rsqrt()
    return (2 - slope) * slope, slope, -0.5 * slope**3 * (z > 1)


def _cauchy(z: Tensor) -> Derivatives:
    return z.log1p() / z, 1 / (1 + z), -1 / (1 + z) ** 2


def _arctan(z: Tensor) -> Derivatives:
    return z.atan() / z, 1 / (1 + z**2), -2 * z / (1 + z**2) ** 2


_LOSSES: dict[str, Callable[[Tensor], Derivatives] | None] = {
    "linear": None,
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": _cauchy,
    "arctan": _arctan,
}


class Loss:
    """`parts` is the number of neighbouring entries that make one residual: 2 if they are complex."""

    def __init__(self, name: str, scale: float) -> None:
        _checks.choice("loss", name, tuple(_LOSSES))
        self._rho, self._scale = _LOSSES[name], _checks.number("f_scale", scale, positive=True)
        self.is_robust, self.parts = self._rho is not None, 1

    def residuals(self, plain: Tensor) -> Tensor:
        """Half their sum of squares is the loss."""
        if not self.is_robust:
            return plain
        return (self._grouped(plain) * self._at(plain)[1][0].sqrt()).flatten(1)

    def jacobian(self, residuals: Tensor, plain: Tensor) -> Tensor:
        """That of `residuals`, from the `plain` one."""
        if not self.is_robust:
            return plain
        share, slope, _ = (each[:, None] for each in self._at(residuals)[1])
        across, plain = share.sqrt(), self._grouped(plain)
        if self.parts == 1:
            return (plain * (slope / across)).flatten(2)
        unit = torch.nn.functional.normalize(self._grouped(residuals), dim=-1, eps=1e-30)[:, None]
        return (across * plain + (slope / across - across) * unit * (unit * plain).sum(-1, True)).flatten(2)

    def variance(self, residuals: Tensor, freedom: Tensor) -> Tensor:
        """The factor on (JᵀJ)⁻¹. With ψ as the loss's slope, it is Σψ² / freedom / mean(ψ')², after Huber."""
        if not self.is_robust:
            return residuals.square().sum(1) / freedom
        z, (_, slope, bend) = self._at(residuals)
        stiffness = (slope + 2 * bend * z / self.parts).mean((1, 2)).clamp_min(0)
        return self._scale**2 * (z * slope**2).sum((1, 2)) / freedom / stiffness**2

    def _grouped(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, (-1, self.parts))

    def _at(self, residuals: Tensor) -> tuple[Tensor, Derivatives]:
        assert self._rho is not None
        z = (self._grouped(residuals) / self._scale).square().sum(-1, True)
        return z, self._rho(z.clamp_min(torch.finfo(z.dtype).eps))
