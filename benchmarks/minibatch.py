"""ProjectiveGD beside the unwrapped optimizer and its peers, on the minibatch tasks.

Every cell of the grid runs on one seed, which picks each method's best rate. Every figure that is
compared with a target is then a median over all the seeds.
"""

import math
import pickle
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from statistics import median

from harness import reporting
from peers.training import Result, Run, train
from problems.tasks import Score
from torch_sso_examples.curves import table

# The first rate of each is more than ten times too low. The others bracket the best.
RATES = {
    ("MLP", "SGD"): [0.003, 0.03, 0.1, 0.3],
    ("MLP", "Adam"): [3e-4, 3e-3, 1e-2, 3e-2],
    ("CNN", "SGD"): [0.003, 0.02, 0.06, 0.2],
    ("CNN", "Adam"): [3e-4, 3e-3, 1e-2, 3e-2],
    ("Text", "AdamW"): [5e-4, 5e-3, 1e-2, 3e-2],
}
_LOW_LENGTHS, _TUNED_LENGTHS = (1, 2, 4), (1, 1.3)


class Study:
    """Runs what has not been run yet. With a `store`, an interrupted benchmark can be taken up again."""

    def __init__(self, workers: reporting.Workers, data: Path, seeds: int, store: Path | None) -> None:
        self._workers, self._data, self._seeds, self._store = workers, data, seeds, store
        self.results: dict[Run, Result] = pickle.loads(store.read_bytes()) if store and store.exists() else {}

    def run(self, runs: Iterable[Run]) -> None:
        new = sorted(set(runs) - self.results.keys(), key=lambda run: -run.length)
        self.results.update(zip(new, self._workers.map(partial(train, data=self._data), new, "runs")))
        if self._store:
            self._store.write_bytes(pickle.dumps(self.results))

    def seeded(self, *runs: Run) -> list[Run]:
        return [run._replace(seed=seed) for run in runs for seed in range(self._seeds)]

    def score(self, run: Run, which: str = "last") -> Score:
        return Score(*map(median, zip(*(getattr(self.results[each], which) for each in self.seeded(run)))))

    def best(self, runs: list[Run], which: str = "last") -> Run:
        return min(runs, key=lambda run: getattr(self.results[run], which).train_loss)

    def tune(self, start: Run) -> Run:
        """Walk in factors of 3 until the best rate has a worse one on each side."""
        while True:
            near = [start._replace(lr=float(f"{start.lr * factor:.3g}")) for factor in (1, 1 / 3, 3)]
            self.run(near)
            if self.best(near) == near[0]:
                return near[0]
            start = self.best(near)

    def speed_up(self, wrapped: Run, lengths: tuple[float, ...]) -> str:
        """The length at which the unwrapped run's training loss matches, interpolated on a log scale."""
        alone, target = wrapped._replace(method="alone"), self.score(wrapped).train_loss
        losses = [self.score(alone).train_loss]
        for short, long in zip(lengths, lengths[1:]):
            self.run(self.seeded(alone._replace(length=long)))
            losses.append(self.score(alone._replace(length=long)).train_loss)
            if losses[-1] <= target:
                return f"{short * (long / short) ** ((losses[-2] - target) / (losses[-2] - losses[-1])):.2f}"
        return f"over {lengths[-1]}"


def cells(score: Score) -> list[str]:
    return [f"{score.train_loss:.3f}", f"{score.test_loss:.3f}", f"{100 * score.accuracy:.1f}"]


def summary_rows(study: Study, task: str, inner: str) -> list[list[str]]:
    grid = {
        (method, schedule): [Run(task, inner, method, schedule, lr) for lr in RATES[task, inner]]
        for method in ("alone", "wrapped")
        for schedule in ("cosine", "constant")
    }
    study.run(run for runs in grid.values() for run in runs)
    low, tuned = grid["alone", "cosine"][0], study.best(grid["alone", "cosine"])
    plain, averaged = (study.best(grid[method, "constant"], "averaged") for method in ("alone", "wrapped"))
    moving = study.best(grid["alone", "constant"], "moving_average")
    entries = [
        ("too low, cosine", low, "last"),
        ("the same, **wrapped**", low._replace(method="wrapped"), "last"),
        ("tuned, cosine", tuned, "last"),
        ("the same, **wrapped**", tuned._replace(method="wrapped"), "last"),
        ("constant, **wrapped**, `averaged()`", averaged, "averaged"),
        ("constant, plain mean of the same steps", plain, "averaged"),
        ("constant, moving average (0.99)", moving, "moving_average"),
        ("Lookahead, cosine", study.tune(tuned._replace(method="Lookahead")), "last"),
        ("schedule-free", study.tune(tuned._replace(method="schedule-free", schedule="none")), "last"),
    ]
    study.run(study.seeded(*(run for _, run, _ in entries)))
    notes = {
        1: f"speed-up {study.speed_up(entries[1][1], _LOW_LENGTHS)}",
        3: f"speed-up {study.speed_up(entries[3][1], _TUNED_LENGTHS)}",
    }
    rows = []
    for index, (label, run, which) in enumerate(entries):
        score = study.score(run, which)
        gap = (
            f"test loss {score.test_loss / study.score(tuned).test_loss - 1:+.1%} on tuned"
            if index > 3
            else ""
        )
        rows.append(
            [f"{task}, {inner}" * (index == 0), label, f"{run.lr:g}", *cells(score), notes.get(index, gap)]
        )
    return rows


def grid_rows(study: Study, task: str, inner: str) -> list[list[str]]:
    rows = []
    for lr in RATES[task, inner]:
        rows.append([f"{task}, {inner}", f"{lr:g}"])
        for schedule in ("cosine", "constant"):
            for method in ("alone", "wrapped"):
                score = study.results[Run(task, inner, method, schedule, lr)].last
                rows[-1].append(" / ".join(cells(score)) if math.isfinite(score.train_loss) else "diverged")
    return rows


def main() -> None:
    parser = reporting.arguments(__doc__, data=True)
    parser.add_argument(
        "--store", type=Path, help="a file that keeps finished runs; delete it when code changes"
    )
    args = parser.parse_args()
    with reporting.Workers() as workers:
        study, rows = Study(workers, args.data_dir, args.seeds, args.store), []
        for pair in RATES:
            rows += summary_rows(study, *pair)
            print(table([""] * 7, rows[-9:]), flush=True)
    header = ["Task", "Method", "Rate", "Training loss", "Test loss", "Accuracy, %", ""]
    caption = f"Medians of {args.seeds} seeds. {reporting.hardware(1)}.\n\n"
    reporting.publish(args, "benchmarks-minibatch.md", "wrapper", caption + table(header, rows))
    header = ["Task", "Rate", "cosine", "cosine, wrapped", "constant", "constant, wrapped"]
    rows = [row for pair in RATES for row in grid_rows(study, *pair)]
    reporting.publish(args, "benchmarks-minibatch.md", "grid", table(header, rows))


if __name__ == "__main__":
    main()
