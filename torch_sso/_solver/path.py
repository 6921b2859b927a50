"""What a claim of convergence needs to know of the way that led there."""

import numpy as np
import torch
from torch import Tensor

from torch_sso._solver.objective import Point
from torch_sso._vector.flat import FlatView
from torch_sso._vector.matrices import Array
from torch_sso._vector.matrix_view import looks_like_a_network

_MOST_ENTRIES = 2**14  # above which two more vectors would count


class PathRecord:
    """The `start` on this objective, and the `steepest` slope that each entry has had since.

    Both stay None for a network, which has flat entries at every minimum, and for a large problem.
    """

    def __init__(self, view: FlatView) -> None:
        self._view = view
        is_small = view.dimension <= _MOST_ENTRIES and view.ranks.shards == 1
        self.is_network = looks_like_a_network(view.params)
        self._is_kept = is_small and not self.is_network
        self.reset()

    def reset(self) -> None:
        self.start: Tensor | None = None
        self.steepest: Tensor | None = None

    def add(self, point: Point) -> None:
        if self.steepest is not None:
            self.steepest.clamp_min_(point.projected.abs())
        elif self._is_kept:
            self.start, self.steepest = point.x.clone(), point.projected.abs()

    def state(self) -> Array | None:
        if self.start is None or self.steepest is None:
            return None
        return np.stack([self.start.cpu().numpy(), self.steepest.cpu().numpy()])

    def load(self, state: Array | None) -> None:
        if state is not None and self._is_kept:
            self.start, self.steepest = torch.tensor(state, dtype=self._view.dtype, device=self._view.device)
