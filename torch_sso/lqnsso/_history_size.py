"""How many vectors to keep."""

from typing import NamedTuple

from torch import Tensor

from torch_sso._vector.flat import entry_count
from torch_sso._vector.ranks import is_sharded

USUAL, _LONGEST = 100, 1000
_BUDGET = 2**24  # entries, for a history above the usual


class HistorySize(NamedTuple):
    """The `longest` is for a run that stays on one objective, away from its bounds."""

    usual: int
    longest: int

    @classmethod
    def of(cls, given: int | None, params: list[Tensor]) -> "HistorySize":
        if given is not None:
            return cls(given, given)
        # A checkpoint keeps the rows above the usual in its header, which is the same on every rank.
        if any(map(is_sharded, params)):
            return cls(USUAL, USUAL)
        entries = sum(map(entry_count, params))
        return cls(USUAL, min(max(_BUDGET // max(entries, 1), USUAL), _LONGEST))

    def at_least(self, least: int) -> "HistorySize":
        return HistorySize(max(self.usual, least), max(self.longest, least))
