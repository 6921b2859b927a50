"""Trains four small models with our optimizers and with their rivals, from the same start."""

import argparse
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from sklearn.datasets import load_digits, load_sample_image
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

import pinn
from torch_sso import LQNSSO, GaussNewton, ProjectiveGD
from torch_sso_examples.curves import Curve, draw, fresh_folder, table

IMAGES, LABELS = (torch.tensor(array) for array in load_digits(return_X_y=True))
PIXELS = IMAGES.float() / 16
NOISY = PIXELS + 0.3 * torch.randn(PIXELS.shape, generator=torch.Generator().manual_seed(0))
PHOTO = F.avg_pool2d(torch.tensor(load_sample_image("flower.jpg"))[50:370, 160:480].permute(2, 0, 1) / 255, 8)
GRID = torch.cartesian_prod(*[torch.linspace(-8, 8, 40)] * 2)


def network(*sizes: int, activation: Callable[[], nn.Module] = nn.Tanh) -> nn.Module:
    layers = [layer for a, b in zip(sizes, sizes[1:]) for layer in (nn.Linear(a, b), activation())]
    return nn.Sequential(*layers[:-1])


def photo_loss(model: nn.Module) -> Tensor:
    return F.mse_loss(model(GRID), PHOTO.flatten(1).T)


def digits_loss(model: nn.Module) -> Tensor:
    penalty = sum(param.square().sum() for param in model.parameters())
    return F.cross_entropy(model(PIXELS), LABELS) + 1e-5 * penalty


def noisy_loss(model: nn.Module) -> Tensor:
    return F.cross_entropy(model(NOISY), LABELS)


def noisy_batch(model: nn.Module) -> Tensor:
    rows = torch.randint(len(PIXELS), (256,))
    return F.cross_entropy(model(PIXELS[rows] + 0.3 * torch.randn(256, 64)), LABELS[rows])


class Task(NamedTuple):
    model: Callable[[], nn.Module]
    loss: Callable[[nn.Module], Tensor]
    budget: int  # calls of the loss
    optimizers: dict[str, Callable[..., Any]]  # the last is the one to beat
    batch: Callable[[nn.Module], Tensor] | None = None  # what is trained on, if not `loss` itself


