"""Samples of the parameters, and how far each parameter's has moved, in a few operations for any model."""

import math
from itertools import accumulate, groupby
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sso._vector.transfer import upload
from torch_sso.projective_gd._space import Space

WHOLE = 4096  # a parameter of up to this many entries is sampled whole
_SPARSEST = 61  # a prime, so that a sample does not keep to a few columns
_DEPTH = 10  # distances that are added up together


class _Sample(NamedTuple):
    blocks: Tensor  # each parameter has whole rows
    sections: list[Tensor]  # one for each concatenation


class Samples:
    """Holds the last sample, and `pending` distances between those before it, block by block."""

    def __init__(self, space: Space) -> None:
        self._space = space
        sizes = [shape.numel() for shape in space.shapes]
        self._strides = [1 if size <= WHOLE else min(size // 1024 * 2 + 1, _SPARSEST) for size in sizes]
        self._counts = [-(-size // stride) for size, stride in zip(sizes, self._strides)]
        width = self._width = max(16, math.isqrt(max(self._counts)))
        rows = [-(-count // width) for count in self._counts]
        # A concatenation is one launch if its parts have one dtype, and quick on a CPU if they have no gaps.
        self._sections = [
            list(section)
            for bank in space.layout.banks
            for _, section in groupby(sorted(bank, key=self._has_gaps), self._has_gaps)
        ]
        order = [member for section in self._sections for member in section]
        firsts = dict(zip(order, accumulate((rows[member] for member in order), initial=0)))
        self._firsts = [firsts[member] for member in range(len(sizes))]
        # Each parameter's blocks, padded with a last one that stays zero.
        starts, lengths = torch.tensor([self._firsts, rows], device="cpu")[:, :, None]
        places = torch.arange(max(rows), device="cpu")
        blocks = (starts + places).masked_fill_(places >= lengths, sum(rows))
        self._blocks, self._shape = upload(blocks.flatten(), space.device), blocks.shape
        ends = [width * sum(rows[member] for member in section) for section in self._sections]
        self._last, self._next = (
            _Sample(each, list(each.view(-1).split_with_sizes([*ends, width])[:-1]))
            for each in torch.zeros(2, sum(rows) + 1, width, dtype=space.dtype, device=space.device)
        )
        self._lengths = self._last.blocks.new_zeros(_DEPTH, sum(rows) + 1)
        self._slots, self.pending = self._lengths.unbind(), 0
        self._addresses: list[int] = []
        self._sources: list[list[Tensor]] = []

    def add(self) -> bool:
        """Sample the parameters. Return whether `distances` must be called before the next."""
        self._take(self._next)
        difference = self._last.blocks.sub_(self._next.blocks)
        torch.linalg.vector_norm(difference, dim=1, out=self._slots[self.pending])
        self._last, self._next, self.pending = self._next, self._last, self.pending + 1
        return self.pending == _DEPTH

    def replace_last(self) -> None:
        self._take(self._last)

    def distances(self) -> Tensor:
        """Each parameter's, squared, from each sample to the next, since the last call."""
        count, self.pending = self.pending, 0
        return self._squares(self._lengths[:count])

    def distance_from_last(self) -> Tensor:
        """Each parameter's, squared, as they stand."""
        self._take(self._next)
        difference = self._next.blocks.sub_(self._last.blocks)
        return self._squares(torch.linalg.vector_norm(difference, dim=1)[None])[0]

    def last(self) -> list[Tensor]:
        """Each parameter's part of the last sample, as a view."""
        entries = self._last.blocks.view(-1)
        return [entries[first * self._width :][:count] for first, count in zip(self._firsts, self._counts)]

    def entries_of(self, tensors: list[Tensor]) -> list[Tensor]:
        """Those that are sampled, in the order of memory, so that no dense layout needs a copy."""
        ordered = (t.permute(sorted(range(t.dim()), key=t.stride, reverse=True)) for t in tensors)
        return [tensor.reshape(-1)[::stride] for tensor, stride in zip(ordered, self._strides)]

    def _has_gaps(self, member: int) -> bool:
        return self._strides[member] > 1

    def _take(self, sample: _Sample) -> None:
        tensors = self._space.tensors()
        # The views keep their memory alive, so no replacement can have the same address.
        addresses = [tensor.data_ptr() for tensor in tensors]
        if addresses != self._addresses:
            views = self.entries_of([tensor.detach() for tensor in tensors])
            self._sources = [self._padded([views[member] for member in each]) for each in self._sections]
            # With gaps in a parameter's memory, its entries are a copy.
            live = all(view.data_ptr() == address for view, address in zip(views, addresses))
            self._addresses = addresses if live and all(addresses) else []
        for section, sources in zip(sample.sections, self._sources):
            if (section.dtype, section.device) == (sources[0].dtype, sources[0].device):
                torch.cat(sources, out=section)
            else:
                section.copy_(torch.cat(sources))

    def _padded(self, views: list[Tensor]) -> list[Tensor]:
        zeros, parts = views[0].new_zeros(self._width), []
        for view in views:
            parts += [view, zeros[: -len(view) % self._width]] if len(view) % self._width else [view]
        return parts

    def _squares(self, lengths: Tensor) -> Tensor:
        return lengths.square_().index_select(1, self._blocks).view(len(lengths), *self._shape).sum(2)
