"""ProjectiveGD on real training, beside the unwrapped optimizer, SNOO and Lookahead.

The first seed picks each task's best rate and each rival's settings. A figure is a mean over all the seeds.
"""

import warnings
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

import torch

from harness import reporting
from harness.store import Store
from harness.study import rates_beside
from peers.outer import RIVALS, OuterStep
from problems.real import TASKS
from problems.real.task import LOSS, Score, Setup, score_cell
from torch_sso import ProjectiveGD
from torch_sso_examples.curves import table

_METHODS: dict[Any, Any] = {"alone": lambda inner: inner, "wrapped": ProjectiveGD}


class Run(NamedTuple):
    task: str
    lr: float
    method: str | OuterStep = "alone"
    seed: int = 0


def train(run: Run, data: Path) -> Score:
    warnings.filterwarnings("ignore", "ProjectiveGD has not jumped")  # the grid has rates that are too high
    torch.manual_seed(run.seed)
    return TASKS[run.task].run(Setup(data, run.seed, run.lr, _METHODS.get(run.method, run.method)))


class Comparison:
    def __init__(self, store: Store[Run, Score], seeds: int) -> None:
        self._store, self._seeds = store, seeds

    def best(self, runs: list[Run]) -> Run:
        self._store.run(runs)
        return min(runs, key=lambda run: TASKS[run.task].measure.sign * self._store.results[run].value)

    def tuned(self, task: str) -> Run:
        """Walks in factors of about 3 until the rate has a worse one on each side."""
        run = Run(task, TASKS[task].lr)
        while (best := self.best([run, *(Run(task, lr) for lr in rates_beside(run.lr))])) != run:
            run = best
        return run

    def scores(self, runs: list[Run]) -> list[list[Score]]:
        seeded = [[run._replace(seed=seed) for seed in range(self._seeds)] for run in runs]
        self._store.run(run for line in seeded for run in line)
        return [[self._store.results[run] for run in line] for line in seeded]

    def harm_rows(self, task: str) -> list[list[str]]:
        best, rows = self.tuned(task).lr, []
        for lr in sorted([best, *rates_beside(best)]):
            alone, wrapped = self.scores([Run(task, lr), Run(task, lr, "wrapped")])
            rate = f"**{lr:g}**" if lr == best else f"{lr:g}"
            rows.append(
                [_title(task), rate, score_cell(alone), score_cell(wrapped), _verdict(task, wrapped, alone)]
            )
        return rows

    def rival_row(self, task: str, lr: float) -> list[str]:
        rivals = [self.best([Run(task, lr, step) for step in steps]) for steps in RIVALS.values()]
        cells = list(map(score_cell, self.scores([Run(task, lr), Run(task, lr, "wrapped"), *rivals])))
        named = [f"{cell} [{rival.method}]" for cell, rival in zip(cells[2:], rivals)]
        return [_title(task), f"{lr:g}", *cells[:2], *named]


def _title(task: str) -> str:
    return task + " (aside)" * TASKS[task].is_kept_aside


def _verdict(task: str, ours: list[Score], alone: list[Score]) -> str:
    """Each measure that differs by more than its tolerance, in brackets if the seeds' ranges overlap."""
    words = []
    for measure, values, baselines in zip((TASKS[task].measure, LOSS), zip(*ours), zip(*alone)):
        if values[0] is not None and abs(excess := measure.excess(mean(values), mean(baselines))) > 1:
            word = f"**worse {measure.name}**" if excess > 0 else f"better {measure.name}"
            overlap = max(min(values), min(baselines)) <= min(max(values), max(baselines))
            words.append(f"({word})" if overlap else word)
    return ", ".join(words) or "level"


def main() -> None:
    parser = reporting.arguments(__doc__, data=True, store=True)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, help="only these, with the docs left alone")
    args = parser.parse_args()
    tasks, args.no_write = args.tasks or list(TASKS), args.no_write or bool(args.tasks)
    study = Comparison(Store(partial(train, data=args.data_dir), args.store), args.seeds)
    harm = [row for task in tasks for row in study.harm_rows(task)]
    best = {task: study.tuned(task).lr for task in tasks}
    tuned = [study.rival_row(task, lr) for task, lr in best.items()]
    low = [
        study.rival_row(task, float(f"{lr / 10:.1g}"))
        for task, lr in best.items()
        if TASKS[task].has_one_loss
    ]
    caption = f"Means of {args.seeds} seeds. {reporting.hardware(1)}.\n\n"
    header = ["Task", "Rate", "Alone", "Wrapped"]
    for name, text in {
        "harm": table([*header, "Wrapped is"], harm),
        "rivals": table([*header, *RIVALS], tuned),
        "too-low": table([*header, *RIVALS], low),
    }.items():
        reporting.publish(args, "benchmarks-real.md", name, caption + text)


if __name__ == "__main__":
    main()
