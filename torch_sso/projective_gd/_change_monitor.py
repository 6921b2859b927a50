"""Notices when the history has stopped describing the run."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sso._vector.matrices import Array
from torch_sso._vector.transfer import copy_each
from torch_sso.projective_gd._sample import Samples
from torch_sso.projective_gd._space import Space
from torch_sso.report import JumpOutcome

_LARGE = 4.0  # an edit this many times the inner optimizer's typical step is large
_ISOLATED = 0.3  # and it is no routine if it has this share of all the window's squared edits
_CUT = 0.3  # a rate has been cut if it falls below this share of itself within one window


class ChangeMonitor:
    """Compares the parameters before each step with those after the last, and the rates between windows.

    It adds up on the device, and is asked only where the wrapper synchronises anyway.
    """

    def __init__(self, space: Space, windows: int, period: int) -> None:
        self._space, self._windows, self._period = space, windows, period
        self._samples, self._has_sample = Samples(space), False
        # For each parameter, in squared lengths: its edits, its steps, and its largest edit.
        self._totals = torch.zeros(3, len(space.params), dtype=space.dtype, device=space.device)
        self._steps, self._is_stepping, self._last_step = 0, False, self._totals[1:2]
        self._last: Array = np.zeros((2, len(space.params)))  # the last window's mean step and largest edit
        self._latest: Array = np.zeros((3, len(space.params)))  # the totals as they were last read
        self._rates: list[list[float]] = []  # each group's, at the ends of the recent windows

    def before_step(self) -> None:
        if not self._has_sample or self._is_stepping:
            self.accept()
        self._sample()

    def after_step(self) -> None:
        self._sample()
        self._steps += 1

    def accept(self) -> None:
        """Take the parameters as they stand for part of the run."""
        self._add_up()
        self._samples.replace_last()
        self._has_sample, self._is_stepping = True, False

    def undisturbed(self) -> Tensor:
        """For each parameter, on the device, whether this window has had no large edit of it."""
        self._add_up()
        _, steps, largest = self._over_shards(self._totals)
        return largest <= steps * (_LARGE**2 / max(self._steps, 1))

    def stepped(self) -> list[bool]:
        """For each parameter, whether the step that has just ended moved it."""
        self._add_up()
        return (self._read(self._last_step)[0] > 0).tolist()

    def note_rates(self, rates: list[float]) -> None:
        self._rates = [*self._rates, rates][-self._windows :]

    @property
    def knows_rates(self) -> bool:
        return bool(self._rates)

    def rate_change(self) -> float:
        """After `end_window`: the mean of the highest rate in that window, over that in the one before."""
        ends = [max(rates) for rates in self._rates[-3:]]
        before = sum(ends[:-1])
        return sum(ends[1:]) / before if before else 1.0

    def objection(self, rates: list[float]) -> JumpOutcome | None:
        """Why the history must not be used, given this window so far and the groups' present `rates`."""
        self._add_up()
        totals = self._totals.clone()
        if self._has_sample:
            edit = self._samples.distance_from_last()
            totals[0], totals[2] = totals[0] + edit, totals[2].maximum(edit)
        edits, steps, largest = self._latest = self._read(totals)
        if not np.isfinite(largest).all():
            return JumpOutcome.NON_FINITE  # whatever replaces such parameters has no part in the history
        typical = steps / self._steps if self._steps else self._last[0]
        # The floor keeps a tiny edit to a parameter that hardly moves from counting.
        typical = np.maximum(typical, 1e-3 * typical.sum())
        # An edit that comes back in every window, and is no longer than a window's path, is routine too.
        recurs = (largest < 9 * self._last[1]) & (largest < self._period**2 * typical)
        edited = (largest > _LARGE**2 * typical) & (largest > _ISOLATED * edits) & ~recurs
        # The end of a gradual decay is steep too, but is a small fall beside the history's rates.
        earlier = [each for each in self._rates if len(each) == len(rates)]
        cut = earlier and any(
            0 < now < _CUT * past[-1] and past[-1] - now > max(past) / 2
            for now, *past in zip(rates, *earlier)
        )
        return JumpOutcome.OUTDATED if edited.any() or cut else None

    def end_window(self, rates: list[float], forget: bool) -> None:
        """Call straight after `objection`."""
        _, steps, largest = self._latest
        self._last = np.nan_to_num(np.stack([steps / max(self._steps, 1), largest]), posinf=0)
        self._totals.zero_()
        self._steps = 0
        if forget:
            self._rates = []
        self.note_rates(rates)

    def seen(self) -> list[Tensor]:
        """The last sample, inside a copy of the parameters, whose layout does not depend on the sharding."""
        self._add_up()
        copies = [tensor.to("cpu", copy=True) for tensor in self._space.tensors()]
        if self._has_sample:
            copy_each(self._samples.entries_of(copies), self._samples.last())
        return [copy.contiguous() for copy in copies]

    def numbers(self) -> dict[str, Any]:
        self._add_up()
        counts = {"has_sample": self._has_sample, "steps": self._steps, "rates": self._rates}
        return {**counts, "totals": self._totals.cpu().double().numpy().copy(), "last_window": self._last}

    def restore(self, numbers: dict[str, Any], seen: list[Tensor]) -> None:
        self._has_sample, self._steps, self._rates = numbers["has_sample"], numbers["steps"], numbers["rates"]
        self._totals.copy_(torch.from_numpy(numbers["totals"]).to(self._space.dtype))
        self._last = numbers["last_window"]
        copies = [
            torch.empty_like(tensor, device=values.device).copy_(values)
            for tensor, values in zip(self._space.tensors(), seen)
        ]
        copy_each(self._samples.last(), self._samples.entries_of(copies))

    def _sample(self) -> None:
        is_full = self._samples.add()
        self._is_stepping = not self._is_stepping
        if is_full:
            self._add_up()

    def _add_up(self) -> None:
        """The distances between samples are edits and steps in turn."""
        if not (count := self._samples.pending):
            return
        distances, (edits, steps, largest) = self._samples.distances(), self._totals.unbind()
        first_edit = (count - self._is_stepping) % 2
        if count > first_edit:
            between_steps = distances[first_edit::2]
            edits.add_(between_steps.sum(0))
            torch.maximum(largest, between_steps.amax(0), out=largest)
        if count > 1 - first_edit:
            in_steps = distances[1 - first_edit :: 2]
            steps.add_(in_steps.sum(0))
            self._last_step = in_steps[-1:]

    def _over_shards(self, totals: Tensor) -> Tensor:
        shards = self._space.shards
        return shards.each(totals.clone(), list(range(totals.shape[1]))) if shards.has_mesh else totals

    def _read(self, totals: Tensor) -> Array:
        return self._over_shards(totals).cpu().double().numpy().copy()
