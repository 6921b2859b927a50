"""Trains three small models with LQNSSO, torch's LBFGS and Adam, from the same start."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

import pinn
from torch_sso import LQNSSO
from torch_sso_examples.curves import Curve, draw, fresh_folder, table

IMAGES, LABELS = (torch.tensor(array) for array in load_digits(return_X_y=True))
PIXELS = IMAGES / 16


def digits_loss(model: nn.Module) -> Tensor:
    penalty = sum(param.square().sum() for param in model.parameters())
    return F.cross_entropy(model(PIXELS), LABELS) + 1e-5 * penalty


def small_network() -> nn.Module:
    return nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 10)).double()


# The model, its loss, and the budget of closure calls.
TASKS: dict[str, tuple[Callable[[], nn.Module], Callable[[nn.Module], Tensor], int]] = {
    "logistic regression": (lambda: nn.Linear(64, 10).double(), digits_loss, 300),
    "small network": (small_network, digits_loss, 800),
    "PINN": (pinn.make_model, pinn.physics_loss, 2000),
}
OPTIMIZERS: dict[str, Callable[..., Any]] = {
    "LQNSSO": LQNSSO,
    "LBFGS": partial(torch.optim.LBFGS, line_search_fn="strong_wolfe", tolerance_grad=0, tolerance_change=0),
    "Adam": partial(torch.optim.Adam, lr=1e-2),
}


def train(task: str, name: str, scale: float, folder: Path) -> Curve:
    make_model, loss_of, budget = TASKS[task]
    budget = max(2, round(scale * budget))
    torch.manual_seed(0)
    model = make_model()
    optimizer = OPTIMIZERS[name](model.parameters())
    log: list[tuple[int, float, float]] = []
    step, start = 0, time.perf_counter()

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = loss_of(model)
        loss.backward()
        log.append((step, time.perf_counter() - start, loss.item()))
        return loss.detach()

    with tqdm(total=budget, desc=f"{task}, {name}", unit="call") as progress:
        while len(log) < budget:
            step += 1
            optimizer.step(closure)
            progress.update(min(len(log), budget) - progress.n)
    curve, best = Curve(), float("inf")
    with SummaryWriter(str(folder / task.replace(" ", "-") / name)) as writer:
        for calls, (step, seconds, loss) in enumerate(log[:budget], 1):
            best = min(best, loss)
            curve.add(writer, step, calls, seconds, best)
    return curve


def rows_for(task: str, curves: dict[str, Curve]) -> list[list[str]]:
    target, rows = curves["LBFGS"].losses[-1] * (1 + 1e-5), []
    for name, curve in curves.items():
        hit = next((index for index, loss in enumerate(curve.losses) if loss <= target), None)
        reached = "not reached" if hit is None else f"{curve.calls[hit]} calls, {curve.seconds[hit]:.2f} s"
        rows.append(
            [task, name, f"{curve.losses[-1]:.4e}", str(curve.calls[-1]), f"{curve.seconds[-1]:.2f}", reached]
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=fresh_folder("demo"))
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the budgets of closure calls")
    args = parser.parse_args()
    torch.optim.SGD([torch.zeros(1)])  # the first optimizer pays for torch's lazy imports
    figure, rows = Figure(figsize=(11, 5.5), layout="constrained"), []
    for task, (top, bottom) in zip(TASKS, figure.subplots(2, len(TASKS)).T):
        curves = {name: train(task, name, args.scale, args.output) for name in OPTIMIZERS}
        rows += rows_for(task, curves)
        draw(top, curves, "calls")
        draw(bottom, curves, "seconds")
        top.set(title=task, ylabel="lowest loss")
        top.legend()
    figure.savefig(args.output / "convergence.png", dpi=90)
    print(table(["task", "optimizer", "loss", "closure calls", "seconds", "to LBFGS's final loss"], rows))
    print(f"\nPlot: {args.output / 'convergence.png'}\nCurves: .venv/bin/tensorboard --logdir {args.output}")


if __name__ == "__main__":
    main()
