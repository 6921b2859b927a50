"""A model on all the entries, and its minimum within a box."""

import numpy as np
import torch
from scipy.linalg.lapack import dposv
from torch import Tensor

from torch_sso._vector.matrices import Array
from torch_sso.lqnsso._subspace.curvature import InverseHessian

_ROUNDS = 4


class WholeSpace:
    """What `Fixed` needs of a subspace, with the identity for a basis."""

    def __init__(self, size: int) -> None:
        self.model = InverseHessian(1.0, np.stack([np.zeros((size, size)), np.eye(size)]))
        self.gradient = np.zeros(size)
        self.last_pair: list[Array] = []
        self.calibrated = False

    def times(self, vector: Tensor) -> Tensor:
        return torch.from_numpy(self.model.times(vector.cpu().double().numpy()))

    def keep_pair(self, shift: Array, change: Array) -> None:
        """There is no metric to fit."""

    def direction(
        self, x: Array, pull: Array, held: Array | None, box: list[Array] | None
    ) -> tuple[Array, Array]:
        """The move d to the model's minimum, and the p for which d = -Hp. `pull` is the free gradient."""
        free = -self.model.times(pull)
        if not box:
            return free, pull
        # A little too far, so that rounding cannot leave an entry just short of its bound.
        low, high = (box[0] - x) * (1 + 1e-15), (box[1] - x) * (1 + 1e-15)
        fixed, move, whole, matrix = np.zeros(len(x), bool), free, pull, None
        outside, clamped, shortened, least = held, np.zeros(len(x)), None, 0.0
        for _ in range(_ROUNDS):
            if outside is not None:
                fixed, matrix = fixed | outside, self.model.matrix() if matrix is None else matrix
                (index,) = fixed.nonzero()
                rows = matrix.take(index, 0)
                _, forces, has_failed = dposv(rows.take(index, 1), (clamped - free)[index])
                if has_failed:
                    break
                move, whole = free + forces @ rows, pull.copy()
                move[index], whole[index] = clamped[index], pull[index] - forces
            clamped = np.minimum(np.maximum(move, low), high)
            outside = clamped != move
            if not np.count_nonzero(outside):
                if shortened is None:
                    return move, whole
                break
            # Fixing several entries at once may cost the model more than stopping at the first bound does.
            share = (clamped[outside] / move[outside]).min()
            if (value := share * (move @ pull - share * (move @ whole) / 2)) < least:
                shortened, least = (share * move, share * whole), value
        if clamped @ pull < 0 and move @ pull - move @ whole / 2 <= least:
            return clamped, whole
        move = np.minimum(np.maximum(-self.model.unexplored_scale * pull, low), high)
        return shortened or (move, -move / self.model.unexplored_scale)
