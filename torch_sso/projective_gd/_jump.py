"""What the two variants of ProjectiveGD share."""

import math
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torch_sso._vector.allocation import allocate
from torch_sso._vector.flat import Buffer, FlatView
from torch_sso.report import JumpOutcome


class JumpSettings(NamedTuple):
    subspace_dim: int
    period: int
    max_jump: float
    balance: bool = False  # as in format 1


class JumpResult(NamedTuple):
    reason: JumpOutcome
    directions: int = 0
    length: float = 0.0
    shortened: bool = False


class Jumper:
    """Records a window of the inner optimizer's path, and moves the parameters at its end."""

    saved: ClassVar[tuple[str, ...]]  # the numbers and small matrices that go into a checkpoint
    buffers: dict[str, Tensor]  # the tensors that do
    count: int

    def __init__(
        self,
        view: FlatView,
        settings: JumpSettings,
        history_dtype: torch.dtype | None,
        history_device: torch.device | None,
    ) -> None:
        self.view, self.settings = view, settings
        self.device = history_device or view.device
        self.directions: list[Tensor] = []
        self._history_dtype = history_dtype or view.dtype

    def record(self, loss: Tensor | None) -> None:
        """Add the current parameters, and their gradients or `loss`, to the window."""
        raise NotImplementedError

    def window_is_full(self) -> bool:
        raise NotImplementedError

    def jump(self, inner: torch.optim.Optimizer, movable: list[bool], active: list[bool]) -> JumpResult:
        """End the window. The `active` parameters had a gradient in this step; the `movable` may move."""
        raise NotImplementedError

    def forget(self) -> None:
        """Drop the history, this window included."""
        raise NotImplementedError

    def average(self) -> Tensor | None:
        """The mean of the recent iterates as a new vector, or None before the first window has ended."""
        raise NotImplementedError

    def state(self) -> dict[str, Any]:
        numbers = {name: getattr(self, name) for name in self.saved}
        return {**self.buffers, **numbers, "directions": self.directions}

    def load(self, state: dict[str, Any]) -> None:
        for name in self.saved:
            setattr(self, name, state[name])
        for name, buffer in self.buffers.items():
            buffer.copy_(state[name])
        self.directions = [self._new_direction().copy_(vector) for vector in state["directions"]]

    def _new_vector(self, device: torch.device) -> Tensor:
        return allocate((self.view.length,), self.view.dtype, device, "subspace_dim")

    def _new_direction(self) -> Tensor:
        return allocate((self.view.length,), self._history_dtype, self.device, "subspace_dim")

    def _take(
        self, shift: Buffer, spare: Buffer, movable: list[bool], limit: float, directions: int
    ) -> JumpResult:
        """Add `shift`, shortened to `limit`, to the movable parameters. Both buffers are overwritten."""
        view = self.view
        full = view.norm(view.scale(shift.vector, movable))
        length = min(full, limit)
        if not length > 0 or not math.isfinite(full):
            return JumpResult(JumpOutcome.NO_DESCENT if math.isfinite(full) else JumpOutcome.NON_FINITE)
        view.read(spare)
        torch.add(spare.vector, shift.vector, alpha=length / full, out=shift.vector)
        # Less than half the spacing at the top of the range cannot round a finite number to infinity.
        if length > view.largest * view.epsilon / 8 and view.overflows(shift.vector, spare.vector):
            return JumpResult(JumpOutcome.NON_FINITE)
        for tensor, piece, free in zip(view.tensors(), shift.pieces, movable):
            if free:
                tensor.copy_(piece)
        return JumpResult(JumpOutcome.JUMPED, directions, length, length < full)
