"""Notices when the history has stopped describing the run."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sso._vector.flat import FlatView
from torch_sso._vector.matrices import Array
from torch_sso.projective_gd._sample import Samples
from torch_sso.report import JumpOutcome

_LARGE = 4.0  # an edit this many times the inner optimizer's typical step is large
_ISOLATED = 0.3  # and it is no routine if it has this share of all the window's squared edits
_CUT = 0.3  # a rate has been cut if it falls below this share of itself within one window


class Watch:
    """Compares the parameters before each step with those after the last, and the rates between windows.

    It adds up on the device, and is asked only where the wrapper synchronises anyway.
    """

    def __init__(self, view: FlatView, windows: int, period: int) -> None:
        self._view, self._windows, self._period = view, windows, period
        self._samples, self._has_sample = Samples(view), False
        # For each parameter, in squared lengths: its edits, its steps, and its largest edit.
        self._totals = torch.zeros(3, len(view.params), dtype=view.dtype, device=view.device)
        self._sums, self._largest = self._totals[:2], self._totals[2]
        self._steps = 0
        self._last: Array = np.zeros((2, len(view.params)))  # the last window's mean step and largest edit
        self._rates: list[list[float]] = []  # each group's, at the ends of the recent windows

    def before_step(self) -> None:
        if not self._has_sample:
            self.accept()
        self._samples.take(self._samples.before)

    def after_step(self) -> None:
        self._samples.take(self._samples.after)
        squares = self._samples.advance()
        self._sums.add_(squares)
        torch.maximum(self._largest, squares[0], out=self._largest)
        self._steps += 1

    def accept(self) -> None:
        """Take the parameters as they stand for part of the run."""
        self._samples.take(self._samples.last)
        self._has_sample = True

    def note_rates(self, rates: list[float]) -> None:
        self._rates = [*self._rates, rates][-self._windows :]

    @property
    def knows_rates(self) -> bool:
        return bool(self._rates)

    def objection(self, rates: list[float]) -> JumpOutcome | None:
        """Why the history must not be used, given this window so far and the groups' present `rates`."""
        totals = self._totals.clone()
        if self._has_sample:
            edit = self._samples.distance_from_last()
            totals[0], totals[2] = totals[0] + edit, totals[2].maximum(edit)
        edits, steps, largest = self._read(totals)
        if not np.isfinite(largest).all():
            return JumpOutcome.NON_FINITE  # whatever replaces such parameters has no part in the history
        typical = steps / self._steps if self._steps else self._last[0]
        # The floor keeps a tiny edit to a parameter that hardly moves from counting.
        typical = np.maximum(typical, 1e-3 * typical.sum())
        # An edit that comes back in every window, and is no longer than a window's path, is routine too.
        recurs = (largest < 9 * self._last[1]) & (largest < self._period**2 * typical)
        edited = (largest > _LARGE**2 * typical) & (largest > _ISOLATED * edits) & ~recurs
        # The end of a gradual decay is steep too, but is a small fall beside the history's rates.
        cut = self._rates and any(
            0 < now < _CUT * past[-1] and past[-1] - now > max(past) / 2
            for now, *past in zip(rates, *self._rates)
        )
        return JumpOutcome.OUTDATED if edited.any() or cut else None

    def end_window(self, rates: list[float], forget: bool) -> None:
        _, steps, largest = self._read(self._totals.clone())
        self._last = np.nan_to_num(np.stack([steps / max(self._steps, 1), largest]), posinf=0)
        self._totals.zero_()
        self._steps = 0
        if forget:
            self._rates = []
        self.note_rates(rates)

    def state(self) -> dict[str, Any]:
        """The sample goes inside a copy of the parameters, whose layout does not depend on the sharding."""
        last = None
        if self._has_sample:
            copies = [tensor.to(self._view.dtype, copy=True) for tensor in self._view.tensors()]
            torch._foreach_copy_(self._samples.entries_of(copies), self._samples.last)
            last = self._view.buffer()
            torch._foreach_copy_(last.pieces, copies)
        return {
            "last": None if last is None else last.vector,
            "totals": self._totals.cpu().double().numpy().copy(),
            "last_window": self._last,
            "steps": self._steps,
            "rates": self._rates,
        }

    def load(self, state: dict[str, Any]) -> None:
        view = self._view
        self._has_sample = state["last"] is not None
        if self._has_sample:
            copies = [torch.empty_like(tensor, dtype=view.dtype) for tensor in view.tensors()]
            torch._foreach_copy_(copies, view.split(state["last"].to(view.device, view.dtype)).pieces)
            torch._foreach_copy_(self._samples.last, self._samples.entries_of(copies))
        self._totals.copy_(torch.from_numpy(state["totals"]).to(view.dtype))
        self._last, self._steps, self._rates = state["last_window"], state["steps"], state["rates"]

    def _read(self, totals: Tensor) -> Array:
        return self._view.ranks.total(totals).cpu().double().numpy()
