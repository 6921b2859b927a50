"""Small fits in the units in which people write them, so their parameters differ widely in size."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from problems.bounded import Sides

Model = Callable[[Tensor, Tensor], Tensor]


class Small(NamedTuple):
    """`loss` computes in the dtype of its argument. `hessian` is for one that autograd cannot give."""

    start: Tensor
    loss: Callable[[Tensor], Tensor]
    bounds: Sides | None = None
    hessian: Callable[[Tensor], Tensor] | None = None


def _near(values: list[float], spread: float | list[float]) -> Tensor:
    return torch.tensor(values) * (torch.tensor(spread) * (2 * torch.rand(len(values)) - 1)).exp()


def _curve(model: Model, span: tuple[float, float], truth: list[float], spread: float | list[float]) -> Small:
    """Least squares on 60 points with 1% of noise."""
    t = torch.linspace(*span, 60)
    y = model(torch.tensor(truth), t)
    y += 0.01 * y.std() * torch.randn(60)
    return Small(_near(truth, spread), lambda p: (model(p, t.to(p)) - y.to(p)).square().mean())


def _weibull() -> Small:
    lives = torch.distributions.Weibull(2e5, 1.7).sample((300,))

    def loss(p: Tensor) -> Tensor:
        z = lives.to(p) / p[1]
        return (z ** p[0] - (p[0] / p[1]).log() - (p[0] - 1) * z.log()).mean()

    return Small(_near([1.7, 2e5], 0.7), loss)


def _gamma() -> Small:
    sample = 40 + 2 * torch.randn(200)
    return Small(torch.zeros(2), lambda w: -torch.distributions.Gamma(*w.exp()).log_prob(sample.to(w)).mean())


def _normal() -> Small:
    sample = 3e5 + 40 * torch.randn(100)
    return Small(
        _near([3e5, 4.0], [0.01, 0.5]), lambda p: (((sample.to(p) - p[0]) / p[1].exp()) ** 2 / 2 + p[1]).sum()
    )


def _survey() -> Tensor:
    """A constant, a year, an income, an age and a share."""
    unit = torch.rand(200, 5)
    return unit * torch.tensor([0, 30, 9e4, 60, 0.01]) + torch.tensor([1, 1990, 1e4, 18, 0])


def _regression() -> Small:
    x = _survey()
    y = x @ torch.tensor([-3e3, 2, 1e-3, -1, 5e3]) + 10 * torch.randn(200)
    return Small(torch.zeros(5), lambda w: (x.to(w) @ w - y.to(w)).square().mean())


def _counts() -> Small:
    x = _survey()
    y = torch.poisson((x @ torch.tensor([-40, 0.02, 1e-5, 0.01, 50])).exp())
    return Small(torch.zeros(5), lambda w: F.poisson_nll_loss(x.to(w) @ w, y.to(w)))


def _separable() -> Small:
    x = torch.randn(50, 3)
    labels = (x @ torch.randn(3, 3)).argmax(1)
    return Small(torch.zeros(9), lambda w: F.cross_entropy(x.to(w) @ w.view(3, 3), labels))


def _valley() -> Small:
    """Rosenbrock's function, with each variable in a unit of its own."""
    units = 10 ** (8 * torch.rand(3) - 4)

    def loss(p: Tensor) -> Tensor:
        z = p / units.to(p)
        return 1 + (100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2).sum()

    return Small(units * _near([1.0] * 3, 1.0), loss)


def _bowl() -> Small:
    units, mix = 10 ** (6 * torch.rand(20) - 3), torch.randn(40, 20)
    y = mix.sum(1) + 0.1 * torch.randn(40)
    return Small(units * _near([1.0] * 20, 1.0), lambda p: F.mse_loss(mix.to(p) @ (p / units.to(p)), y.to(p)))


def _line(p: Tensor, t: Tensor) -> Tensor:
    return p[0] * (-(((t - p[1]) / p[2]) ** 2) / 2).exp() + p[3]


def _ringing(p: Tensor, t: Tensor) -> Tensor:
    return p[0] * (-t / p[1]).exp() * (p[2] * t + p[3]).cos()


TUNING: dict[str, Callable[[], Small]] = {
    "Weibull": _weibull,
    "decay": partial(_curve, lambda p, t: p[0] * (-p[1] * t).exp(), (0, 3e3), [1e6, 1e-3], 0.7),
    "spectral line": partial(_curve, _line, (6550, 6576), [1e4, 6563, 2, 300], [0.5, 2e-4, 0.5, 0.5]),
    "enzyme": partial(_curve, lambda p, t: p[0] * t / (p[1] + t), (10, 1e4), [1e-6, 1e3], 1.0),
    "regression": _regression,
    "Gamma": _gamma,
    "separable": _separable,
    "valley": _valley,
}
ASIDE: dict[str, Callable[[], Small]] = {
    "growth": partial(
        _curve,
        lambda p, t: p[0] * (p[1] * (t - p[2])).sigmoid(),
        (1800, 2020),
        [4e8, 0.03, 1950],
        [0.5, 0.5, 0.01],
    ),
    "Arrhenius": partial(_curve, lambda p, t: p[0] * (-p[1] / t).exp(), (300, 600), [1e9, 6e3], [1, 0.1]),
    "ringing": partial(_curve, _ringing, (0, 2e-6), [0.02, 1e-6, 1e7, 0.5], [0.5, 0.5, 0.05, 0.5]),
    "power law": partial(_curve, lambda p, t: p[0] * t ** -p[1] + p[2], (1e6, 1e8), [4e2, 0.3, 1.7], 0.2),
    "normal": _normal,
    "counts": _counts,
    "bowl": _bowl,
}
FITS = {**TUNING, **ASIDE}
