"""Problems kept out of tuning. A change to the defaults has to hold up on these too."""

from pathlib import Path

import torch
import torch.nn.functional as F
from sklearn import datasets
from torch import Tensor, nn

from problems.suite import Built, Problem, derivative, network, penalty


def diabetes(data: Path) -> Built:
    """A regression network on scikit-learn's diabetes data."""
    x, y = (torch.tensor(a).float() for a in datasets.load_diabetes(return_X_y=True))
    x, y = x / x.std(0), (y - y.mean()) / y.std()
    model = network([10, 32, 32, 1], nn.SiLU)
    params: list[Tensor] = list(model.parameters())
    return params, lambda: F.mse_loss(model(x)[:, 0], y) + 1e-3 * penalty(params)


def convnet(data: Path) -> Built:
    """A convolutional classifier on 600 of scikit-learn's digits."""
    x, y = (torch.tensor(a[:600]) for a in datasets.load_digits(return_X_y=True))
    x = x.float().view(-1, 1, 8, 8) / 16
    model = nn.Sequential(nn.Conv2d(1, 8, 3), nn.GELU(), nn.AvgPool2d(2), nn.Flatten(), nn.Linear(72, 10))
    params: list[Tensor] = list(model.parameters())
    return params, lambda: F.cross_entropy(model(x), y) + 1e-4 * penalty(params)


def spring(data: Path) -> Built:
    """A PINN for a damped oscillator."""
    model = network([1, 32, 32, 1], nn.Tanh)
    t = torch.linspace(0, 1, 200)[:, None].requires_grad_()

    def loss() -> Tensor:
        u = 1 + t**2 * model(4 * t - 2) * 10
        speed = derivative(u, t)
        return ((derivative(speed, t) + 4 * speed + 200 * u) / 200).square().mean()

    return list(model.parameters()), loss


def cluster(data: Path) -> Built:
    """The Lennard-Jones energy of 64 atoms, from a jittered lattice."""
    axis = torch.arange(4, dtype=torch.float64)
    x = (1.2 * torch.cartesian_prod(axis, axis, axis) + 0.05 * torch.randn(64, 3)).requires_grad_()

    def loss() -> Tensor:
        attraction = torch.pdist(x) ** -6
        return 4 * (attraction**2 - attraction).sum()

    return [x], loss


def counts(data: Path) -> Built:
    """Poisson regression on 300 correlated features of unequal scale."""
    x = torch.randn(2000, 300, dtype=torch.float64).cumsum(1) * torch.rand(300).square() / 10
    y = torch.poisson((x @ torch.randn(300, dtype=torch.float64) / 10).clamp(max=4).exp())
    w = torch.zeros(300, dtype=torch.float64, requires_grad=True)
    return [w], lambda: F.poisson_nll_loss(x @ w, y) + 1e-5 * w @ w


FURTHER = {
    "diabetes": Problem(diabetes, 500),
    "convnet": Problem(convnet, 400),
    "spring": Problem(spring, 800),
    "cluster": Problem(cluster, 300),
    "counts": Problem(counts, 400),
}
