"""The default jump of ProjectiveGD: a surface fitted to the mean gradients of recent windows."""

import math
from dataclasses import asdict
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sso._vector.matrices import Array
from torch_sso.projective_gd._jump import JumpResult, JumpSettings, named_directions, take
from torch_sso.projective_gd._layout import Piece, Vector
from torch_sso.projective_gd._persistence import Persistence, settled_windows
from torch_sso.projective_gd._source import SOURCES, Gradients, Source, Steered, has_decay
from torch_sso.projective_gd._space import Space, Tensors, differs, dot
from torch_sso.projective_gd._storage import Storage
from torch_sso.projective_gd._surfaces import forward_minimum
from torch_sso.report import JumpOutcome

_EARLY_ALIGNMENT = 0.6  # the least cosine between a jump and the newest move, in the first windows
_EARLY = 8  # directions


class GradientJumper:
    """Jumps forward along `directions` (S), the differences between the mean iterates of past windows.

    `curvature` (B) holds each direction's products with the changes in mean gradient from its own
    window on, so no past gradient is stored but the last.
    """

    def __init__(
        self,
        space: Space,
        size: int,
        settings: JumpSettings,
        storage: Storage,
        source: type[Source] = Gradients,
    ) -> None:
        self._space, self._size, self._settings, self._storage = space, size, settings, storage
        # Unlike a sum, a running mean equals an entry that stands still, to the last bit.
        self._mean, self.gradient_sum = space.zeros(), space.zeros()
        self._last_mean = space.zeros(device=storage.device)
        self._last_gradient = space.zeros(storage.for_moves(space), storage.device)
        self._count = self._windows = 0
        self.directions: list[Vector] = []
        self.direction_dtypes = storage.for_directions(space)
        self.curvature: Array = np.zeros((0, 0))
        self._lengths: list[float] = []
        self._persistence = Persistence()
        self.source = source(space)
        self._decays = False

    def reads(self, source: type[Source]) -> bool:
        return isinstance(self.source, source)

    def before_inner_step(self, inner: Optimizer) -> None:
        self.source.before_step(inner, self.gradient_sum)

    def after_inner_step(self) -> None:
        self.source.after_step(self.gradient_sum)

    def end_step(self) -> None:
        self.source.carry_over(self.gradient_sum)

    def before_step(self) -> None:
        if self._count:
            self._space.approach(self._mean, 1 / (self._count + 1))
        else:
            self._space.copy(self._mean)

    def record(self, gradients: Tensors, scale: float, loss: Tensor | None) -> None:
        self._space.accumulate(self.gradient_sum, gradients, 1 / scale)
        self._count += 1

    def pulled(self, piece: Piece, x: Tensor) -> Tensor:
        """0 for each entry of the parameters `x` that has had no gradient in this window or the last.

        A unit that has just died has none in this one, and balancing may yet take back its last move.
        """
        total = piece.of(self.gradient_sum)
        last = piece.of(self._last_gradient).to(total, copy=True)
        return last.add_(self.source.pulled(total, x, self._count))

    def window_is_full(self) -> bool:
        return self._count >= self._settings.period

    def jump(
        self, inner: Optimizer, movable: list[bool], active: list[bool], rate_change: float
    ) -> JumpResult:
        try:
            torch._foreach_div_(self.gradient_sum.flats, self._count)
            self.source.complete(inner, self.gradient_sum, self._mean, self._count, active)
            self._decays = has_decay(inner.param_groups)
            if not self._windows:
                return self._end_first_window()
            steered = self.source.steering(self.gradient_sum, self._last_gradient, rate_change)
            return self._end_window(movable, steered, self.source.shows_slopes(inner))
        except BaseException:
            self._drop_directions()  # the history may be half written
            raise
        finally:
            self._clear_window()

    def forget(self) -> None:
        self._drop_directions()
        self._clear_window()

    def windows_to_average(self) -> int:
        if len(self.directions) < 2:
            return 0

        def overlaps(piece: Piece) -> Tensor:
            moves = (piece.of(direction).to(piece.of(self._mean)) for direction in self.directions)
            return torch.stack([dot(*neighbours) for neighbours in pairwise(moves)])

        products = self._space.total(self._space.pieces, map(overlaps, self._space.pieces))
        return settled_windows(products.tolist(), self._lengths)

    def average(self, piece: Piece, windows: int) -> Tensor:
        mean = piece.of(self._last_mean).clone()
        for earlier_windows, direction in enumerate(self.directions[len(self.directions) + 1 - windows :], 1):
            mean.sub_(piece.of(direction), alpha=earlier_windows / windows)
        return mean

    def vectors(self) -> dict[str, Vector]:
        return {
            "mean": self._mean,
            "gradient_sum": self.gradient_sum,
            "last_mean": self._last_mean,
            "last_gradient": self._last_gradient,
            **named_directions(self.directions),
        }

    def numbers(self) -> dict[str, Any]:
        counts = {"count": self._count, "windows": self._windows, "course": asdict(self._persistence)}
        return {**counts, "curvature": self.curvature, "lengths": self._lengths, "source": self.source.name}

    def restore(self, numbers: dict[str, Any]) -> None:
        self._count, self._windows = numbers["count"], numbers["windows"]
        self.curvature, self._lengths = numbers["curvature"], numbers["lengths"]
        self._persistence = Persistence(**numbers["course"])
        self.source = SOURCES[numbers["source"]](self._space)
        self.directions = [self._new_direction() for _ in self._lengths]

    def _new_direction(self) -> Vector:
        return self._space.zeros(self.direction_dtypes, self._storage.device)

    def _clear_window(self) -> None:
        self.gradient_sum.zero_()
        self._count = 0

    def _drop_directions(self) -> None:
        self._windows, self.directions, self._lengths, self.curvature = 0, [], [], np.zeros((0, 0))
        self._persistence = Persistence(rest=self._persistence.rest)

    def _end_first_window(self) -> JumpResult:
        squares = self._space.dots((self._mean, self._mean), (self.gradient_sum, self.gradient_sum))
        if not all(map(math.isfinite, squares.tolist())):
            return JumpResult(JumpOutcome.NON_FINITE)
        self._last_mean.copy_(self._mean)
        self._last_gradient.copy_(self.gradient_sum)
        self._windows = 1
        return JumpResult(JumpOutcome.WARMING_UP)

    def _end_window(self, movable: list[bool], steered: Steered, has_slopes: bool) -> JumpResult:
        space, is_early = self._space, self._windows <= min(self._size, _EARLY)
        # A parameter that must not move counts as having stood still.
        now = [own if movable[member] else self._mean[member] for member, own in enumerate(space.tensors())]
        # A row for each direction and then the newest move and the change in gradient.
        sums = (self._products(piece, now, steered) for piece in space.pieces)
        products = space.total(space.pieces, sums).cpu().double().numpy()
        if not np.isfinite(products).all():
            if np.isfinite(products[-2:]).all():  # a direction did not fit into its dtype
                self._drop_directions()
            return JumpResult(JumpOutcome.NON_FINITE)
        overlaps, column, slopes = products[:-1].T
        length = math.sqrt(overlaps[-1])
        cosines = [x / (length * each) if length * each else 0.0 for x, each in zip(overlaps, self._lengths)]
        persistence = float(self._persistence.follow(cosines))
        may_jump = has_slopes and self._persistence.is_earned
        # The newest move is left out: it shares its noise with this gradient, and always looks downhill.
        weights = forward_minimum(slopes[:-1], self.curvature) if may_jump else np.zeros(0)
        limit = self._settings.max_jump * max(self._lengths, default=0.0)
        shift = self._advance(weights, now, steered)
        self._append(column, length)
        if not has_slopes:
            return JumpResult(JumpOutcome.LONG_MOMENTUM, persistence=persistence)
        if not self._persistence.is_earned:
            reason = JumpOutcome.RESTING if self._persistence.rest else JumpOutcome.WARMING_UP
            return JumpResult(reason if length else JumpOutcome.NO_DESCENT, persistence=persistence)
        if shift is None:
            return JumpResult(JumpOutcome.NO_DESCENT, persistence=persistence)
        overlap, square = shift.tolist()
        full = space.norm(self.gradient_sum, square)
        # At a good rate the first windows are far from quadratic, and jumps along them do lasting harm.
        if is_early and overlap < _EARLY_ALIGNMENT * full * length:
            return JumpResult(JumpOutcome.WARMING_UP, persistence=persistence)
        result = take(space, self.gradient_sum, full, movable, limit)
        return result._replace(
            directions=int((weights > 0).sum()) * bool(result.length), persistence=persistence
        )

    def _free(self, piece: Piece, now: list[Tensor]) -> Tensor:
        """1 for an entry that a jump may move: one that has moved in this window, and not by decay alone."""
        free = differs(piece.of(self._mean), self._space.read(piece, now.__getitem__))
        return free.mul_(piece.of(self.gradient_sum)).ne_(0) if self._decays else free

    def _products(self, piece: Piece, now: list[Tensor], steered: Steered) -> Tensor:
        """With the newest move, the change in mean gradient, and the mean gradient of the free entries."""
        mean, gradient = piece.of(self._mean), piece.of(self.gradient_sum)
        probes = mean.new_empty(3, len(mean))
        move, change, pull = probes.unbind()
        torch.ne(mean, self._space.read(piece, now.__getitem__, pull), out=pull)
        steered(piece, pull).mul_(gradient)
        torch.sub(mean, piece.of(self._last_mean).to(mean), out=move)
        torch.sub(gradient, piece.of(self._last_gradient).to(mean), out=change)
        rows = [*map(piece.of, self.directions), move, change]
        return torch.stack([torch.mv(probes, row.to(mean)) for row in rows])

    def _advance(self, weights: Array, now: list[Tensor], steered: Steered) -> Tensor | None:
        """Make this window the last one, with its move as the newest direction.

        With any weights, the jump replaces `gradient_sum`. Return its products with that move and itself.
        """
        space, is_full = self._space, len(self.directions) == self._size
        slot = self.directions[0] if is_full else self._new_direction()
        terms = [(min(weight, 1e30), each) for weight, each in zip(weights, self.directions) if weight]
        sums = []
        for piece in space.pieces:
            mean, last_mean, shift = map(piece.of, (self._mean, self._last_mean, self.gradient_sum))
            move = mean - last_mean.to(mean)
            free = steered(piece, self._free(piece, now)) if terms else None
            piece.of(self._last_gradient).copy_(shift)
            if free is not None:
                shift.zero_()
                for weight, direction in terms:
                    shift.add_(piece.of(direction).to(mean), alpha=weight)
                shift.mul_(free)
                sums.append(torch.stack([dot(move, shift), dot(shift, shift)]))
            piece.of(slot).copy_(move)
            last_mean.copy_(mean)
        self.directions = [*self.directions[is_full:], slot]
        return space.total(space.pieces, sums) if terms else None

    def _append(self, column: Array, length: float) -> None:
        curvature = np.pad(self.curvature, (0, 1))
        curvature[-1] = curvature[:, -1] = column
        drop = len(curvature) - len(self.directions)
        self._lengths, self.curvature = [*self._lengths[drop:], length], curvature[drop:, drop:]
        self._windows += 1
