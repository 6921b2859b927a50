"""LQNSSO with default arguments on real training, beside AdamW at its best constant rate."""

import multiprocessing
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from harness import reporting
from harness.memory import resident_peak
from harness.store import Store
from harness.study import rates_beside
from problems.real import ONE_LOSS
from problems.real.task import Losses, Score, Setup, score_cell, with_adam
from torch_sso import LQNSSO
from torch_sso_examples.curves import table

_ADAM, _SGD, _DEFAULT, _BATCHES, _OPTION = "AdamW", "SGD", "LQNSSO", "At equal batches", "`check_every=8`"
_COUNTED_ONCE = "Statistics from first calls only"
_SHORT = ("resnet18", "Text encoder", "LoRA")  # runs of a few hundred calls
_FEW_STEPS = 10  # enough to show plain SGD's memory


class Run(NamedTuple):
    task: str
    method: str
    lr: float = 0.0
    seed: int = 0


def with_lqnsso(model: nn.Module, losses: Losses, steps: int, method: str) -> None:
    warnings.filterwarnings("ignore", ".*for minibatches")
    optimizer, calls = LQNSSO(model.parameters(), check_every=8 if method == _OPTION else 1), 0
    norms = [layer for layer in model.modules() if isinstance(layer, nn.BatchNorm1d | nn.BatchNorm2d)]

    def closure(loss_of: Callable[[], Tensor]) -> Tensor:
        nonlocal calls
        calls += 1
        optimizer.zero_grad()
        loss = loss_of()
        loss.backward()
        for layer in norms if method == _COUNTED_ONCE else ():
            layer.momentum = 0.0
        return loss.detach()

    for loss_of in islice(losses, steps):
        if calls < steps or method == _BATCHES:
            optimizer.step(partial(closure, loss_of))
        for layer in norms:
            layer.momentum = 0.1  # torch's default, which these models have


def loop(setup: Setup, model: nn.Module, losses: Losses, steps: int, method: str) -> None:
    if method == _ADAM:
        with_adam(setup, model, losses, steps, "constant")
    elif method == _SGD:
        with_adam(
            setup._replace(wrap=lambda _: torch.optim.SGD(model.parameters())), model, losses, _FEW_STEPS
        )
    else:
        with_lqnsso(model, losses, steps, method)


def train(run: Run, data: Path, around: Callable[..., None] = loop) -> Score:
    torch.manual_seed(run.seed)
    return ONE_LOSS[run.task].run(Setup(data, run.seed, run.lr, loop=partial(around, method=run.method)))


def cost(run: Run, data: Path) -> tuple[float, float]:
    """The training's seconds, and the process's peak of memory in copies of the parameters."""
    figures: list[float] = []

    def measured(setup: Setup, model: nn.Module, losses: Losses, steps: int, method: str) -> None:
        start = time.perf_counter()
        peak = resident_peak(partial(loop, setup, model, losses, steps, method))
        figures.extend([time.perf_counter() - start, peak / sum(p.nbytes for p in model.parameters())])

    train(run, data, measured)
    return figures[0], figures[1]


def costs(adam: Run, data: Path) -> str:
    """Each run has a fresh process, and the machine to itself."""
    runs = [Run(adam.task, _SGD), adam, *(Run(adam.task, method) for method in (_DEFAULT, _OPTION))]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        (_, least), *figures = pool.map(partial(cost, data=data), runs, 1)
    rows = [
        ["Seconds over AdamW's", *(f"{seconds / figures[0][0]:.1f}" for seconds, _ in figures)],
        ["Peak memory beyond plain SGD's, in copies", *(f"{peak - least:.1f}" for _, peak in figures)],
    ]
    header = [adam.task, *(run.method for run in runs[1:])]
    return f"One run of each. {reporting.hardware()}.\n\n{table(header, rows)}"


def tuned(store: Store[Run, Score], tasks: list[str]) -> list[Run]:
    """On the first seed, walks in factors of about 3 until each rate has a worse one on each side."""
    best = [Run(task, _ADAM, ONE_LOSS[task].lr) for task in tasks]
    while True:
        trials = [[run, *(run._replace(lr=lr) for lr in rates_beside(run.lr))] for run in best]
        store.run(run for runs in trials for run in runs)
        before = best
        best = [
            min(runs, key=lambda r: ONE_LOSS[r.task].measure.sign * store.results[r].value) for runs in trials
        ]
        if best == before:
            return best


def row(store: Store[Run, Score], adam: Run, seeds: int) -> list[str]:
    methods = [_DEFAULT, *[_BATCHES] * (adam.task in _SHORT), _OPTION]
    seeded = {
        run.method: [run._replace(seed=seed) for seed in range(seeds)]
        for run in (adam, *(Run(adam.task, method) for method in methods))
    }
    store.run(run for runs in seeded.values() for run in runs)
    scores = {method: [store.results[run] for run in runs] for method, runs in seeded.items()}
    values = {method: mean(score.value for score in each) for method, each in scores.items()}
    cells: dict[str, Any] = {_BATCHES: ""}
    for method, each in scores.items():
        is_behind = ONE_LOSS[adam.task].measure.excess(values[method], values[_ADAM]) > 1
        cells[method] = f"**{score_cell(each)}**" if is_behind else score_cell(each)
    return [adam.task, f"{adam.lr:g}", *(cells[method] for method in (_ADAM, _DEFAULT, _BATCHES, _OPTION))]


def statistics_row(store: Store[Run, Score], task: str, seeds: int) -> list[str]:
    """Both runs reach the same weights, because training does not read BatchNorm's running statistics."""
    pair = [[Run(task, method, seed=seed) for seed in range(seeds)] for method in (_DEFAULT, _COUNTED_ONCE)]
    store.run(run for runs in pair for run in runs)
    return [task, *(score_cell([store.results[run] for run in runs]) for runs in pair)]


def main() -> None:
    parser = reporting.arguments(__doc__, data=True, store=True)
    parser.add_argument("--tables", nargs="+", choices=("scores", "cost"), default=("scores", "cost"))
    args = parser.parse_args()
    if "cost" in args.tables:
        text = costs(Run("resnet18", _ADAM, ONE_LOSS["resnet18"].lr), args.data_dir)
        reporting.publish(args, "benchmarks-real.md", "lqnsso-cost", text)
    if "scores" in args.tables:
        with reporting.Workers() as workers:
            store: Store[Run, Score] = Store(workers, partial(train, data=args.data_dir), args.store)
            rows = [row(store, adam, args.seeds) for adam in tuned(store, list(ONE_LOSS))]
            counted = [statistics_row(store, task, args.seeds) for task in ("Deep network", "resnet18")]
        text = table(["Task", "AdamW's rate", _ADAM, _DEFAULT, _BATCHES, _OPTION], rows)
        caption = f"Means of {args.seeds} seeds. {reporting.hardware(1)}.\n\n"
        reporting.publish(args, "benchmarks-real.md", "lqnsso", caption + text)
        text = table(["Task", "Statistics from every call", _COUNTED_ONCE], counted)
        reporting.publish(args, "benchmarks-real.md", "batchnorm", text)


if __name__ == "__main__":
    main()
