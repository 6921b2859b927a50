"""What the two variants of ProjectiveGD share."""

import math
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sso.projective_gd._layout import Piece, Vector
from torch_sso.projective_gd._source import Source
from torch_sso.projective_gd._space import Space, Tensors
from torch_sso.report import JumpOutcome


class JumpSettings(NamedTuple):
    subspace_dim: int | None  # None leaves it to the model's size
    period: int
    max_jump: float
    balance: bool = False  # as in format 1


class JumpResult(NamedTuple):
    reason: JumpOutcome
    directions: int = 0
    length: float = 0.0
    shortened: bool = False
    persistence: float = 0.0


class Jumper(Protocol):
    """Records a window of the inner optimizer's path, and moves the parameters at its end."""

    directions: list[Vector]
    direction_dtypes: list[torch.dtype]

    def reads(self, source: type[Source]) -> bool:
        """Whether its history can go on with this stand-in for gradients."""
        return True

    def before_inner_step(self, inner: Optimizer) -> None:
        """This and the next two are called in every step, also in one that is not recorded."""
        return

    def after_inner_step(self) -> None:
        return

    def end_step(self) -> None:
        return

    def before_step(self) -> None:
        """Called once for each `record`, while the parameters are those that the step starts from."""

    def record(self, gradients: Tensors, scale: float, loss: Tensor | None) -> None:
        """The gradients are `scale` times too large."""

    def window_is_full(self) -> bool: ...

    def jump(
        self, inner: Optimizer, movable: list[bool], active: list[bool], rate_change: float
    ) -> JumpResult:
        """End the window. The `active` parameters had a gradient in this step; the `movable` may move.

        `rate_change` is this window's learning rate over the last one's.
        """

    def forget(self) -> None:
        """Drop the history, this window included."""

    def windows_to_average(self) -> int:
        """0 if the last iterate is likely to be better than any mean."""

    def average(self, piece: Piece, windows: int) -> Tensor:
        """Of the iterates in so many of the last windows."""

    def vectors(self) -> dict[str, Vector]:
        """Those that are in use, by the names that they have in a checkpoint."""

    def numbers(self) -> dict[str, Any]: ...

    def restore(self, numbers: dict[str, Any]) -> None:
        """Afterwards `vectors` has those that were in use, ready to be filled."""


def named_directions(directions: list[Vector]) -> dict[str, Vector]:
    return {f"direction_{place}": direction for place, direction in enumerate(directions)}


def take(space: Space, shift: Vector, full: float, movable: list[bool], limit: float) -> JumpResult:
    """Add `shift`, whose length is `full`, shortened to `limit`, to the movable parameters."""
    length, tensors = min(full, limit), space.tensors()
    if not length > 0 or not math.isfinite(full):
        return JumpResult(JumpOutcome.NO_DESCENT if math.isfinite(full) else JumpOutcome.NON_FINITE)

    def overflows(piece: Piece) -> Tensor:
        old = space.read(piece, tensors.__getitem__)
        new = torch.add(old, piece.of(shift), alpha=length / full).to(old.dtype)
        return (old.isfinite() & ~new.isfinite()).any()

    # Less than half the spacing at the top of the range cannot round a finite number to infinity.
    is_long = length > min(info.max * info.eps / 8 for info in space.limits)
    if is_long and space.total(space.pieces, map(overflows, space.pieces)).item():
        return JumpResult(JumpOutcome.NON_FINITE)
    space.move(shift, space.pieces, movable, length / full)
    return JumpResult(JumpOutcome.JUMPED, length=length, shortened=length < full)
