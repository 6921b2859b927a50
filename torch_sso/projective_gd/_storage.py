"""How much the wrapper stores, in which dtypes and where, given the size of the model."""

from typing import NamedTuple

import torch

from torch_sso.projective_gd._sample import WHOLE
from torch_sso.projective_gd._space import Space

_LARGE, _HUGE = 10**6, 10**7  # entries
_NARROW = {torch.float32: torch.bfloat16, torch.float64: torch.float32}


class Storage(NamedTuple):
    """The user's `history_dtype` and `history_device`."""

    dtype: torch.dtype | None
    device: torch.device | None

    def for_moves(self, space: Space) -> list[torch.dtype]:
        """A move or a gradient keeps its relative precision at half the width, where a position does not."""
        if not is_large(space):
            return space.dtypes
        width = self.dtype.itemsize if self.dtype else 0
        return [wide if width >= wide.itemsize else _NARROW[wide] for wide in space.dtypes]

    def for_directions(self, space: Space) -> list[torch.dtype]:
        return [self.dtype] * len(space.params) if self.dtype else self.for_moves(space)


def is_large(space: Space) -> bool:
    return sum(space.sizes) >= _LARGE


def default_subspace_dim(space: Space) -> int:
    """What fits into 9.5 copies of a large model, or 7 of a huge one, at half a copy each."""
    size = sum(space.sizes)
    if size < _LARGE or size >= _HUGE:
        return 8 if size < _LARGE else 2
    watched_whole = sum(each for each in space.sizes if each <= WHOLE)  # the monitor holds these twice
    return 6 - round(4 * watched_whole / size)
