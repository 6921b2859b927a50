"""LQNSSO in an ordinary training loop, beside its rivals, at equal gradients.

All follow the task's warm-up and a cosine, but for the schedule-free one. A rival that has a rate gets the
best of at least five, on the first seed.
"""

import math
import time
from functools import partial
from pathlib import Path
from statistics import geometric_mean, mean
from typing import Any

import torch

from harness import reporting
from harness.memory import LiveTensors
from harness.recorded import Figure, recorded
from harness.store import Store
from peers.loop import (
    LARGER_BATCHES,
    REAL,
    SMALL,
    TUNED,
    UNTUNED,
    Run,
    descend,
    first_guess,
    held_out_loss,
    tuned,
)
from problems.gpt import GPT
from torch_sso_examples.curves import table

_PAGE = "benchmarks-training.md"
_RIVALS = [method for method in (*TUNED, *UNTUNED) if method != "LQNSSO"]
_ASIDE = ("Wide MLP", "GRU", "Text encoder", "Diffusion", "CNN")  # from all tuning of the rule
_FINE_TUNINGS = ["resnet18", "Text encoder", "LoRA"]
_TASKS = {
    "scratch": [task for task in (*SMALL, *REAL) if task not in _FINE_TUNINGS],
    "fine-tuning": _FINE_TUNINGS,
}
_TABLES = (*_TASKS, "speed", "cost")
_TIMED = 0.5  # the length of the runs that are timed


def measured(
    store: Store[Run, float], tasks: list[str], methods: list[str], seeds: int
) -> dict[tuple[str, str], Figure]:
    pairs = [(task, method) for task in tasks for method in methods]
    runs = [Run(*pair) for pair in pairs if pair[1] in UNTUNED]
    runs += tuned(store, [first_guess(*pair) for pair in pairs if pair[1] in TUNED])
    return {run[:2]: Figure(loss, run.lr) for run, loss in mean_losses(store, runs, seeds).items()}


def mean_losses(store: Store[Run, float], runs: list[Run], seeds: int) -> dict[Run, float]:
    store.run(run._replace(seed=seed) for seed in range(seeds) for run in runs)
    return {run: mean(store.results[run._replace(seed=seed)] for seed in range(seeds)) for run in runs}


def results(figures: dict[tuple[str, str], Figure], tasks: list[str]) -> str:
    ours = {task: figures[task, "LQNSSO"].loss for task in tasks}
    rows = [
        [
            task + " (aside)" * (task in _ASIDE),
            f"{loss:.4g}",
            *(figures[task, name].beside(loss) for name in _RIVALS),
        ]
        for task, loss in ours.items()
    ]
    means = [geometric_mean(figures[task, name].ratio(ours[task]) for task in tasks) for name in _RIVALS]
    rows.append(["Geometric mean", "", *(f"**{ratio:.3f}**" for ratio in means)])
    return table(["Task", "LQNSSO", *_RIVALS], rows)


def loop_seconds(run: Run, data: Path) -> float:
    stamps = []

    def timed(*arguments: Any) -> None:
        stamps.append(time.perf_counter())
        descend(*arguments)
        stamps.append(time.perf_counter())

    held_out_loss(run, data, timed)
    return stamps[1] - stamps[0]


def lengths_to(store: Store[Run, float], targets: dict[str, float], seeds: int) -> dict[str, float]:
    """Halves LQNSSO's run until it misses the target, and interpolates on a log scale of the length."""
    lengths: dict[str, float] = {}
    length = 1.0
    while left := [task for task in targets if task not in lengths]:
        pairs = [[Run(task, "LQNSSO", length=n) for n in (length, length / 2)] for task in left]
        losses = mean_losses(store, [run for pair in pairs for run in pair], seeds)
        for task, pair in zip(left, pairs):
            longer, shorter = (losses[run] for run in pair)
            if shorter > targets[task]:
                share = (targets[task] - longer) / (shorter - longer)
                lengths[task] = length / 2**share if shorter > longer else math.inf
        length /= 2
    return lengths


