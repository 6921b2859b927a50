"""The results of runs, each computed once."""

import pickle
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import Generic, TypeVar

from harness import reporting

Job = TypeVar("Job", bound=Hashable)
Outcome = TypeVar("Outcome")


class Store(Generic[Job, Outcome]):
    """With a `file`, each result is appended as it comes, so an interrupted benchmark loses none."""

    def __init__(self, work: Callable[[Job], Outcome], file: Path | None) -> None:
        self._work, self._file = work, file
        self.results: dict[Job, Outcome] = {}
        if file and file.exists():
            with file.open("rb") as stream:
                while stream.peek(1):
                    self.results.update([pickle.load(stream)])

    def run(self, jobs: Iterable[Job]) -> None:
        new = [job for job in dict.fromkeys(jobs) if job not in self.results]
        for job, outcome in zip(new, reporting.in_parallel(self._work, new, "runs")):
            self.results[job] = outcome
            if self._file:
                with self._file.open("ab") as stream:
                    stream.write(pickle.dumps((job, outcome)))
