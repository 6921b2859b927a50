"""The options that all groups of a closure-based optimizer share, and the user's edits of them."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch_sso._closure.options import CHECKS, Options
from torch_sso._vector.flat import Groups


class SharedOptions:
    """Holds their `values` as of the last step, and keeps the groups and the `defaults` in line with them.

    Where the user has left a value to us, the groups show the one that was `chosen`, for libraries to read.
    """

    def __init__(self, name: str, groups: Groups, defaults: Options) -> None:
        self._name, first = name, groups[0]
        self.values = {key: first.get(key, defaults[key]) for key in CHECKS if key in defaults}
        self.show({}, groups, defaults)

    def show(self, chosen: Options, groups: Groups, defaults: Options) -> None:
        self.chosen, self._shown = chosen, {**self.values, **chosen}
        for options in (*groups, defaults):
            options.update(self._shown)

    def are_edited(self, groups: Groups) -> bool:
        return any(group.get(key) != value for group in groups for key, value in self._shown.items())

    @contextmanager
    def taking_edits(self, groups: Groups, defaults: Options) -> Iterator[Options]:
        """Yields the edits, which the block may revise. If it raises they are undone, and otherwise kept."""
        try:
            edits = self._edits(groups)
            yield edits
            self.values.update(edits)
        except ValueError as error:
            raise ValueError(f"{str(error).rstrip('.')}. The edit has been undone.") from None
        finally:
            self.show(self.chosen, groups, defaults)

    def _edits(self, groups: Groups) -> Options:
        edits = {}
        for key, old in self._shown.items():
            first, *others = (group.get(key, old) for group in groups)
            if any(value != old and value != first for value in others):
                raise ValueError(
                    f"{key} cannot be set for one group, because all groups of {self._name} share one "
                    "search. Set it in the first group, or in all of them"
                )
            if first not in (old, self.values[key]):
                edits[key] = first
        return edits
