"""The jump of Algorithm 2 in Senov and Granichin's paper: a surface fitted to loss values."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sso._vector.matrices import Array
from torch_sso.projective_gd._jump import Jumper, JumpResult
from torch_sso.projective_gd._surfaces import fit_quadratic, principal_coordinates
from torch_sso.report import JumpOutcome


class LossJumper(Jumper):
    """Spans `directions` (P) with q iterates, fits a quadratic to the next K losses, and goes to its minimum.

    The K iterates are measured from the first of them, the anchor, which spares their small
    differences the rounding error of their size.
    """

    saved = ("count", "has_mean")

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        view = self.view
        self._scratch, self._offsets, self._anchor = (
            view.split(self._new_vector(view.device)) for _ in range(3)
        )
        self._mean = self._new_vector(self.device)
        self.buffers = {"offset_sum": self._offsets.vector, "anchor": self._anchor.vector, "mean": self._mean}
        self.count, self.has_mean = 0, False
        # A row per iterate, left on the device: its coordinates, its squared offset, and its loss.
        self._samples: list[Tensor] = []

    def record(self, loss: Tensor | None) -> None:
        assert loss is not None
        x = self._scratch.vector
        self.view.read(self._scratch)
        if self.count < self.settings.subspace_dim:
            self._extend_basis(x)
        else:
            if not self._samples:
                self._anchor.vector.copy_(x)
            self._offsets.vector.add_(x.sub_(self._anchor.vector))
            products = [torch.dot(direction.to(x), x) for direction in [*self.directions, x]]
            ranks = self.view.ranks
            self._samples.append(ranks.agree(torch.stack([*products, loss / ranks.shards])))
        self.count += 1

    def window_is_full(self) -> bool:
        return self.count >= self.settings.subspace_dim + self.settings.period

    def jump(self, inner: torch.optim.Optimizer, movable: list[bool], active: list[bool]) -> JumpResult:
        try:
            return self._end_window(movable)
        finally:
            self._clear_window()

    def forget(self) -> None:
        self.has_mean = False
        self._clear_window()

    def average(self) -> Tensor | None:
        return self._mean.to(self.view.device, copy=True) if self.has_mean else None

    def state(self) -> dict[str, Any]:
        return {**super().state(), "samples": self._table()}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        samples = torch.from_numpy(state["samples"])
        if self.view.device.type != "cpu":
            samples = samples.to(self.view.dtype).to(self.view.device)
        self._samples = list(samples)

    def _clear_window(self) -> None:
        self.count, self.directions, self._samples = 0, [], []
        self._offsets.vector.zero_()

    def _table(self) -> Array:
        if not self._samples:
            return np.zeros((0, 0))
        return torch.stack(self._samples).cpu().double().numpy()

    def _extend_basis(self, x: Tensor) -> None:
        view = self.view
        size = view.norm(x)
        for direction in self.directions * 2:  # twice is enough for orthogonality
            row = direction.to(x)
            x.addcmul_(row, view.ranks.total(torch.dot(row, x)), value=-1)
        remainder = view.norm(x)
        epsilon = max(view.epsilon, torch.finfo(self._history_dtype).eps)
        # Successive iterates are almost parallel, so there may be fewer than q directions.
        if 4 * epsilon * size < remainder < math.inf:
            self.directions.append(self._new_direction().copy_(x.div_(remainder)))

    def _end_window(self, movable: list[bool]) -> JumpResult:
        view, samples = self.view, self._table()
        if not np.isfinite(samples).all():
            return JumpResult(JumpOutcome.NON_FINITE)
        points, squares, losses = samples[:, :-2], samples[:, -2], samples[:, -1]
        mean = self._offsets.vector.div_(len(samples)).add_(self._anchor.vector)
        self._mean.copy_(mean)
        self.has_mean = True
        reach = math.sqrt(squares.max())
        coordinates, axes = principal_coordinates(points, 8 * view.limits.eps * reach)
        fit = fit_quadratic(coordinates, losses) if len(axes) else None
        if fit is None:
            return JumpResult(JumpOutcome.DEGENERATE)
        slope, hessian = fit
        if np.linalg.eigvalsh(hessian)[0] <= 0:
            return JumpResult(JumpOutcome.NOT_CONVEX)
        # Proposition 1: the minimum inside the subspace, and the mean iterate outside it.
        for weight, direction in zip(-np.linalg.solve(hessian, slope) @ axes, self.directions):
            mean.add_(direction.to(mean.device), alpha=np.clip(weight, -1e30, 1e30))
        view.read(self._scratch)
        mean.sub_(self._scratch.vector)
        limit = self.settings.max_jump * reach
        return self._take(self._offsets, self._scratch, movable, limit, len(axes))
