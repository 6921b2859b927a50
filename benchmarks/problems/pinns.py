"""PINNs whose true solutions are known, for long runs. `ASIDE` played no part in tuning.

Reaction, wave and convection are those of Rathore, Lei, Frangella, Lu and Udell, "Challenges in Training
PINNs: A Loss Landscape Perspective" (2024). Burgers and Allen-Cahn have the coefficients of Raissi,
Perdikaris and Karniadakis, "Physics-informed neural networks" (2019), but for a higher viscosity.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor, nn

from problems.jets import Network, by_autograd, by_chain_rule
from problems.suite import network

Field = Callable[[Tensor], Tensor]  # of points in the shape (count, 2), with x first and t second
BUNDLES, _WIDTH, _INSIDE = 128, 32, 8
_VISCOSITY, _DIFFUSION, _SPEED = 0.02, 1e-3, 40.0


class Equation(NamedTuple):
    """t runs from 0 to 1. The `conditions` are the residuals at the start for x, and on the sides for t."""

    low: float
    high: float
    residual: Callable[[Network, Tensor], Tensor]
    conditions: Callable[[Network, Tensor, Tensor], list[Tensor]]
    solution: Field


def at(x: Tensor | float, t: Tensor | float) -> Tensor:
    like = x if isinstance(x, Tensor) else t
    assert isinstance(like, Tensor)
    return torch.stack([each + torch.zeros_like(like) for each in (x, t)], 1)


def _values(u: Network, *points: Tensor) -> list[Tensor]:
    """In one pass through the network."""
    return list(u(torch.cat(points)).split([len(each) for each in points]))


def _periodic(start: Field) -> Callable[[Network, Tensor, Tensor], list[Tensor]]:
    def conditions(u: Network, x: Tensor, t: Tensor) -> list[Tensor]:
        first, left, right = _values(u, at(x, 0), at(0, t), at(2 * math.pi, t))
        return [first - start(at(x, 0)), left - right]

    return conditions


def _burgers(u: Network, points: Tensor) -> Tensor:
    value, u_x, u_t, u_xx = u.jet(points, 0)
    return u_t + value * u_x - _VISCOSITY * u_xx


def _burgers_conditions(u: Network, x: Tensor, t: Tensor) -> list[Tensor]:
    first, *sides = _values(u, at(x, 0), at(-1, t), at(1, t))
    return [first + torch.sin(math.pi * x), *sides]


def _burgers_solution(points: Tensor) -> Tensor:
    """Cole and Hopf's integral, by the trapezoidal rule."""
    x, t = points[:, :1], points[:, 1:]
    z = torch.linspace(-10, 10, 801, dtype=points.dtype)
    angle = math.pi * (x - (4 * _VISCOSITY * t).sqrt() * z)
    return -(angle.sin() * (-(z**2) - angle.cos() / (2 * math.pi * _VISCOSITY)).softmax(1)).sum(1)


def _helmholtz_solution(points: Tensor) -> Tensor:
    return torch.sin(math.pi * points[:, 0]) * torch.sin(4 * math.pi * points[:, 1])


def _helmholtz(u: Network, points: Tensor) -> Tensor:
    """Δu + u = f, where t stands for y. It is divided by the size of f, to weigh like the boundary."""
    value, _, _, u_xx, u_yy = u.jet(points, 0, 1)
    return (u_xx + u_yy + value) / (17 * math.pi**2 - 1) + _helmholtz_solution(points)


def _allen_cahn(u: Network, points: Tensor) -> Tensor:
    value, _, u_t, u_xx = u.jet(points, 0)
    return u_t - _DIFFUSION * u_xx + 5 * (value**3 - value)


def _allen_cahn_conditions(u: Network, x: Tensor, t: Tensor) -> list[Tensor]:
    first, left, right = _values(u, at(x, 0), at(-1, t), at(1, t))
    return [first - x**2 * torch.cos(math.pi * x), left + 1, right + 1]


def _allen_cahn_solution(points: Tensor) -> Tensor:
    """By collocation at Chebyshev's points, and an implicit solver of high order in time."""
    chebyshev, degree = np.polynomial.chebyshev, 300
    nodes = chebyshev.chebpts2(degree + 1)
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, degree))
    diffusion = _DIFFUSION * chebyshev.chebvander(nodes, degree - 2) @ chebyshev.chebder(to_series, 2)
    diffusion[[0, -1]] = 0  # the ends stay at -1
    times, which = np.unique(points[:, 1].numpy(), return_inverse=True)
    path = solve_ivp(
        lambda _, u: diffusion @ u - 5 * (u**3 - u),
        (0, 1),
        nodes**2 * np.cos(math.pi * nodes),
        "Radau",
        times,
        jac=lambda _, u: diffusion - np.diag(15 * u**2 - 5),
        rtol=1e-10,
        atol=1e-12,
    )
    series = (to_series @ path.y).T[which]
    return torch.from_numpy((chebyshev.chebvander(points[:, 0].numpy(), degree) * series).sum(1))


def _reaction(u: Network, points: Tensor) -> Tensor:
    value, _, u_t = u.jet(points)
    return u_t - 5 * value * (1 - value)


def _reaction_solution(points: Tensor) -> Tensor:
    start = torch.exp(-8 * (points[:, 0] / math.pi - 1) ** 2)
    grown = start * torch.exp(5 * points[:, 1])
    return grown / (grown + 1 - start)


