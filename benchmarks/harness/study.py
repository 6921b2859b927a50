"""A set of minibatch runs: tuning a rate, medians over seeds, and speed-ups."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from statistics import median

from harness.store import Store
from peers.training import Result, Run, train
from problems.tasks import Score

LONGEST = 8
_LENGTHS = (1, 2, 4, LONGEST)


class Study:
    def __init__(self, data: Path, seeds: int, store: Path | None) -> None:
        self._data, self._seeds = data, seeds
        self._store: Store[Run, Result] = Store(partial(train, data=data), store)
        self.results = self._store.results

    def run(self, runs: Iterable[Run]) -> None:
        self._store.run(sorted(runs, key=lambda run: (run.task, -run.length, run)))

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
    return [run, *(run._replace(lr=rate) for rate in rates_beside(run.lr))]


def rates_beside(rate: float) -> tuple[float, float]:
    up = 3 if f"{rate:e}".startswith("1") else 10 / 3
    return float(f"{rate * up / 10:.1g}"), float(f"{rate * up:.1g}")
