"""The accepted point, and the buffers that hold it and the trials around it."""

import math

import torch
from torch import Tensor

from torch_sso._vector.flat import Buffer, FlatView


class Walker:
    """Holds the last accepted point, to which the parameters return whatever happens to a trial.

    `x` is at least float32, so parameters of a narrower dtype accumulate steps below their resolution.
    """

    def __init__(self, view: FlatView) -> None:
        self.view = view
        self.x, self.trial = view.buffer(), view.buffer()
        self.away = False  # whether the parameters hold anything but `x`
        self.reach = 0.0  # a bound on the norm of `x`
        self.caution = 1.0  # a factor on the first trial, below 1 after a search was cut short
        self._gradients: list[Buffer] = []

    @property
    def resolution(self) -> float:
        """A move of at most this length may be no more than the rounding of `x`."""
        return self.view.limits.eps * self.reach

    def adopt_parameters(self) -> Tensor:
        """Take over changes made from outside. Return 1 if there were any, else 0, without a sync."""
        moved = self.read_parameters(self.x, self.trial)
        self.x, self.trial = self.trial, self.x
        return moved

    def read_parameters(self, written: Buffer, out: Buffer) -> Tensor:
        """Read them as `written`, but for others' changes. Return 1 if any, else 0, without a sync."""
        self.view.read(out)
        if self.view.rounds:
            is_same = self.view.are_alike(written.vector, out.vector)
            torch.where(is_same, written.vector, out.vector, out=out.vector)
        return self.view.has_any(written.vector != out.vector)

    def go_to(self, x: Tensor) -> None:
        """Make `x` the accepted point."""
        self.x.vector.copy_(x)
        self.away = True
        self.come_back()

    def come_back(self) -> None:
        if self.away:
            self.view.write(self.x)
            self.away = False

    def rein_in(self, limit: float) -> None:
        """Shorten another's move from `x`, so that no entry goes further than `limit`."""
        self.view.read(self.trial)
        move = self.trial.vector.sub_(self.x.vector)
        if limit < (largest := self.view.largest_entry(move)) < math.inf:
            move.mul_(limit / largest).add_(self.x.vector)
            self.view.write(self.trial)

    def tread_carefully(self) -> None:
        """Make the next first trial shorter, so that the next step does not repeat this one."""
        self.caution = max(0.1 * self.caution, 1e-30)

    def caution_for(self, length: float) -> float:
        """The factor on a first trial of this `length`. It leaves a move that stands out from rounding."""
        if self.caution == 1 or not length > 0:
            return self.caution
        return min(max(self.caution, 100 * self.resolution / length), 1.0)

    def spare_gradient(self, *in_use: Tensor | None) -> Buffer:
        for buffer in self._gradients:
            if all(buffer.vector is not vector for vector in in_use):
                return buffer
        self._gradients.append(self.view.buffer())
        return self._gradients[-1]
