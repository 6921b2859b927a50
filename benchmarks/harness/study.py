"""A set of minibatch runs: tuning a rate, medians over seeds, and speed-ups."""

import pickle
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from statistics import median

from harness import reporting
from peers.training import Result, Run, train
from problems.tasks import Score

LONGEST = 8
_LENGTHS = (1, 2, 4, LONGEST)


class Study:
    """Runs what has not been run yet. With a `store`, an interrupted benchmark can be taken up again."""

    def __init__(self, workers: reporting.Workers, data: Path, seeds: int, store: Path | None) -> None:
        self._workers, self._data, self._seeds, self._store = workers, data, seeds, store
        self.results: dict[Run, Result] = pickle.loads(store.read_bytes()) if store and store.exists() else {}

    def run(self, runs: Iterable[Run]) -> None:
        new = sorted(set(runs) - self.results.keys(), key=lambda run: (run.task, -run.length, run))
        self.results.update(zip(new, self._workers.map(partial(train, data=self._data), new, "runs")))
        if self._store:
            self._store.write_bytes(pickle.dumps(self.results))

    def seeded(self, *runs: Run) -> list[Run]:
        return [run._replace(seed=seed) for run in runs for seed in range(self._seeds)]

    def score(self, run: Run) -> Score:
        return Score(*map(median, zip(*(self.results[each].score for each in self.seeded(run)))))

    def tune(self, starts: list[Run]) -> list[Run]:
        """On the first seed, walk in factors of about 3 until each best rate has a worse one on each side."""
        while True:
            self.run(run for start in starts for run in neighbours(start))
            best = [min(neighbours(s), key=lambda run: self.results[run].score.train_loss) for s in starts]
            if best == starts:
                return best
            starts = best

    def speed_ups(self, runs: list[Run]) -> dict[Run, float]:
        """The length at which each unwrapped run has the wrapped one's training loss, on a log scale.

        Below 1 it is extrapolated. `LONGEST` stands for that or more.
        """
        found = dict.fromkeys(runs, float(LONGEST))
        for short, long in zip(_LENGTHS, _LENGTHS[1:]):
            alone = {run: [run._replace(method="alone", length=n) for n in (short, long)] for run in runs}
            self.run(self.seeded(*runs, *(each for pair in alone.values() for each in pair)))
            for run in list(runs):
                target, first, second = (self.score(each).train_loss for each in (run, *alone[run]))
                if second <= target:
                    share = (first - target) / (first - second) if first > second else 0.0
                    found[run], runs = short * (long / short) ** share, [r for r in runs if r != run]
        return found

    def step_cost(self, run: Run) -> float:
        """A step's seconds over an unwrapped one's, from short runs in turn while the workers are idle."""
        short = run._replace(length=0.2)
        pairs = (
            [train(each, self._data).seconds for each in (short, short._replace(method="alone"))]
            for _ in range(3)
        )
        return median(ours / alone for ours, alone in pairs)


def neighbours(run: Run) -> list[Run]:
    """The run, and those at the next rates of the series 1, 3, 10."""
    up = 3 if f"{run.lr:e}".startswith("1") else 10 / 3
    return [run, *(run._replace(lr=float(f"{run.lr * factor:.1g}")) for factor in (up / 10, up))]
