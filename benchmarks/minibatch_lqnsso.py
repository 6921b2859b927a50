"""LQNSSO with default arguments in a minibatch loop, beside tuned Adam, at equal closure calls."""

import warnings
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from harness import reporting
from problems.tasks import TASKS, Score, batches, rate_factor, score
from torch_sso import LQNSSO
from torch_sso_examples.curves import table

# The task, the batch size and the budget of closure calls.
CASES = [("MLP", 128, 3000), ("MLP", 2048, 1000), ("CNN", 128, 1200), ("CNN", 2048, 120)]
_RATES = {"constant": (2e-3, 5e-3, 1.5e-2), "cosine": (4e-3, 1e-2, 2.5e-2)}


class Job(NamedTuple):
    case: tuple[str, int, int]
    method: str  # "LQNSSO", or Adam's schedule
    lr: float = 1.0
    seed: int = 0


def train(job: Job, data: Path) -> Score:
    warnings.filterwarnings("ignore", ".*for minibatches")
    name, batch, budget = job.case
    task, calls = TASKS[name], 0
    splits = task.load(data)
    torch.manual_seed(job.seed)
    model = task.model()
    optimizer: Any = (LQNSSO if job.method == "LQNSSO" else torch.optim.Adam)(model.parameters(), job.lr)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, rate_factor(task, job.method, budget))

    def closure(x: Tensor, y: Tensor) -> Tensor:
        nonlocal calls
        calls += 1
        optimizer.zero_grad()
        loss = F.cross_entropy(model(x), y)
        loss.backward()
        return loss.detach()

    for x, y in batches(splits[0], batch, job.seed):
        if calls >= budget or not optimizer.step(partial(closure, x, y)).isfinite():
            break
        scheduler.step()
    return score(model, splits)


def main() -> None:
    args = reporting.arguments(__doc__, data=True).parse_args()
    work, rows = partial(train, data=args.data_dir), []
    with reporting.Workers() as workers:
        for case in CASES:
            trials = [Job(case, schedule, lr) for schedule, rates in _RATES.items() for lr in rates]
            scores = dict(zip(trials, workers.map(work, trials, "tuning Adam")))
            tuned = [
                max((j for j in trials if j.method == s), key=lambda j: scores[j].accuracy) for s in _RATES
            ]
            chosen = [Job(case, "LQNSSO"), *tuned]
            repeats = [[job._replace(seed=seed) for seed in range(args.seeds)] for job in chosen]
            new = [job for jobs in repeats for job in jobs if job not in scores]
            scores.update(zip(new, workers.map(work, new, "seeds")))
            rows.append([str(value) for value in case])
            for jobs in repeats:
                accuracy, loss = (
                    median(getattr(scores[j], k) for j in jobs) for k in ("accuracy", "test_loss")
                )
                rate = f", lr {jobs[0].lr:g}" if jobs[0].method in _RATES else ""
                rows[-1].append(f"{100 * accuracy:.1f} ({loss:.3g}){rate}")
            print(*rows[-1], flush=True)
    header = ["Task", "Batch", "Calls", "LQNSSO", "Adam, constant", "Adam, cosine"]
    caption = (
        f"Test accuracy in % (and test loss), medians of {args.seeds} seeds. {reporting.hardware(1)}.\n\n"
    )
    reporting.publish(args, "benchmarks-minibatch.md", "lqnsso", caption + table(header, rows))


if __name__ == "__main__":
    main()
