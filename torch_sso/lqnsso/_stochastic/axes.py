"""The eigenvectors of a block Kronecker preconditioner, for one side of several matrices of one shape."""

import contextlib
import math

import torch
from torch import Tensor

from torch_sso._vector.ranks import Ranks
from torch_sso._vector.transfer import on_any_device

_NEW = 0.05  # a batch's weight in the second moments
_SHIFT = 1e-6  # It leaves the eigenvectors alone. Without it, LAPACK gives NaN for a block with dead units.


class Axes:
    """For each block, the axes as the rows of `vectors`, and the gradients' second `moments` along them."""

    def __init__(self, blocks: int, size: int, like: Tensor, ranks: Ranks) -> None:
        self.moments, self._ranks = like.new_zeros(blocks, size, size), ranks
        self.vectors = torch.zeros_like(self.moments)
        self.vectors.diagonal(dim1=1, dim2=2).fill_(1)

    def observe(self, gradients: Tensor) -> None:
        """They are along these axes already, in the shape (blocks, size, anything)."""
        if self._ranks.shards > 1:
            self.moments.lerp_(self._ranks.total(torch.bmm(gradients, gradients.mT)), _NEW)
        else:
            self.moments.baddbmm_(gradients, gradients.mT, beta=1 - _NEW, alpha=_NEW)

    def refresh(self) -> Tensor:
        """Turn to the eigenvectors of the moments. Return the matrices that take old coordinates to new."""
        scale = self.moments.diagonal(dim1=1, dim2=2).amax(1)[:, None, None]
        turns = same = torch.ones_like(self.moments[:, 0]).diag_embed()
        scaled = (self.moments / scale).nan_to_num_(0, 0, 0).add_(same, alpha=_SHIFT)
        with contextlib.suppress(torch.linalg.LinAlgError):  # where it fails, the old axes will do
            turns = on_any_device(torch.linalg.eigh, scaled)[1]
        turns = torch.where(turns.sum((1, 2), keepdim=True).abs() < math.inf, turns, same)
        self.moments = turns.mT @ self.moments @ turns
        self.vectors = torch.bmm(turns.mT, self.vectors)
        return turns.mT
