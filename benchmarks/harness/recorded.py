"""A rival's figures as the docs hold them. They do not depend on the library, and take hours to run again."""

import math
from typing import NamedTuple

from harness.reporting import split_page


class Figure(NamedTuple):
    loss: float
    lr: float = 0.0  # the best, if the method was tuned

    def ratio(self, ours: float) -> float:
        """A rival that diverged gives none."""
        return ours / self.loss if self.loss < math.inf else math.nan

    def beside(self, ours: float) -> str:
        rate = f" at {self.lr:g}" if self.lr else ""
        return f"{self.loss:.4g}{rate} (**{self.ratio(ours):.2f}**)"


def recorded_rows(page: str, name: str) -> list[list[str]]:
    """The header and the rows of a published table."""
    text = split_page(page, name)[1]
    header, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines() if line.startswith("|")
    )
    return [header, *rows]


def recorded(page: str, name: str) -> dict[tuple[str, str], Figure]:
    """By row and column, the cells of a table that `Figure.beside` wrote."""
    header, *rows = recorded_rows(page, name)
    return {
        (row[0].removesuffix(" (aside)"), column): Figure(*map(float, cell.split(" (**")[0].split(" at ")))
        for row in rows
        for column, cell in zip(header, row)
        if " (**" in cell
    }
