"""Families of small independent problems, for `minimize`. `ASIDE` played no part in tuning."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor


class Batch(NamedTuple):
    """`loss` takes rows of `start` and of `args`. A curve fit's is the sum of its squared `residuals`.

    Both also take `xp`, the module for their arithmetic, so that JAX can run the same formulas.
    """

    start: Tensor
    args: tuple[Tensor, ...]
    loss: Callable[..., Any]
    bounds: tuple[Tensor, Tensor] | None = None
    residuals: Callable[..., Any] | None = None


def _constant(values: Tensor, like: Any, xp: Any) -> Any:
    return values.to(like.dtype) if xp is torch else xp.asarray(values.numpy())


def _fit(model: Callable[..., Any], t: Tensor, truth: Tensor, start: Tensor, bounds: Any = None) -> Batch:
    def residuals(p: Any, seen: Any, xp: Any = torch) -> Any:
        return model(p[:, :, None], _constant(t, p, xp), xp) - seen

    def loss(p: Any, seen: Any, xp: Any = torch) -> Any:
        return (residuals(p, seen, xp) ** 2).sum(1)

    clean = model(truth[:, :, None], t, torch)
    return Batch(
        start.expand_as(truth).clone(), (clean + 0.02 * torch.randn_like(clean),), loss, bounds, residuals
    )


def _between(count: int, low: list[float], high: list[float]) -> Tensor:
    return torch.tensor(low) + (torch.tensor(high) - torch.tensor(low)) * torch.rand(count, len(low))


def decay(count: int) -> Batch:
    """An amplitude and a rate, as for each pixel of a relaxation map."""
    truth, t = _between(count, [0.5, 0.3], [2, 3]), torch.linspace(0, 3, 16)
    return _fit(lambda p, t, xp: p[:, 0] * xp.exp(-p[:, 1] * t), t, truth, torch.ones(2))


def peak(count: int) -> Batch:
    """A bell on a sloping background, within bounds that some fits reach."""

    def model(p: Any, t: Any, xp: Any) -> Any:
        return p[:, 0] * xp.exp(-(((t - p[:, 1]) / p[:, 2]) ** 2) / 2) + p[:, 3] + p[:, 4] * t

    truth = _between(count, [0.5, -0.4, 0.15, -0.05, -0.2], [2, 0.4, 0.5, 0.3, 0.2])
    bounds = torch.tensor([0, -1, 0.05, 0, -1]), torch.tensor([5, 1, 1, 1, 1.0])
    return _fit(model, torch.linspace(-1.5, 1.5, 40), truth, torch.tensor([1, 0, 0.4, 0.1, 0]), bounds)


def ringing(count: int) -> Batch:
    """A damped wave with an offset."""

    def model(p: Any, t: Any, xp: Any) -> Any:
        return p[:, 0] * xp.exp(-p[:, 1] * t) * xp.cos(p[:, 2] * t + p[:, 3]) + p[:, 4]

    truth = _between(count, [0.5, 0.3, 4.5, -0.5, -0.3], [2, 1, 5.5, 0.5, 0.3])
    return _fit(model, torch.linspace(0, 3, 50), truth, torch.tensor([1, 0.6, 5, 0, 0]))


def valley(count: int) -> Batch:
    """Rosenbrock's function of 10 variables, from random starts."""

    def loss(x: Any, xp: Any = torch) -> Any:
        return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(1)

    return Batch(2 * torch.rand(count, 10) - 0.5, (), loss)


def logistic(count: int, size: int = 20) -> Batch:
    """Bootstrap samples of one logistic regression with correlated features."""
    x = torch.randn(100, size) @ (torch.eye(size) + torch.randn(size, size) / size**0.5)
    rows = x * (x @ torch.randn(size) + 3 * torch.randn(100)).sign()[:, None]

    def loss(w: Any, weights: Any, xp: Any = torch) -> Any:
        margins = w @ _constant(rows, w, xp).T
        errors = F.softplus(-margins, threshold=40) if xp is torch else xp.logaddexp(0, -margins)
        return (weights * errors).sum(1) + 0.1 * (w**2).sum(1)

    return Batch(torch.zeros(count, size), (torch.poisson(torch.ones(count, 100)),), loss)