def muon(params: Iterable[Tensor], lr: float) -> list[Optimizer]:
    """It takes only matrices, and leaves the rest to AdamW."""
    params = list(params)
    matrices, rest = ([param for param in params if param.dim() == rank] for rank in (2, 1))
    return [
        torch.optim.Muon(matrices, lr, weight_decay=0.01, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(rest, lr),
    ]


FULL_BATCH: dict[str, Callable[..., Any]] = {
    "LQNSSO": LQNSSO,
    "Adam": partial(torch.optim.Adam, lr=1e-2),
    "LBFGS": partial(torch.optim.LBFGS, line_search_fn="strong_wolfe", tolerance_grad=0, tolerance_change=0),
}
# The rivals' rates are the best of 0.001, 0.003, 0.01, 0.03 and 0.1.
MINIBATCH: dict[str, Callable[..., list[Any]]] = {
    "LQNSSO": lambda params: [LQNSSO(params)],
    "ProjectiveGD(AdamW)": lambda params: [ProjectiveGD(torch.optim.AdamW(params, 0.03))],
    "tuned Muon": partial(muon, lr=0.01),
    "tuned AdamW": lambda params: [torch.optim.AdamW(params, 0.03)],
}
TASKS = {
    "minibatches": Task(
        partial(network, 64, 64, 64, 10, activation=nn.ReLU), noisy_loss, 1000, MINIBATCH, noisy_batch
    ),
    "PINN": Task(pinn.make_model, pinn.physics_loss, 1200, {"GaussNewton": GaussNewton, **FULL_BATCH}),
    "neural field": Task(partial(network, 2, 64, 64, 3), photo_loss, 800, FULL_BATCH),
    "classifier": Task(partial(network, 64, 32, 10), digits_loss, 600, FULL_BATCH),
}
COLOURS = {
    "LQNSSO": "tab:blue",
    "GaussNewton": "tab:cyan",
    "ProjectiveGD(AdamW)": "tab:purple",
    "LBFGS": "tab:orange",
    "Adam": "tab:green",
    "tuned AdamW": "tab:green",
    "tuned Muon": "tab:red",
}
Record = Callable[[Callable[[], Tensor]], None]  # notes a call, given a way to get its loss


def minibatch_steps(task: Task, name: str, model: nn.Module, budget: int, record: Record) -> Iterator[None]:
    """An ordinary training loop, with a cosine schedule."""
    assert task.batch is not None
    optimizers = task.optimizers[name](model.parameters())
    schedulers = [torch.optim.lr_scheduler.CosineAnnealingLR(each, budget) for each in optimizers]
    while True:
        model.zero_grad()
        task.batch(model).backward()
        for each in (*optimizers, *schedulers):
            each.step()
        record(partial(task.loss, model))
        yield


def full_batch_steps(task: Task, name: str, model: nn.Module, budget: int, record: Record) -> Iterator[None]:
    optimizer = task.optimizers[name](model.parameters())

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = task.loss(model)
        loss.backward()
        record(lambda: loss)
        return loss.detach()

    def residuals() -> Tensor:
        found = torch.cat(pinn.residuals(model))
        record(lambda: found.square().sum())
        return found

    while True:
        optimizer.step(residuals if isinstance(optimizer, GaussNewton) else closure)
        yield


def train(title: str, name: str, scale: float, folder: Path) -> Curve:
    task = TASKS[title]
    budget = max(2, round(scale * task.budget))
    torch.manual_seed(0)
    model = task.model()
    log: list[tuple[int, int, float, float]] = []
    step, calls, start = 0, 0, time.perf_counter()

    def record(loss: Callable[[], Tensor]) -> None:
        nonlocal calls, start
        calls, now = calls + 1, time.perf_counter()
        if calls <= budget and (not task.batch or calls in (1, budget) or not calls % 20):
            log.append((step, calls, now - start, loss().item()))
            start += time.perf_counter() - now  # scoring is not part of the training time

    steps = (minibatch_steps if task.batch else full_batch_steps)(task, name, model, budget, record)
    with tqdm(total=budget, desc=f"{title}, {name}", unit="call") as progress:
        while calls < budget:
            step += 1
            next(steps)
            progress.update(min(calls, budget) - progress.n)
    curve, best = Curve(), float("inf")
    with SummaryWriter(str(folder / title.replace(" ", "-") / name)) as writer:
        for step, calls, seconds, loss in log:
            best = min(best, loss)
            curve.add(writer, step, calls, seconds, best)
    return curve


def rows_for(title: str, curves: dict[str, Curve]) -> list[list[str]]:
    peer, rows = list(curves)[-1], []
    target = curves[peer].losses[-1] * (1 + 1e-5)
    for name, curve in curves.items():
        hit = next((index for index, loss in enumerate(curve.losses) if loss <= target), None)
        reached = "not reached" if hit is None else f"{curve.calls[hit]} calls, {curve.seconds[hit]:.2f} s"
        figures = [f"{curve.losses[-1]:.4e}", str(curve.calls[-1]), f"{curve.seconds[-1]:.2f}"]
        rows.append([title, name, *figures, f"{peer}: {reached}"])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=fresh_folder("demo"))
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the budgets of closure calls")
    args = parser.parse_args()
    torch.optim.SGD([torch.zeros(1)])  # the first optimizer pays for torch's lazy imports
    figure, rows = Figure(figsize=(12, 5), layout="constrained"), []
    for (title, task), (top, bottom) in zip(TASKS.items(), figure.subplots(2, len(TASKS)).T):
        curves = {name: train(title, name, args.scale, args.output) for name in task.optimizers}
        rows += rows_for(title, curves)
        for axes, clock in ((top, "calls"), (bottom, "seconds")):
            axes.set_prop_cycle(color=[COLOURS[name] for name in curves])
            draw(axes, curves, clock)
        top.set_title(title)
        top.legend(fontsize="x-small")
    figure.supylabel("lowest loss so far", fontsize="medium")
    figure.savefig(args.output / "convergence.png", dpi=90)
    print(table(["task", "optimizer", "loss", "closure calls", "seconds", "to the final loss of"], rows))
    print("\ntorch's Muon works in bfloat16. Many CPUs only emulate that, which inflates its seconds.")
    print(f"Plot: {args.output / 'convergence.png'}\nCurves: .venv/bin/tensorboard --logdir {args.output}")


if __name__ == "__main__":
    main()
