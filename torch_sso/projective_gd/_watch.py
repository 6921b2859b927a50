"""Notices when the history has stopped describing the run."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sso._vector.flat import FlatView
from torch_sso._vector.matrices import Array
from torch_sso.report import JumpOutcome

_WHOLE = 4096  # a parameter of up to this many entries is watched whole, and a larger one by a sample
_SPARSEST = 61  # a prime, so that a sample does not keep to a few columns
_LARGE = 4.0  # an edit this many times the inner optimizer's typical step is large
_ISOLATED = 0.3  # and it is no routine if it has this share of all the window's squared edits
_CUT = 0.3  # a rate has been cut if it falls below this share of itself within one window


class Watch:
    """Compares the parameters before each step with those after the last, and the rates between windows.

    It adds up on the device, and is asked only where the wrapper synchronises anyway.
    """

    def __init__(self, view: FlatView, windows: int, period: int) -> None:
        self._view, self._windows, self._period = view, windows, period
        sizes = [tensor.numel() for tensor in view.tensors()]
        self._strides = [1 if size <= _WHOLE else min(size // _WHOLE * 2 + 1, _SPARSEST) for size in sizes]
        counts = [-(-size // stride) for size, stride in zip(sizes, self._strides)]
        self._samples = [torch.zeros(sum(counts), dtype=view.dtype, device=view.device) for _ in range(2)]
        self._pieces = [sample.split_with_sizes(counts) for sample in self._samples]
        self._has_sample = False
        # For each parameter, in squared lengths: its steps, its edits, and its largest edit.
        self._totals = torch.zeros(3, len(sizes), dtype=view.dtype, device=view.device)
        self._steps = 0
        self._last: Array = np.zeros((2, len(sizes)))  # the last window's mean step and largest edit
        self._rates: list[list[float]] = []  # each group's, at the ends of the recent windows

    def before_step(self) -> None:
        if self._has_sample:
            _add_edits(self._totals, self._compare(keep=True))
        else:
            self.accept()

    def after_step(self) -> None:
        self._totals[0] += self._compare(keep=True)
        self._steps += 1

    def accept(self) -> None:
        """Take the parameters as they stand for part of the run."""
        torch._foreach_copy_(self._pieces[0], self._sampled(self._view.tensors()))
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
            _add_edits(totals, self._compare(keep=False))
        steps, edits, largest = self._read(totals)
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
        steps, _, largest = self._read(self._totals.clone())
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
            torch._foreach_copy_(self._sampled(copies), self._pieces[0])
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
            torch._foreach_copy_(self._pieces[0], self._sampled(copies))
        self._totals.copy_(torch.from_numpy(state["totals"]).to(view.dtype))
        self._last, self._steps, self._rates = state["last_window"], state["steps"], state["rates"]

    def _read(self, totals: Tensor) -> Array:
        return self._view.ranks.total(totals).cpu().double().numpy()

    def _sampled(self, tensors: list[Tensor]) -> list[Tensor]:
        """Views, in the order of memory, so that no layout needs a copy."""
        ordered = (
            t if t.is_contiguous() else t.permute(sorted(range(t.dim()), key=t.stride, reverse=True))
            for t in tensors
        )
        return [
            t.reshape(-1) if stride == 1 else t.reshape(-1)[::stride]
            for t, stride in zip(ordered, self._strides)
        ]

    def _compare(self, keep: bool) -> Tensor:
        """Each parameter's squared change since the sample. To `keep` the new sample replaces that one."""
        (old, new), (old_pieces, new_pieces) = self._samples, self._pieces
        torch._foreach_copy_(new_pieces, self._sampled(self._view.tensors()))
        if keep:
            self._samples.reverse()
            self._pieces.reverse()
        torch.sub(new, old, out=old if keep else new)
        return torch.stack(torch._foreach_norm(old_pieces if keep else new_pieces)).square_()


def _add_edits(totals: Tensor, edits: Tensor) -> None:
    totals[1] += edits
    torch.maximum(totals[2], edits, out=totals[2])
