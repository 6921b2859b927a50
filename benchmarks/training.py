"""LQNSSO in an ordinary training loop, beside its rivals, at equal gradients.

All follow the task's warm-up and a cosine, but for the schedule-free one. A rival that has a rate gets the
best of at least five, on the first seed.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import Path
from statistics import geometric_mean, mean
from typing import Any, NamedTuple

import schedulefree
import torch
import torch.nn.functional as F
from pytorch_optimizer import SOAP, Prodigy
from timm.optim import Muon
from torch import Tensor, nn

from harness import reporting
from harness.store import Store
from harness.study import rates_beside
from problems.gpt import GPT
from problems.real import ONE_LOSS
from problems.real.task import Losses, Setup
from problems.tasks import TASKS, Task, batches, rate_factor, score
from torch_sso import LQNSSO

_SCHEDULE_FREE = "Schedule-free"
_TUNED: dict[str, Callable[..., Any]] = {
    "AdamW": partial(torch.optim.AdamW, fused=True),
    "Muon": partial(Muon, weight_decay=0.01),  # timm's, which gives vectors to AdamW
    "SOAP": SOAP,
}
_UNTUNED: dict[str, Callable[..., Any]] = {
    "LQNSSO": LQNSSO,
    "Prodigy": Prodigy,
    _SCHEDULE_FREE: schedulefree.AdamWScheduleFree,
}
_SMALL = {
    **{name: task for name, task in TASKS.items() if name != "Full batch"},
    "GPT": Task(TASKS["Text"].load, partial(GPT, 96, 32, 64, 3), 600, batch=16, warm_up=40, clip=1.0),
}
_REAL = {name: task for name, task in ONE_LOSS.items() if "dropout" not in name}
_ASIDE = ("Wide MLP", "GRU", "Text encoder", "Diffusion", "CNN", "GPT")  # from all tuning of the rule


class Run(NamedTuple):
    task: str
    method: str
    lr: float = 0.0
    seed: int = 0


def descend(run: Run, model: nn.Module, losses: Losses, steps: int, warm_up: int, clip: float | None) -> None:
    params = [param for param in model.parameters() if param.requires_grad]
    optimizer = _TUNED[run.method](params, run.lr) if run.lr else _UNTUNED[run.method](params)
    is_free = run.method == _SCHEDULE_FREE
    factor = rate_factor(warm_up, "constant" if is_free else "cosine", steps)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
    if is_free:
        optimizer.train()
    for loss_of in islice(losses, steps):
        optimizer.zero_grad()
        if not (loss := loss_of()).isfinite():
            break
        loss.backward()
        if clip:
            nn.utils.clip_grad_norm_(params, clip)
        optimizer.step()
        scheduler.step()
    if is_free:
        optimizer.eval()
        with torch.no_grad():  # BatchNorm's statistics have to follow the weights that this puts in place
            for loss_of in islice(losses, 30):
                loss_of()


def held_out_loss(run: Run, data: Path) -> float:
    warnings.simplefilter("ignore")
    torch.manual_seed(run.seed)
    if run.task in _REAL:

        def loop(_: Setup, model: nn.Module, losses: Losses, steps: int) -> None:
            descend(run, model, losses, steps, steps // 15, None)

        result = _REAL[run.task].run(Setup(data, run.seed, run.lr, loop=loop))
        return result.value if result.loss is None else result.loss
    task = _SMALL[run.task]
    splits, model = task.load(data), task.model()

    def loss_of(x: Tensor, y: Tensor) -> Tensor:
        return F.cross_entropy(model(x), y)

    losses = (partial(loss_of, *batch) for batch in batches(splits[0], task.batch, run.seed))
    descend(run, model, losses, task.steps, task.warm_up, task.clip)
    return score(model, splits).test_loss


def tuned(store: Store[Run, float], runs: list[Run]) -> list[Run]:
    """Tries rates in factors of about 3: two on each side of the first, and more until the best is inside."""
    grids = [_widened(_widened({run.lr})) for run in runs]
    while True:
        store.run(run._replace(lr=lr) for run, grid in zip(runs, grids) for lr in sorted(grid))
        best = [
            min((run._replace(lr=lr) for lr in grid), key=store.results.__getitem__)
            for run, grid in zip(runs, grids)
        ]
        wider = [grid | _widened({run.lr}) for run, grid in zip(best, grids)]
        if wider == grids:
            return best
        grids = wider


def _widened(rates: set[float]) -> set[float]:
    return rates | {beside for rate in rates for beside in rates_beside(rate)}


def first_guess(task: str, method: str) -> Run:
    return Run(task, method, _REAL[task].lr if task in _REAL else 0.01)


def results(store: Store[Run, float], tasks: list[str], rivals: list[str], seeds: int) -> str:
    chosen = [Run(task, method) for task in tasks for method in ("LQNSSO", *rivals) if method in _UNTUNED]
    store.run(run._replace(seed=seed) for seed in range(seeds) for run in chosen)
    chosen += tuned(
        store, [first_guess(task, method) for task in tasks for method in rivals if method in _TUNED]
    )
    store.run(run._replace(seed=seed) for seed in range(seeds) for run in chosen)
    runs = {run[:2]: run for run in chosen}
    losses = {
        key: mean(store.results[run._replace(seed=s)] for s in range(seeds)) for key, run in runs.items()
    }
    ratios = {
        key: losses[key[0], "LQNSSO"] / loss if loss < math.inf else math.nan for key, loss in losses.items()
    }

    def cell(*key: Any) -> str:
        return (
            f"{losses[key]:.4g}" + f" at {runs[key].lr:g}" * bool(runs[key].lr) + f" (**{ratios[key]:.2f}**)"
        )

    rows = [
        [
            task + " (aside)" * (task in _ASIDE),
            f"{losses[task, 'LQNSSO']:.4g}",
            *(cell(task, name) for name in rivals),
        ]
        for task in tasks
    ]
    means = [f"**{geometric_mean(ratios[task, name] for task in tasks):.3f}**" for name in rivals]
    return reporting.table(["Task", "LQNSSO", *rivals], [*rows, ["Geometric mean", "", *means]])


def main() -> None:
    parser, rivals = reporting.arguments(__doc__, data=True, store=True), [*_TUNED, *list(_UNTUNED)[1:]]
    parser.add_argument("--rivals", nargs="*", choices=rivals, default=rivals)
    parser.add_argument("--tasks", nargs="+", choices=[*_SMALL, *_REAL], default=[*_SMALL, *_REAL])
    args = parser.parse_args()
    with reporting.Workers() as workers:
        store: Store[Run, float] = Store(workers, partial(held_out_loss, data=args.data_dir), args.store)
        text = results(store, args.tasks, args.rivals, args.seeds)
    caption = (
        f"Test loss, as a mean of {args.seeds} seeds, with LQNSSO's over it in bold. {reporting.hardware(1)}."
    )
    reporting.publish(args, "training.md", "training", f"{caption}\n\n{text}")


if __name__ == "__main__":
    main()
