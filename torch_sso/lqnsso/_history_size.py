"""How many vectors to keep."""

from typing import NamedTuple

from torch import Tensor

from torch_sso._vector.flat import entry_count
from torch_sso._vector.ranks import is_sharded

SHORTEST, USUAL, _LONGEST = 8, 100, 1000
_BUDGET = 2**24  # entries


class HistorySize(NamedTuple):
    """The `brief` one is for a first step that may be a minibatch's, and the `longest` for one objective."""

    brief: int
    usual: int
    longest: int

    @classmethod
    def of(cls, given: int | None, params: list[Tensor]) -> "HistorySize":
        if given is not None:
            return cls(given, given, given)
        fitting = _BUDGET // max(sum(map(entry_count, params)), 1)
        brief = min(max(fitting, SHORTEST), USUAL)
        # A checkpoint keeps the rows above the usual in its header, which is the same on every rank.
        return cls(
            brief, USUAL, USUAL if any(map(is_sharded, params)) else min(max(fitting, USUAL), _LONGEST)
        )

    def at_least(self, least: int) -> "HistorySize":
        return HistorySize(*(max(size, least) for size in self))