def speeds(store: Store[Run, float], adams: dict[str, Figure], seeds: int, data: Path) -> str:
    lengths = lengths_to(store, {task: adam.loss for task, adam in adams.items()}, seeds)
    torch.set_num_threads(1)
    rows = []
    for task, adam in adams.items():
        run = Run(task, "LQNSSO", length=_TIMED)
        cost = loop_seconds(run, data) / loop_seconds(run._replace(method="AdamW", lr=adam.lr), data)
        rows.append([task, f"{lengths[task]:.2f}", f"{cost:.2f}", f"**{lengths[task] * cost:.2f}**"])
    return table(["LQNSSO over AdamW", "Steps", "Seconds for a step", "Seconds"], rows)


def own_cost(method: str, width: int, layers: int) -> list[str]:
    """Over 40 steps from the 200th on, which hold one of LQNSSO's refreshes."""
    torch.manual_seed(0)
    params = list(GPT(96, 32, width, layers).parameters())
    gradients = [[torch.randn_like(param) for param in params] for _ in range(4)]

    def seconds(optimizer: Any, steps: int) -> float:
        start = time.perf_counter()
        for step in range(steps):
            for param, gradient in zip(params, gradients[step % 4]):
                param.grad = gradient
            optimizer.step()
        return (time.perf_counter() - start) / steps

    optimizer = Run("GPT", method, 1e-3 * (method in TUNED)).optimizer(params)
    with LiveTensors() as live:
        seconds(optimizer, 12)
    # The counter takes the gradients for new tensors.
    copy = sum(param.nbytes for param in params)
    held, peak = (size / copy - len(gradients) for size in (live.current, live.peak))
    seconds(optimizer, 188 if method == "LQNSSO" else 1)
    return [
        f"{width} × {layers}",
        method,
        f"{1e3 * seconds(optimizer, 40):.1f}",
        f"{held:.1f}",
        f"{peak:.1f}",
    ]


def costs() -> str:
    torch.set_num_threads(1)
    rows = [own_cost(method, *size) for size in ((64, 3), (512, 1)) for method in ("LQNSSO", *TUNED)]
    return table(["GPT's width × layers", "Optimizer", "ms for a step", "Copies held", "At the peak"], rows)


def main() -> None:
    parser = reporting.arguments(__doc__, data=True, store=True)
    parser.add_argument(
        "--rivals",
        nargs="*",
        choices=_RIVALS,
        default=_RIVALS,
        help="the others keep their figures in the docs",
    )
    parser.add_argument("--tables", nargs="+", choices=_TABLES, default=_TABLES)
    args, machine = parser.parse_args(), reporting.hardware(1)
    store: Store[Run, float] = Store(partial(held_out_loss, data=args.data_dir), args.store)
    figures = {key: figure for name in _TASKS for key, figure in recorded(_PAGE, name).items()}
    for name in filter(args.tables.__contains__, _TASKS):
        figures |= measured(store, _TASKS[name], ["LQNSSO", *args.rivals], args.seeds)
        caption = f"Test loss, as a mean of {args.seeds} seeds, with LQNSSO's over it in bold. {machine}."
        reporting.publish(args, _PAGE, name, f"{caption}\n\n{results(figures, _TASKS[name])}")
    if "speed" in args.tables:
        figures |= measured(store, list(LARGER_BATCHES), ["AdamW"], args.seeds)
        adams = {task: figure for (task, method), figure in figures.items() if method == "AdamW"}
        text = speeds(store, adams, args.seeds, args.data_dir)
        reporting.publish(args, _PAGE, "speed", f"{machine}.\n\n{text}")
    if "cost" in args.tables:
        reporting.publish(args, _PAGE, "cost", f"{machine}.\n\n{costs()}")


if __name__ == "__main__":
    main()
