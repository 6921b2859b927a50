"""Curve fits as residuals: NIST's 27 nonlinear regressions, and simulated families with plateaus."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

Model = Callable[..., Any]  # of the module, NumPy or torch, the predictor, and each unknown


class Curves(NamedTuple):
    """Fits of one model. `starts`, `seen` and `solutions` have a row for each."""

    model: Model
    x: Tensor
    starts: Tensor
    seen: Tensor
    solutions: Tensor

    def residuals(self, unknowns: Tensor, seen: Tensor) -> Tensor:
        return self.model(torch, self.x, *unknowns[..., None].unbind(-2)) - seen

    def loss(self, unknowns: Tensor, seen: Tensor) -> Tensor:
        return self.residuals(unknowns, seen).square().sum(-1)

    @np.errstate(all="ignore")
    def numpy_residuals(self, unknowns: Any, seen: Any) -> Any:
        return self.model(np, self.x.numpy(), *unknowns) - seen

    def are_solved(self, found: Tensor) -> Tensor:
        """Within 1% of the lowest sum of squares, or within rounding of a perfect fit."""
        rounding = 1e-20 * self.seen.square().sum(-1)
        return self.loss(found, self.seen) <= 1.01 * self.loss(self.solutions, self.seen) + rounding


def _saturation(m: Any, x: Any, height: Any, rate: Any) -> Any:
    return height * (1 - m.exp(-rate * x))


def _chwirut(m: Any, x: Any, *b: Any) -> Any:
    return m.exp(-b[0] * x) / (b[1] + b[2] * x)


def _enso(m: Any, x: Any, level: Any, *b: Any) -> Any:
    waves = (12, *b[:2]), b[2:5], b[5:]
    return level + sum(c * m.cos(math.tau * x / p) + s * m.sin(math.tau * x / p) for p, c, s in waves)


def _gauss(m: Any, x: Any, *b: Any) -> Any:
    return b[0] * m.exp(-b[1] * x) + sum(a * m.exp(-(((x - c) / w) ** 2)) for a, c, w in (b[2:5], b[5:]))


def _rational(m: Any, x: Any, *b: Any) -> Any:
    above, below = b[: len(b) // 2 + 1], (1, *b[len(b) // 2 + 1 :])
    return sum(c * x**k for k, c in enumerate(above)) / sum(c * x**k for k, c in enumerate(below))


def _lanczos(m: Any, x: Any, *b: Any) -> Any:
    return sum(height * m.exp(-rate * x) for height, rate in zip(b[::2], b[1::2]))


NIST: dict[str, Model] = {
    "Bennett5": lambda m, x, a, b, c: a * (b + x) ** (-1 / c),
    "DanWood": lambda m, x, a, b: a * x**b,
    "Eckerle4": lambda m, x, a, b, c: a / b * m.exp(-0.5 * ((x - c) / b) ** 2),
    "ENSO": _enso,
    "MGH09": lambda m, x, a, b, c, d: a * (x**2 + b * x) / (x**2 + c * x + d),
    "MGH10": lambda m, x, a, b, c: a * m.exp(b / (x + c)),
    "MGH17": lambda m, x, a, b, c, d, e: a + b * m.exp(-d * x) + c * m.exp(-e * x),
    "Misra1b": lambda m, x, a, b: a * (1 - (1 + b * x / 2) ** -2),
    "Misra1c": lambda m, x, a, b: a * (1 - (1 + 2 * b * x) ** -0.5),
    "Misra1d": lambda m, x, a, b: a * b * x / (1 + b * x),
    "Nelson": lambda m, x, a, b, c: a - b * x[0] * m.exp(-c * x[1]),
    "Rat42": lambda m, x, a, b, c: a / (1 + m.exp(b - c * x)),
    "Rat43": lambda m, x, a, b, c, d: a / (1 + m.exp(b - c * x)) ** (1 / d),
    "Roszman1": lambda m, x, a, b, c, d: a - b * x - m.arctan(c / (x - d)) / math.pi,
    **dict.fromkeys(("BoxBOD", "Misra1a"), _saturation),
    **dict.fromkeys(("Chwirut1", "Chwirut2"), _chwirut),
    **dict.fromkeys(("Gauss1", "Gauss2", "Gauss3"), _gauss),
    **dict.fromkeys(("Hahn1", "Kirby2", "Thurber"), _rational),
    **dict.fromkeys(("Lanczos1", "Lanczos2", "Lanczos3"), _lanczos),
}


def nist(folder: Path, name: str) -> tuple[Curves, Tensor]:
    """The fits from both starts, and the certified standard errors."""
    path = folder / f"{name}.dat"
    table = torch.from_numpy(np.loadtxt(re.findall(r"^\s*b\d+ =(.*)$", path.read_text(), re.MULTILINE))).T
    seen, *predictors = torch.from_numpy(np.loadtxt(path, skiprows=60)).T.contiguous()
    seen, x = seen.log() if name == "Nelson" else seen, torch.stack(predictors).squeeze(0)
    return Curves(NIST[name], x, table[:2].contiguous(), seen.repeat(2, 1), table[2].repeat(2, 1)), table[3]


def _simulated(model: Model, x: Tensor, start: list[float], truths: Tensor, noise: Tensor | float) -> Curves:
    """The solutions are the truths."""
    curves = Curves(
        model, x.double(), torch.tensor(start).double().repeat(len(truths), 1), x, truths.double()
    )
    exact = curves.residuals(curves.solutions, torch.zeros(()))
    return curves._replace(
        seen=exact + (noise if isinstance(noise, Tensor) else noise * torch.randn(exact.shape))
    )


def solved(curves: Curves) -> Curves:
    """With SciPy's solutions, from the truths."""
    solutions = [
        scipy.optimize.least_squares(curves.numpy_residuals, truth, args=(own,), x_scale="jac").x
        for truth, own in zip(curves.solutions.numpy(), curves.seen.numpy())
    ]
    return curves._replace(solutions=torch.from_numpy(np.array(solutions)))


