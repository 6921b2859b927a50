"""Objectives that change between steps although they are not minibatches.

Each builder takes the number of steps, and returns the parameters, a function that is called before each
step and returns that step's loss, and the error to judge the end by.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from problems.suite import derivative, network

Loss = Callable[[], Tensor]
Changing = tuple[list[Tensor], Callable[[int], Loss], Loss]


def path(steps: int, first: float = 0, last: float = -4) -> Changing:
    """Logistic regression along a path of penalties, from 10^first to 10^last."""
    x = torch.randn(300, 40, dtype=torch.float64).cumsum(1) / 4
    y = (x @ torch.randn(40, dtype=torch.float64) + torch.randn(300) > 0).double()
    w, weights = torch.zeros(40, dtype=torch.float64, requires_grad=True), torch.logspace(first, last, steps)

    def loss(step: int) -> Tensor:
        return F.binary_cross_entropy_with_logits(x @ w, y) + weights[step] * (w @ w)

    return [w], lambda step: partial(loss, step), partial(loss, -1)


def lagrangian(steps: int) -> Changing:
    """An augmented Lagrangian for a smooth loss under ten equations, judged by the KKT conditions."""
    rows, normals, targets = (torch.randn(count, 50, dtype=torch.float64) for count in (80, 10, 1))
    x = torch.zeros(50, dtype=torch.float64, requires_grad=True)
    multipliers = torch.zeros(10, dtype=torch.float64)

    def cost() -> Tensor:
        return (1 + (rows @ (x - targets[0])) ** 2).sqrt().sum()

    def penalty_at(step: int) -> float:
        return min(0.1 * 2.0**step, 10.0)

    def begin(step: int) -> Loss:
        if step:
            multipliers.add_(normals @ x.detach(), alpha=penalty_at(step - 1))
        return lambda: cost() + (multipliers + penalty_at(step) / 2 * normals @ x) @ (normals @ x)

    def error() -> Tensor:
        free = torch.eye(50) - torch.linalg.pinv(normals) @ normals
        return (free @ derivative(cost(), x)).norm() + (normals @ x).norm()

    return [x], begin, error


def _poisson() -> tuple[nn.Module, Callable[[Tensor], Tensor], Loss]:
    """A network, its residual in u'' = f at given points, and its error at the ends."""
    model = network([1, 24, 24, 1], nn.Tanh).double()

    def residual(points: Tensor) -> Tensor:
        x = points.double()[:, None].requires_grad_()
        source = -(math.pi**2) * (torch.sin(math.pi * x) + 1.8 * torch.sin(3 * math.pi * x))
        return (derivative(derivative(model(x), x), x) - source).square().mean()

    return model, residual, lambda: model(torch.tensor([[-1.0], [1.0]]).double()).square().mean()


def weighted(steps: int) -> Changing:
    """A PINN whose boundary weight follows the ratio of the two terms' gradients."""
    (model, residual, ends), grid, weight = _poisson(), torch.linspace(-1, 1, 128), torch.ones(())
    params: list[Tensor] = list(model.parameters())

    def begin(step: int) -> Loss:
        inner, outer = (torch.autograd.grad(term, params[2])[0].norm() for term in (residual(grid), ends()))
        weight.lerp_((inner / outer).clamp(0.1, 100).float(), 0.1)
        return lambda: residual(grid) + weight * ends()

    return params, begin, lambda: residual(grid) + ends()


def resampled(steps: int) -> Changing:
    """A PINN with 128 fresh points at every step, judged on a fine grid."""
    model, residual, ends = _poisson()

    def loss(points: Tensor) -> Tensor:
        return residual(points) + ends()

    return (
        list(model.parameters()),
        lambda step: partial(loss, 2 * torch.rand(128) - 1),
        partial(loss, torch.linspace(-1, 1, 2000)),
    )


CHANGING: dict[str, Callable[[int], Changing]] = {
    "falling penalty": path,
    "rising penalty": partial(path, first=-4, last=0),
    "augmented Lagrangian": lagrangian,
    "adaptive PINN weight": weighted,
    "resampled PINN": resampled,
}