def _wave(u: Network, points: Tensor) -> Tensor:
    *_, u_xx, u_tt = u.jet(points, 0, 1)
    return u_tt - 4 * u_xx


def _wave_conditions(u: Network, x: Tensor, t: Tensor) -> list[Tensor]:
    first, _, u_t = u.jet(at(x, 0))
    return [first - _wave_solution(at(x, 0)), u_t, *_values(u, at(0, t), at(1, t))]


def _wave_solution(points: Tensor) -> Tensor:
    x, t = (math.pi * points).unbind(1)
    return x.sin() * (2 * t).cos() + (5 * x).sin() * (10 * t).cos() / 2


def _convection(u: Network, points: Tensor) -> Tensor:
    _, u_x, u_t = u.jet(points)
    return u_t + _SPEED * u_x


def _convection_solution(points: Tensor) -> Tensor:
    return torch.sin(points[:, 0] - _SPEED * points[:, 1])


TUNING = {
    "Burgers": Equation(-1, 1, _burgers, _burgers_conditions, _burgers_solution),
    "reaction": Equation(0, 2 * math.pi, _reaction, _periodic(_reaction_solution), _reaction_solution),
    "wave": Equation(0, 1, _wave, _wave_conditions, _wave_solution),
    "convection": Equation(
        0, 2 * math.pi, _convection, _periodic(_convection_solution), _convection_solution
    ),
}
ASIDE = {
    "Helmholtz": Equation(
        -1,
        1,
        _helmholtz,
        lambda u, x, t: _values(u, at(x, 0), at(x, 1), at(-1, t), at(1, t)),
        _helmholtz_solution,
    ),
    "Allen-Cahn": Equation(-1, 1, _allen_cahn, _allen_cahn_conditions, _allen_cahn_solution),
}
EQUATIONS = {**TUNING, **ASIDE}


class Units(NamedTuple):
    """What the network's inputs are multiplied by, once centred, and what the residual is divided by."""

    x: float
    t: float
    residual: float


# An input's unit is half the shortest wavelength along it. The residual's is that of its derivative in time.
NATURAL = {
    "reaction": Units(1 / math.pi, 5 / math.pi, 5 / math.pi),
    "wave": Units(5, 10, 100),
    "convection": Units(1 / math.pi, _SPEED / math.pi, _SPEED / math.pi),
}


class Pinn(nn.Module):
    """A tanh network and its `points`, in bundles: so many inside, and then an x and a t for the conditions.

    Called on bundles it gives their residuals, whose squares add up, on average, to the usual loss: the sum
    of each kind's mean square.
    """

    def __init__(
        self,
        name: str,
        dtype: torch.dtype,
        units: Units | None = None,
        bundles: int = BUNDLES,
        is_timed: bool = False,
    ) -> None:
        super().__init__()
        self.name, self.equation, self._dtype, self._units = name, EQUATIONS[name], dtype, units
        self.net = network([2, _WIDTH, _WIDTH, _WIDTH, 1], nn.Tanh)
        for layer in self.net[::2]:
            assert isinstance(layer, nn.Linear)
            nn.init.xavier_normal_(layer.weight)
            nn.init.zeros_(layer.bias)
        self.net.to(dtype)
        centre = self._placed(torch.full((2,), 0.5, dtype=dtype)) * bool(units)
        scales = centre.new_tensor(units[:2] if units else (1, 1))
        self.field = Network(self.net, centre, scales, by_autograd if is_timed else by_chain_rule)
        self._bundles = bundles
        self.points = self.draw()

    def draw(self) -> Tensor:
        """Bundles with new points inside."""
        count = self._bundles
        inside = torch.quasirandom.SobolEngine(2, scramble=True).draw(count * _INSIDE, dtype=self._dtype)
        edges = torch.linspace(0, 1, count, dtype=self._dtype)[:, None, None].expand(-1, 1, 2)
        return self._placed(torch.cat([inside.view(count, _INSIDE, 2), edges], 1))

    def forward(self, bundles: Tensor) -> Tensor:
        inside = self.equation.residual(self.field, bundles[:, :-1].flatten(0, 1)).view(len(bundles), -1)
        conditions = self.equation.conditions(self.field, *bundles[:, -1].unbind(1))
        unit = math.sqrt(_INSIDE) * (self._units.residual if self._units else 1)
        return torch.cat([inside / unit, torch.stack(conditions, 1)], 1)

    def residuals(self) -> Tensor:
        """Their squares add up to the loss."""
        return self(self.points) / math.sqrt(self._bundles)

    def loss(self, bundles: Tensor | None = None) -> Tensor:
        return self(self.points if bundles is None else bundles).square().sum() / self._bundles

    @torch.no_grad()
    def error(self) -> float:
        """The relative L2 error on a grid."""
        grid, truth = _truth(self.name)
        return float((self.field(grid.to(self._dtype)) - truth).norm() / truth.norm())

    def _placed(self, unit: Tensor) -> Tensor:
        low, high = self.equation[:2]
        return unit * unit.new_tensor([high - low, 1]) + unit.new_tensor([low, 0])


@cache
def _truth(name: str) -> tuple[Tensor, Tensor]:
    low, high, *_, solution = EQUATIONS[name]
    grid = torch.cartesian_prod(
        *(torch.linspace(*side, dtype=torch.float64) for side in ((low, high, 257), (0, 1, 101)))
    )
    return grid, solution(grid)
