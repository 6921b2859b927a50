"""The bar of `progress=True`."""

from typing import Any


class Bar:
    """It counts finished problems if there is a `count` of them, and otherwise calls."""

    def __init__(self, count: int | None) -> None:
        from tqdm.auto import tqdm  # which takes a while

        self.counts_problems = count is not None
        self._bar = tqdm(
            total=count, unit=" calls" if count is None else " problems", miniters=0, smoothing=0
        )

    def __enter__(self) -> "Bar":
        return self

    def __exit__(self, *error: Any) -> None:
        self._bar.close()

    def show(self, done: int, note: str) -> None:
        self._bar.set_postfix_str(note, refresh=False)
        self._bar.update(done - self._bar.n)
