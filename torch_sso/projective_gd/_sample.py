"""Samples of the parameters, and how far each parameter's has moved, in a few operations for any model."""

import math

import torch
from torch import Tensor

from torch_sso._vector.flat import FlatView

_WHOLE = 4096  # a parameter of up to this many entries is sampled whole
_SPARSEST = 61  # a prime, so that a sample does not keep to a few columns


class Samples:
    """Three samples: where the `last` step ended, and `before` and `after` this one."""

    def __init__(self, view: FlatView) -> None:
        self._view = view
        sizes = [tensor.numel() for tensor in view.tensors()]
        self._strides = [1 if size <= _WHOLE else min(size // _WHOLE * 2 + 1, _SPARSEST) for size in sizes]
        counts = [-(-size // stride) for size, stride in zip(sizes, self._strides)]
        # Each parameter has whole blocks. `_blocks` lists them, padded with a last one that stays zero.
        width = max(16, math.isqrt(max(counts)))
        lengths = torch.tensor([-(-count // width) for count in counts], device="cpu")
        starts, places = lengths.cumsum(0) - lengths, torch.arange(max(lengths.tolist()), device="cpu")
        blocks = torch.where(places < lengths[:, None], starts[:, None] + places, lengths.sum())
        self._blocks, self._shape = blocks.flatten().to(view.device), (2, *blocks.shape)
        stack = torch.zeros(3, sum(lengths.tolist()) + 1, width, dtype=view.dtype, device=view.device)
        self._samples, self._first_two = stack.unbind(), stack[:2]
        self.last, self.before, self.after = (
            [sample[start * width :][:count] for start, count in zip(starts.tolist(), counts)]
            for sample in stack.flatten(1)
        )
        self._addresses: list[int] = []
        self._views: list[Tensor] = []

    def take(self, pieces: list[Tensor]) -> None:
        """Sample the parameters into one of the three."""
        tensors = self._view.tensors()
        # The views keep their memory alive, so no replacement can have the same address.
        addresses = [tensor.data_ptr() for tensor in tensors]
        if addresses != self._addresses:
            self._views = self.entries_of([tensor.detach() for tensor in tensors])
            # With gaps in a parameter's memory, its entries are a copy.
            live = all(view.data_ptr() == address for view, address in zip(self._views, addresses))
            self._addresses = addresses if live and all(addresses) else []
        torch._foreach_copy_(pieces, self._views)

    def advance(self) -> Tensor:
        """Each parameter's squared distance from `last` to `before` and on to `after`, the new `last`."""
        last, before, after = self._samples
        last.sub_(before)
        before.sub_(after)
        squares = self._squares(self._first_two)
        last.copy_(after)
        return squares

    def distance_from_last(self) -> Tensor:
        """Each parameter's, squared, as they stand between steps."""
        self.take(self.before)
        self._samples[1].sub_(self._samples[0])
        return self._squares(self._first_two)[1]

    def entries_of(self, tensors: list[Tensor]) -> list[Tensor]:
        """Those that are sampled, in the order of memory, so that no dense layout needs a copy."""
        ordered = (t.permute(sorted(range(t.dim()), key=t.stride, reverse=True)) for t in tensors)
        return [tensor.reshape(-1)[::stride] for tensor, stride in zip(ordered, self._strides)]

    def _squares(self, samples: Tensor) -> Tensor:
        norms = torch.linalg.vector_norm(samples, dim=2)
        return norms.square_().index_select(1, self._blocks).view(self._shape).sum(2)
