"""Samples of the parameters, and how far each parameter's has moved, in a few operations for any model."""

import math

import torch
from torch import Tensor

from torch_sso._vector.transfer import copy_each
from torch_sso.projective_gd._space import Space, Vector

WHOLE = 4096  # a parameter of up to this many entries is sampled whole
_SPARSEST = 61  # a prime, so that a sample does not keep to a few columns
_DEEP, _DEEP_ENTRIES = 11, 2**18  # so many samples are compared at once, if they fit into so many entries


class Samples:
    """A row of samples, whose distances are computed together. The first is the `last` of the row before."""

    def __init__(self, space: Space) -> None:
        self._space = space
        sizes = [shape.numel() for shape in space.shapes]
        self._strides = [1 if size <= WHOLE else min(size // 1024 * 2 + 1, _SPARSEST) for size in sizes]
        counts = [-(-size // stride) for size, stride in zip(sizes, self._strides)]
        # Each parameter has whole blocks. `_blocks` lists them, padded with a last one that stays zero.
        width = max(16, math.isqrt(max(counts)))
        lengths = torch.tensor([-(-count // width) for count in counts], device="cpu")
        starts, places = lengths.cumsum(0) - lengths, torch.arange(max(lengths.tolist()), device="cpu")
        blocks = torch.where(places < lengths[:, None], starts[:, None] + places, lengths.sum())
        self._blocks, self._shape = blocks.flatten().to(space.device), blocks.shape
        shape = sum(lengths.tolist()) + 1, width
        depth = _DEEP if _DEEP * math.prod(shape) <= _DEEP_ENTRIES else 2
        self._stack = torch.zeros(depth, *shape, dtype=space.dtype, device=space.device)
        self._pieces = [
            [sample[start * width :][:count] for start, count in zip(starts.tolist(), counts)]
            for sample in self._stack.flatten(1)
        ]
        self.last, self.pending = self._pieces[0], 0
        self._addresses: list[int] = []
        self._views: list[Tensor] = []

    def add(self) -> bool:
        """Sample the parameters. Return whether the row is full."""
        self.pending += 1
        self.take(self._pieces[self.pending])
        return self.pending == len(self._pieces) - 1

    def take(self, pieces: Vector) -> None:
        tensors = self._space.tensors()
        # The views keep their memory alive, so no replacement can have the same address.
        addresses = [tensor.data_ptr() for tensor in tensors]
        if addresses != self._addresses:
            self._views = self.entries_of([tensor.detach() for tensor in tensors])
            # With gaps in a parameter's memory, its entries are a copy.
            live = all(view.data_ptr() == address for view, address in zip(self._views, addresses))
            self._addresses = addresses if live and all(addresses) else []
        copy_each(pieces, self._views)

    def distances(self) -> Tensor:
        """Each parameter's, squared, from each sample to the next. Only the last sample is kept."""
        stack, count = self._stack, self.pending
        squares = self._squares(
            stack[:1].sub_(stack[1:2]) if count == 1 else stack[1 : count + 1] - stack[:count]
        )
        stack[0].copy_(stack[count])
        self.pending = 0
        return squares

    def distance_from_last(self) -> Tensor:
        """Each parameter's, squared, as they stand. No sample may be pending."""
        self.take(self._pieces[1])
        return self._squares(self._stack[1:2].sub_(self._stack[:1]))[0]

    def entries_of(self, tensors: Vector) -> Vector:
        """Those that are sampled, in the order of memory, so that no dense layout needs a copy."""
        ordered = (t.permute(sorted(range(t.dim()), key=t.stride, reverse=True)) for t in tensors)
        return [tensor.reshape(-1)[::stride] for tensor, stride in zip(ordered, self._strides)]

    def _squares(self, differences: Tensor) -> Tensor:
        squares = torch.linalg.vector_norm(differences, dim=2).square_()
        return squares.index_select(1, self._blocks).view(len(squares), *self._shape).sum(2)
