"""A physics-informed network for u'' = f on [-1, 1], with u = 0 at both ends, trained with LQNSSO."""

import argparse
from math import pi

import torch
from torch import Tensor, nn

from torch_sso import LQNSSO


def make_model() -> nn.Module:
    return nn.Sequential(nn.Linear(1, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 1)).double()


def solution(x: Tensor) -> Tensor:
    return torch.sin(pi * x) + 0.2 * torch.sin(4 * pi * x)


def physics_loss(model: nn.Module) -> Tensor:
    x = torch.linspace(-1, 1, 200, dtype=torch.float64)[:, None].requires_grad_()
    u = model(x)
    (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
    (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
    source = -(pi**2) * (torch.sin(pi * x) + 3.2 * torch.sin(4 * pi * x))
    return (bend - source).square().mean() + 10 * u[[0, -1]].square().mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=60, help="of up to 20 iterations each")
    steps = parser.parse_args().steps
    torch.manual_seed(0)
    model = make_model()
    optimizer = LQNSSO(model.parameters())

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = physics_loss(model)
        loss.backward()
        return loss

    for step in range(steps):
        loss = optimizer.step(closure)
        if step % 10 == 0:
            print(f"step {step:3}  loss {loss.item():.3e}")
    x = torch.linspace(-1, 1, 1001, dtype=torch.float64)[:, None]
    print(f"largest error {(model(x) - solution(x)).abs().max().item():.2e}")


if __name__ == "__main__":
    main()
