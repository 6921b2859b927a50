"""LQNSSO with default arguments in a minibatch loop, beside tuned Adam, at equal closure calls."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from harness import reporting
from problems.changing import Loss, resampled
from problems.tasks import TASKS, batches, rate_factor, score
from torch_sso import LQNSSO
from torch_sso_examples.curves import table


class Case(NamedTuple):
    task: str
    batch: int
    calls: int


class Job(NamedTuple):
    case: Case
    method: str  # "Adam", or a key of `_OPTIONS`
    schedule: str = "constant"
    lr: float = 1.0
    seed: int = 0


_PINN = Case("PINN", 128, 2000)
_CASES = [
    Case("GRU", 64, 1000),
    Case("Embeddings", 128, 1500),
    Case("MLP", 128, 3000),
    Case("MLP", 2048, 1000),
    Case("CNN", 128, 1200),
    Case("CNN", 2048, 120),
    Case("Text", 16, 1500),
]
_OPTIONS: dict[str, dict[str, Any]] = {
    "LQNSSO": {},
    "LQNSSO, `minibatch=True`": {"minibatch": True},
}
_SCHEDULES = {"constant": 0.005, "cosine": 0.01}  # and where the search for Adam's best rate starts


def problem(job: Job, data: Path) -> tuple[list[Tensor], Iterator[Loss], Callable[[], float]]:
    """The parameters, each step's loss, and the error at the end."""
    torch.manual_seed(job.seed)
    if job.case == _PINN:
        params, begin, error = resampled(1)
        return params, map(begin, count()), lambda: error().item()
    task = TASKS[job.case.task]
    splits, model = task.load(data), task.model()

    def loss(x: Tensor, y: Tensor) -> Tensor:
        return F.cross_entropy(model(x), y)

    losses = (partial(loss, *batch) for batch in batches(splits[0], job.case.batch, job.seed))
    return list(model.parameters()), losses, lambda: 1 - score(model, splits).accuracy


def train(job: Job, data: Path) -> tuple[float, float]:
    """The error, and the seconds that training took. Only Adam gets a task's warm-up and clipping."""
    warnings.filterwarnings("ignore", ".*for minibatches")
    (params, losses, error), calls, is_adam = problem(job, data), 0, job.method == "Adam"
    task = TASKS.get(job.case.task) if is_adam else None
    optimizer: Any = (
        torch.optim.Adam(params, job.lr, fused=True) if is_adam else LQNSSO(params, **_OPTIONS[job.method])
    )
    factor = rate_factor(task.warm_up if task else 0, job.schedule, job.case.calls)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: factor(calls))

    def closure(loss_of: Loss) -> Tensor:
        nonlocal calls
        calls += 1
        optimizer.zero_grad()
        loss = loss_of()
        loss.backward()
        if task and task.clip:
            torch.nn.utils.clip_grad_norm_(params, task.clip, foreach=True)
        return loss.detach()

    start = time.perf_counter()
    while calls < job.case.calls and optimizer.step(partial(closure, next(losses))).isfinite():
        scheduler.step()
    seconds = time.perf_counter() - start
    return error(), seconds


class Errors:
    """Runs each job once."""

    def __init__(self, workers: reporting.Workers, data: Path, seeds: int) -> None:
        self._workers, self._work, self._seeds = workers, partial(train, data=data), seeds
        self._known: dict[Job, float] = {}

    def of(self, jobs: list[Job]) -> list[float]:
        new = [job for job in jobs if job not in self._known]
        self._known.update(zip(new, (error for error, _ in self._workers.map(self._work, new, "runs"))))
        return [self._known[job] for job in jobs]

    def medians(self, jobs: list[Job]) -> list[float]:
        errors = self.of([job._replace(seed=seed) for job in jobs for seed in range(self._seeds)])
        return [median(errors[start : start + self._seeds]) for start in range(0, len(errors), self._seeds)]

    def best_adam(self, case: Case) -> list[Job]:
        """For each schedule, walk in factors of 2 until the rate has a worse one on each side."""
        best = [Job(case, "Adam", schedule, lr) for schedule, lr in _SCHEDULES.items()]
        while True:
            trials = [[job._replace(lr=job.lr * factor) for factor in (1, 0.5, 2)] for job in best]
            self.of([job for jobs in trials for job in jobs])
            before, best = best, [min(jobs, key=self._known.__getitem__) for jobs in trials]
            if best == before:
                return best


def main() -> None:
    args = reporting.arguments(__doc__, data=True).parse_args()
    rows = []
    with reporting.Workers() as workers:
        errors = Errors(workers, args.data_dir, args.seeds)
        for case in _CASES:
            jobs = [
                job for adam in errors.best_adam(case) for job in (Job(case, "LQNSSO", adam.schedule), adam)
            ]
            cells = [
                f"{100 * (1 - error):.1f}" + f", lr {job.lr:g}" * (job.method == "Adam")
                for job, error in zip(jobs, errors.medians(jobs))
            ]
            seconds = " / ".join(
                f"{train(job, args.data_dir)[1]:.1f}" for job in jobs[:2]
            )  # the workers are idle
            rows.append([*map(str, case), *cells, seconds])
            print(*rows[-1], flush=True)
        jobs = [*(Job(_PINN, method) for method in _OPTIONS), *errors.best_adam(_PINN)]
        names = [*_OPTIONS, *(f"Adam, {job.schedule}, lr {job.lr:g}" for job in jobs[-2:])]
        pinn = [
            ["Loss", *(f"{error:.1e}" for error in errors.medians(jobs))],
            ["Seconds", *(f"{train(job, args.data_dir)[1]:.1f}" for job in jobs)],
        ]
    header = [
        "Task",
        "Batch",
        "Calls",
        "LQNSSO",
        "Adam",
        "LQNSSO, cosine",
        "Adam, cosine",
        "Seconds, LQNSSO / Adam",
    ]
    caption = (
        f"Test accuracy in %, medians of {args.seeds} seeds. Seconds are of one run. {reporting.hardware()}."
    )
    tables = [table(header, rows), table([f"PINN, {_PINN.calls:,} calls", *names], pinn)]
    reporting.publish(args, "benchmarks-minibatch.md", "lqnsso", "\n\n".join([caption, *tables]))


if __name__ == "__main__":
    main()
