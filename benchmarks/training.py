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
from harness.store import Store
from peers.loop import REAL, SMALL, TUNED, UNTUNED, Run, descend, first_guess, held_out_loss, tuned
from problems.gpt import GPT
from torch_sso_examples.curves import table

_ASIDE = ("Wide MLP", "GRU", "Text encoder", "Diffusion", "CNN")  # from all tuning of the rule
_FINE_TUNINGS = ["resnet18", "Text encoder", "LoRA"]
_TASKS = {
    "scratch": [task for task in (*SMALL, *REAL) if task not in _FINE_TUNINGS],
    "fine-tuning": _FINE_TUNINGS,
}
_TABLES = (*_TASKS, "speed", "cost")
_SHORT = 0.5  # the length of LQNSSO's second run


def results(store: Store[Run, float], tasks: list[str], rivals: list[str], seeds: int) -> str:
    chosen = [Run(task, method) for task in tasks for method in ("LQNSSO", *rivals) if method in UNTUNED]
    store.run(run._replace(seed=seed) for seed in range(seeds) for run in chosen)
    chosen += tuned(
        store, [first_guess(task, method) for task in tasks for method in rivals if method in TUNED]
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
    return table(["Task", "LQNSSO", *rivals], [*rows, ["Geometric mean", "", *means]])


def loop_seconds(run: Run, data: Path) -> float:
    stamps = []

    def timed(*arguments: Any) -> None:
        stamps.append(time.perf_counter())
        descend(*arguments)
        stamps.append(time.perf_counter())

    held_out_loss(run, data, timed)
    return stamps[1] - stamps[0]


def speeds(store: Store[Run, float], tasks: list[str], seeds: int, data: Path) -> str:
    """The length at which LQNSSO has AdamW's loss, on the line through two runs over a log scale."""
    lines = [
        (adam, Run(adam.task, "LQNSSO"), Run(adam.task, "LQNSSO", length=_SHORT))
        for adam in tuned(store, [first_guess(task, "AdamW") for task in tasks])
    ]
    store.run(run._replace(seed=seed) for line in lines for run in line for seed in range(seeds))
    torch.set_num_threads(1)
    rows = []
    for line in lines:
        target, whole, short = (mean(store.results[r._replace(seed=s)] for s in range(seeds)) for r in line)
        length = _SHORT ** ((target - whole) / (short - whole)) if short > whole else _SHORT
        ours, adams = (loop_seconds(run._replace(length=_SHORT), data) for run in line[1::-1])
        rows.append(
            [line[0].task, f"{length:.2f}", f"{ours / adams:.2f}", f"**{length * ours / adams:.2f}**"]
        )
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
    parser, rivals = reporting.arguments(__doc__, data=True, store=True), [*TUNED, *list(UNTUNED)[1:]]
    parser.add_argument("--rivals", nargs="*", choices=rivals, default=rivals)
    parser.add_argument("--tables", nargs="+", choices=_TABLES, default=_TABLES)
    args, machine = parser.parse_args(), reporting.hardware(1)
    store: Store[Run, float] = Store(partial(held_out_loss, data=args.data_dir), args.store)
    for name in filter(args.tables.__contains__, _TASKS):
        caption = f"Test loss, as a mean of {args.seeds} seeds, with LQNSSO's over it in bold. {machine}."
        text = results(store, _TASKS[name], args.rivals, args.seeds)
        reporting.publish(args, "benchmarks-training.md", name, f"{caption}\n\n{text}")
    if "speed" in args.tables:
        text = speeds(store, [task for tasks in _TASKS.values() for task in tasks], args.seeds, args.data_dir)
        reporting.publish(args, "benchmarks-training.md", "speed", f"{machine}.\n\n{text}")
    if "cost" in args.tables:
        reporting.publish(args, "benchmarks-training.md", "cost", f"{machine}.\n\n{costs()}")


if __name__ == "__main__":
    main()
