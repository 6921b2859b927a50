"""A PINN for u'' = f on [-1, 1], with u = 0 at both ends, by GaussNewton or LQNSSO."""

import argparse
from math import pi
from typing import Any

import torch
from torch import Tensor, nn

from torch_sso import LQNSSO, GaussNewton


def make_model() -> nn.Module:
    return nn.Sequential(nn.Linear(1, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 1)).double()


def solution(x: Tensor) -> Tensor:
    return torch.sin(pi * x) + 0.2 * torch.sin(4 * pi * x)


def residuals(model: nn.Module) -> tuple[Tensor, Tensor]:
    """Their squares add up to the mean square of the equation, plus 10 times that at the ends."""
    x = torch.linspace(-1, 1, 200, dtype=torch.float64)[:, None].requires_grad_()
    u = model(x)
    (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
    (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
    source = -(pi**2) * (torch.sin(pi * x) + 3.2 * torch.sin(4 * pi * x))
    return (bend - source) / len(x) ** 0.5, 5**0.5 * u[[0, -1]]


def physics_loss(model: nn.Module) -> Tensor:
    return torch.cat(residuals(model)).square().sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=60, help="with LQNSSO, of up to 20 iterations each")
    parser.add_argument("--optimizer", choices=["GaussNewton", "LQNSSO"], default="GaussNewton")
    args = parser.parse_args()
    torch.manual_seed(0)
    model = make_model()
    optimizer: Any = (GaussNewton if args.optimizer == "GaussNewton" else LQNSSO)(model.parameters())

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = physics_loss(model)
        loss.backward()
        return loss

    for step in range(args.steps):
        loss = optimizer.step((lambda: residuals(model)) if isinstance(optimizer, GaussNewton) else closure)
        if step % 10 == 0:
            print(f"step {step:3}  loss {loss.item():.3e}")
    x = torch.linspace(-1, 1, 1001, dtype=torch.float64)[:, None]
    print(f"largest error {(model(x) - solution(x)).abs().max().item():.2e}")


if __name__ == "__main__":
    main()
