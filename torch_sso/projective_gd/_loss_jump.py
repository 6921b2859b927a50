"""The jump of Algorithm 2 in Senov and Granichin's paper: a surface fitted to loss values."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sso._vector.matrices import Array
from torch_sso.projective_gd._jump import Jumper, JumpResult, JumpSettings, named_directions, take
from torch_sso.projective_gd._layout import Piece, Vector
from torch_sso.projective_gd._space import Space, Tensors
from torch_sso.projective_gd._storage import Storage
from torch_sso.projective_gd._surfaces import fit_quadratic, principal_coordinates
from torch_sso.report import JumpOutcome


class LossJumper(Jumper):
    """Spans `directions` (P) with q iterates, fits a quadratic to the next K losses, and goes to its minimum.

    The K iterates are measured from the first of them, the anchor, which spares their small
    differences the rounding error of their size.
    """

    def __init__(self, space: Space, size: int, settings: JumpSettings, storage: Storage) -> None:
        self._space, self._size, self._settings, self._storage = space, size, settings, storage
        self._scratch, self._offsets, self._anchor = (space.zeros() for _ in range(3))
        self._mean = space.zeros(device=storage.device)
        self._count, self._has_mean = 0, False
        self.directions: list[Vector] = []
        # These are positions, so they are narrow only on request.
        self.direction_dtypes = [storage.dtype or dtype for dtype in space.dtypes]
        # A row per iterate, left on the device: its coordinates, its squared offset, and its loss.
        self._samples: list[Tensor] = []

    def before_step(self) -> None:
        """The iterate is read with its loss, since a closure may change it."""

    def record(self, gradients: Tensors, scale: float, loss: Tensor | None) -> None:
        assert loss is not None
        x = self._scratch
        self._space.copy(x)
        if self._count < self._size:
            self._extend_basis(x)
        else:
            if not self._samples:
                self._anchor.copy_(x)
            torch._foreach_sub_(x.flats, self._anchor.flats)
            torch._foreach_add_(self._offsets.flats, x.flats)
            products = self._space.dots(*((direction, x) for direction in [*self.directions, x]))
            self._samples.append(torch.cat([products.to(loss), loss.view(1)]))
        self._count += 1

    def window_is_full(self) -> bool:
        return self._count >= self._size + self._settings.period

    def jump(
        self, inner: Optimizer, movable: list[bool], active: list[bool], rate_change: float
    ) -> JumpResult:
        try:
            return self._end_window(movable)
        finally:
            self._clear_window()

    def forget(self) -> None:
        self._has_mean = False
        self._clear_window()

    def windows_to_average(self) -> int:
        return int(self._has_mean)

    def average(self, piece: Piece, windows: int) -> Tensor:
        return piece.of(self._mean)

    def vectors(self) -> dict[str, Vector]:
        own = {"offset_sum": self._offsets, "first_iterate": self._anchor, "last_mean": self._mean}
        return {**own, **named_directions(self.directions)}

    def numbers(self) -> dict[str, Any]:
        counts = {"count": self._count, "directions": len(self.directions)}
        return {**counts, "has_mean": self._has_mean, "samples": self._table()}

    def restore(self, numbers: dict[str, Any]) -> None:
        self._count, self._has_mean = numbers["count"], numbers["has_mean"]
        self.directions = [self._new_direction() for _ in range(numbers["directions"])]
        samples = torch.from_numpy(numbers["samples"])
        if self._space.device.type != "cpu":
            samples = samples.to(self._space.dtype).to(self._space.device)
        self._samples = list(samples)

    def _new_direction(self) -> Vector:
        return self._space.zeros(self.direction_dtypes, self._storage.device)

    def _clear_window(self) -> None:
        self._count, self.directions, self._samples = 0, [], []
        self._offsets.zero_()

    def _table(self) -> Array:
        if not self._samples:
            return np.zeros((0, 0))
        return torch.stack(self._samples).cpu().double().numpy()

    def _extend_basis(self, x: Vector) -> None:
        space = self._space
        size = space.norm(x)
        for direction in self.directions * 2:  # twice is enough for orthogonality
            (product,) = space.dots((direction, x))
            for own, along in zip(x.flats, direction.flats):
                own.addcmul_(along.to(own), product.to(own), value=-1)
        remainder = space.norm(x)
        limits = [*space.limits, torch.finfo(self._storage.dtype or space.dtype)]
        # Successive iterates are almost parallel, so there may be fewer than q directions.
        if 4 * max(info.eps for info in limits) * size < remainder < math.inf:
            self.directions.append(self._new_direction())
            torch._foreach_div_(x.flats, remainder)
            self.directions[-1].copy_(x)

    def _end_window(self, movable: list[bool]) -> JumpResult:
        space, samples, mean = self._space, self._table(), self._offsets
        if not np.isfinite(samples).all():
            return JumpResult(JumpOutcome.NON_FINITE)
        points, squares, losses = samples[:, :-2], samples[:, -2], samples[:, -1]
        torch._foreach_div_(mean.flats, len(samples))
        torch._foreach_add_(mean.flats, self._anchor.flats)
        self._mean.copy_(mean)
        self._has_mean = True
        reach = math.sqrt(squares.max())
        coordinates, axes = principal_coordinates(points, 8 * torch.finfo(space.dtype).eps * reach)
        fit = fit_quadratic(coordinates, losses) if len(axes) else None
        if fit is None:
            return JumpResult(JumpOutcome.DEGENERATE)
        slope, hessian = fit
        if np.linalg.eigvalsh(hessian)[0] <= 0:
            return JumpResult(JumpOutcome.NOT_CONVEX)
        # Proposition 1: the minimum inside the subspace, and the mean iterate outside it.
        for weight, direction in zip(-np.linalg.solve(hessian, slope) @ axes, self.directions):
            for own, along in zip(mean.flats, direction.flats):
                own.add_(along.to(own), alpha=np.clip(weight, -1e30, 1e30))
        space.accumulate(mean, space.tensors(), -1.0)
        if held := [mean[member] for member, is_movable in enumerate(movable) if not is_movable]:
            torch._foreach_zero_(held)
        result = take(space, mean, space.norm(mean), movable, self._settings.max_jump * reach)
        return result._replace(directions=len(axes) * bool(result.length))
