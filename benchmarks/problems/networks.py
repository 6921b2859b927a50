"""Networks of everyday width, from 10,000 to 200,000 parameters. `ASIDE` played no part in tuning."""

import math
from pathlib import Path

import torch
import torch.nn.functional as F
from sklearn import datasets
from torch import Tensor, nn

from problems.suite import Built, Problem, burgers_with, derivative, network


class _Sine(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x.sin()


def helmholtz(data: Path) -> Built:
    """A PINN for Δu + u = f on a square, with the boundary as a penalty."""
    model = network([2, 100, 100, 1], nn.Tanh).double()
    inner, edge = (2 * torch.rand(count, 2, dtype=torch.float64) - 1 for count in (400, 120))
    edge[:30, 0], edge[30:60, 0], edge[60:90, 1], edge[90:, 1] = -1, 1, -1, 1
    source = (1 - 5 * math.pi**2) * torch.sin(math.pi * inner[:, 0]) * torch.sin(2 * math.pi * inner[:, 1])
    inner.requires_grad_()

    def loss() -> Tensor:
        u = model(inner)[:, 0]
        u_x, u_y = derivative(u, inner).unbind(1)
        laplacian = derivative(u_x, inner)[:, 0] + derivative(u_y, inner)[:, 1]
        return (laplacian + u - source).square().mean() + 100 * model(edge).square().mean()

    return list(model.parameters()), loss


def photo(data: Path) -> Built:
    """A neural field with sine activations, fitted to a 48 × 48 colour photograph."""
    image = torch.tensor(datasets.load_sample_image("flower.jpg")[20:404, 128:512]).permute(2, 0, 1) / 255
    colours = F.avg_pool2d(image, 8).flatten(1).T
    points = 10 * torch.cartesian_prod(*[torch.linspace(-1, 1, 48)] * 2)
    model = network([2, 96, 96, 96, 3], _Sine)
    return list(model.parameters()), lambda: F.mse_loss(model(points), colours)


def friedman(data: Path) -> Built:
    """A regression network on 1,500 points of Friedman's first function."""
    x = torch.rand(1500, 10)
    y = 2 * torch.sin(math.pi * x[:, 0] * x[:, 1]) + 4 * (x[:, 2] - 0.5) ** 2 + 2 * x[:, 3] + x[:, 4] - 3
    model = network([10, 256, 256, 1], nn.GELU)
    return list(model.parameters()), lambda: F.mse_loss(model(2 * x - 1)[:, 0], y)


def allen_cahn(data: Path) -> Built:
    """A PINN for the Allen-Cahn equation, periodic in space, with the initial state as a penalty."""
    model = network([3, 80, 80, 80, 1], nn.SiLU)
    points = (torch.rand(500, 2) * torch.tensor([2.0, 0.5]) - torch.tensor([1.0, 0.0])).requires_grad_()
    start = torch.stack([torch.linspace(-1, 1, 100), torch.zeros(100)], 1)

    def u_at(points: Tensor) -> Tensor:
        x, t = points.unbind(1)
        return model(torch.stack([torch.cos(math.pi * x), torch.sin(math.pi * x), 2 * t], 1))[:, 0]

    def loss() -> Tensor:
        u = u_at(points)
        u_x, u_t = derivative(u, points).unbind(1)
        residual = u_t - 0.01 * derivative(u_x, points)[:, 0] + 5 * (u**3 - u)
        return residual.square().mean() + 10 * F.mse_loss(u_at(start), 0.5 * torch.cos(math.pi * start[:, 0]))

    return list(model.parameters()), loss


def operator(data: Path) -> Built:
    """A DeepONet that learns to integrate, from 300 random functions."""
    t, waves = torch.linspace(0, 1, 64)[:, None], math.pi * torch.arange(1, 9)
    weights = torch.randn(300, 8) / torch.arange(1, 9)
    functions, integrals = weights @ torch.cos(t * waves).T, weights @ (torch.sin(t * waves) / waves).T
    branch, trunk = (network([size, 192, 192, 192], nn.Tanh) for size in (64, 1))
    params: list[Tensor] = [*branch.parameters(), *trunk.parameters()]
    return params, lambda: F.mse_loss(branch(functions) @ trunk(4 * t - 2).T / 14, integrals)


def denoiser(data: Path) -> Built:
    """A residual convolutional network that cleans 24 noisy patches of a photograph."""
    image = torch.tensor(datasets.load_sample_image("china.jpg")).float().mean(2) / 255
    patches = F.avg_pool2d(image[None], 2)[0].unfold(0, 14, 14).unfold(1, 14, 14).reshape(-1, 1, 14, 14)
    clean = patches[torch.randperm(len(patches))[:24]]
    noisy = clean + 0.1 * torch.randn_like(clean)
    layers = [nn.Conv2d(a, b, 3, padding=1) for a, b in ((1, 24), (24, 24), (24, 24), (24, 1))]
    model = nn.Sequential(*[part for layer in layers for part in (layer, nn.ELU())][:-1])
    return list(model.parameters()), lambda: F.mse_loss(noisy + model(noisy), clean)


NETWORKS = {
    "burgers-64": Problem(lambda data: burgers_with([2, 64, 64, 64, 64, 1], 600), 1000),
    "helmholtz": Problem(helmholtz, 1000),
    "photo": Problem(photo, 1000),
    "friedman": Problem(friedman, 1000),
}
ASIDE = {
    "allen-cahn": Problem(allen_cahn, 1000),
    "operator": Problem(operator, 1000),
    "denoiser": Problem(denoiser, 1000),
}
