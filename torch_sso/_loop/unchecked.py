"""Moves that are taken without a closure call. The next step takes one back if it has broken the loss."""

import math
from typing import Any

from torch_sso._loop.entry import Entry
from torch_sso._loop.errors import is_numerical
from torch_sso._loop.gradient_slots import GradientSlots
from torch_sso._loop.line import ClosureLine
from torch_sso._loop.objective import Objective, Point
from torch_sso._loop.rule import Rule
from torch_sso._loop.walker import Walker
from torch_sso._vector.flat import Groups

Measured = tuple[Point, float]  # what `Entry.measure` gives


class Unchecked:
    def __init__(self, walker: Walker, rule: Rule, entry: Entry, slots: GradientSlots) -> None:
        self._walker, self._rule, self._entry, self._slots = walker, rule, entry, slots
        self.is_pending = False  # whether the parameters hold such a move, from `entry.start`

    def move(self, line: ClosureLine) -> bool:
        self._entry.remember_start(line.origin)
        self.is_pending = 0 < line.first_step * line.direction.length < math.inf and line.take_unseen()
        return self.is_pending

    def enter(self, objective: Objective, groups: Groups) -> tuple[Any, Measured | None]:
        """The step's first result, and its measure if that had to be taken."""
        if not self.is_pending:
            return objective.call(), None
        try:
            first, measured = self._call(objective, groups)
            if measured is None:
                return first, None
            # Without a loss to remember, the user has changed the parameters, which must stand.
            if measured[0].is_finite() or not self._may_go_back(objective):
                self.is_pending = False
                return first, measured
        except Exception as error:
            walker = self._walker
            if not is_numerical(error) or walker.view.ranks.size > 1 or not self._may_go_back(objective):
                raise
            if walker.read_parameters(walker.x, walker.trial):
                raise
        return self._go_back(objective, groups)

    def _may_go_back(self, objective: Objective) -> bool:
        return self._entry.loss is not None and objective.calls_left > 0

    def _call(self, objective: Objective, groups: Groups) -> tuple[Any, Measured | None]:
        first = objective.call()
        is_skipped = first is None or self._slots.are_empty()
        return first, None if is_skipped else self._entry.measure(objective, first, groups)

    def _go_back(self, objective: Objective, groups: Groups) -> tuple[Any, Measured | None]:
        """If the point before fails too, the batch is at fault, and the move stays."""
        assert self._entry.start is not None
        moved = self._walker.x.vector.clone()
        self._walker.go_to(self._entry.start)
        try:
            first, measured = self._call(objective, groups)
            self.is_pending = not (measured and measured[0].is_finite())
        finally:
            if self.is_pending:
                self._walker.go_to(moved)
        if not self.is_pending:
            self._rule.regret()
        return first, measured