def unmixing(count: int) -> Batch:
    """Non-negative amounts of 30 overlapping spectra, from counts."""
    spectra = (-(((torch.linspace(0, 1, 80) - torch.linspace(0, 1, 30)[:, None]) / 0.04) ** 2)).exp()
    counts = torch.poisson(50 * (torch.rand(count, 30) - 0.6).relu() @ spectra + 1)

    def loss(x: Any, counts: Any, xp: Any = torch) -> Any:
        means = x @ _constant(spectra, x, xp) + 1
        return (means - counts * xp.log(means)).sum(1)

    return Batch(torch.ones(count, 30), (counts,), loss, (torch.zeros(30), torch.full((30,), torch.inf)))


def smoothing(count: int, size: int = 1000) -> Batch:
    """Signals with steps, denoised by a smoothed total variation."""
    noisy = (torch.randn(count, size) * (torch.rand(count, size) < 0.02)).cumsum(1) + 0.3 * torch.randn(
        count, size
    )

    def loss(x: Any, noisy: Any, xp: Any = torch) -> Any:
        return ((x - noisy) ** 2).sum(1) + xp.sqrt((x[:, 1:] - x[:, :-1]) ** 2 + 1e-3).sum(1)

    return Batch(noisy.clone(), (noisy,), loss)


def restarts(count: int) -> Batch:
    """Restarts on one sum of 60 bumps in the unit cube of 6 dimensions, as on an acquisition function."""
    centres, heights = 1.4 * torch.rand(60, 6) - 0.2, torch.randn(60)

    def loss(x: Any, xp: Any = torch) -> Any:
        squares = ((x[:, None] - _constant(centres, x, xp)) ** 2).sum(2)
        return xp.exp(-squares / 0.3) @ _constant(heights, x, xp)

    return Batch(torch.rand(count, 6), (), loss, (torch.zeros(6), torch.ones(6)))


def clusters(count: int) -> Batch:
    """Twelve atoms with Morse's potential, from a shaken lattice."""
    lattice = torch.cartesian_prod(*map(torch.arange, (2.0, 2.0, 3.0)))
    first, second = torch.triu_indices(12, 12, 1).tolist()

    def loss(x: Any, xp: Any = torch) -> Any:
        atoms = x.reshape(len(x), 12, 3)
        gaps = atoms[:, xp.asarray(first)] - atoms[:, xp.asarray(second)]
        pull = xp.exp(3 * (1 - xp.sqrt((gaps**2).sum(2))))
        return (pull * (pull - 2)).sum(1)

    return Batch(lattice.flatten() + 0.1 * torch.randn(count, 36), (), loss)


def steering(count: int, size: int = 200) -> Batch:
    """The limited forces with which a cart follows a path."""
    t = torch.linspace(0, 1, size)
    paths = torch.randn(count, 3) @ torch.stack([t**2, 1 - (6 * t).cos(), (3 * t).sin() * t]) / 10

    def loss(u: Any, paths: Any, xp: Any = torch) -> Any:
        return ((u.cumsum(1).cumsum(1) / size**2 - paths) ** 2).sum(1) + 1e-3 * (u**2).sum(1)

    return Batch(torch.zeros(count, size), (paths,), loss, (-torch.ones(size), torch.ones(size)))


TUNING = {each.__name__: each for each in (decay, peak, valley, logistic, unmixing, smoothing, steering)}
ASIDE = {each.__name__: each for each in (ringing, restarts, clusters)}
FAMILIES: dict[str, Callable[[int], Batch]] = {**TUNING, **ASIDE}


def build(name: str, count: int, dtype: torch.dtype = torch.float64) -> Batch:
    torch.manual_seed(0)
    batch, cast = FAMILIES[name](count), partial(Tensor.to, dtype=dtype)
    return batch._replace(start=cast(batch.start), args=tuple(map(cast, batch.args)))