def _between(count: int, *ranges: tuple[float, float]) -> Tensor:
    return torch.stack([torch.empty(count).uniform_(*each) for each in ranges], 1)


def saturation(count: int) -> Curves:
    times, truths = torch.tensor([0.2, 0.4, 0.8, 1.5, 3, 5]), _between(count, (800, 2000), (0.5, 2.5))
    return _simulated(_saturation, times, [500, 1], truths, 20)


def bootstrap(fit: Curves, count: int) -> Curves:
    """From its first start, on resampled residuals."""
    errors = -fit.residuals(fit.solutions[0], fit.seen[0])
    noise = errors[torch.randint(len(errors), (count, len(errors)))]
    return _simulated(fit.model, fit.x, fit.starts[0].tolist(), fit.solutions[0].repeat(count, 1), noise)


def dose_response(count: int) -> Curves:
    def logistic(m: Any, x: Any, bottom: Any, top: Any, middle: Any, hill: Any) -> Any:
        return bottom + (top - bottom) * (1 + m.tanh(hill * (x - middle) * math.log(10) / 2)) / 2

    truths = _between(count, (0, 20), (80, 120), (-8, -5), (0.7, 1.5))
    return _simulated(logistic, torch.linspace(-9, -4, 11), [0, 50, -6, 1], truths, 3)


def decay_time(count: int) -> Curves:
    """Its plateau lies towards 0."""
    truths = _between(count, (2, 5), (0.3, 1), (10, 30))
    return _simulated(
        lambda m, x, a, time, c: a * m.exp(-x / time) + c,
        torch.linspace(0.2, 4, 20),
        [50, 3, 0],
        truths,
        0.05,
    )


def peak(count: int) -> Curves:
    """Its plateau is a peak that has left the data."""
    truths = _between(count, (5, 20), (45, 55), (3, 6), (0, 2))
    return _simulated(
        lambda m, x, a, centre, width, c: a * m.exp(-(((x - centre) / width) ** 2) / 2) + c,
        torch.linspace(0, 100, 60),
        [1, 35, 10, 0],
        truths,
        0.3,
    )
