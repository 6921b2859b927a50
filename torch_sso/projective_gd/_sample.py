"""Samples of the parameters, and how far each parameter's has moved, in a few operations for any model."""

import math
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sso._vector.transfer import copy_each, upload
from torch_sso.projective_gd._space import Space

WHOLE = 4096  # a parameter of up to this many entries is sampled whole
_SPARSEST = 61  # a prime, so that a sample does not keep to a few columns
_DEPTH = 10  # distances that are added up together
_FEW = 2**15  # entries. Of samples this small, all ten are kept, and are compared at once.


class _Sample(NamedTuple):
    blocks: Tensor  # each parameter has whole rows
    parts: list[Tensor]  # each parameter's
    sections: list[Tensor]  # one for each concatenation


class Samples:
    """Holds the last sample, and what gives the `pending` distances between those before it."""

    def __init__(self, space: Space) -> None:
        self._space = space
        sizes = [shape.numel() for shape in space.shapes]
        self._strides = [1 if size <= WHOLE else min(size // 1024 * 2 + 1, _SPARSEST) for size in sizes]
        self._counts = [-(-size // stride) for size, stride in zip(sizes, self._strides)]
        width = self._width = max(16, math.isqrt(max(self._counts)))
        rows = [-(-count // width) for count in self._counts]
        self._sections = space.layout.banks  # a concatenation is one launch if its parts have one dtype
        order = [member for section in self._sections for member in section]
        firsts = dict(zip(order, accumulate((rows[member] for member in order), initial=0)))
        firsts_in_turn = [firsts[member] for member in range(len(sizes))]
        # Each parameter's blocks, padded with a last one that stays zero.
        starts, lengths = torch.tensor([firsts_in_turn, rows], device="cpu")[:, :, None]
        places = torch.arange(max(rows), device="cpu")
        blocks = (starts + places).masked_fill_(places >= lengths, sum(rows))
        self._blocks, self._shape = upload(blocks.flatten(), space.device), blocks.shape
        ends = [width * sum(rows[member] for member in section) for section in self._sections]
        self._is_on_host = all(device.type == "cpu" for device in space.devices)
        is_deep = self._is_on_host and sum(ends) <= _FEW
        shape = _DEPTH + 1 if is_deep else 2, sum(rows) + 1, width
        self._stack = torch.zeros(shape, dtype=space.dtype, device=space.device)
        self._samples = [
            _Sample(
                each,
                [
                    each.view(-1)[first * width :][:count]
                    for first, count in zip(firsts_in_turn, self._counts)
                ],
                list(each.view(-1).split_with_sizes([*ends, width])[:-1]),
            )
            for each in self._stack
        ]
        self._lengths = None if is_deep else self._stack.new_zeros(_DEPTH, sum(rows) + 1)
        self.pending = 0
        self._addresses: list[int] = []
        self._views: list[Tensor] = []
        self._sources: list[list[Tensor]] = []

    def add(self) -> bool:
        """Sample the parameters. Return whether `distances` must be called before the next."""
        if self._lengths is None:
            self._take(self._samples[self.pending + 1])
        else:
            last, new = self._samples
            self._take(new)
            torch.linalg.vector_norm(last.blocks.sub_(new.blocks), dim=1, out=self._lengths[self.pending])
            self._samples.reverse()
        self.pending += 1
        return self.pending == _DEPTH

    def replace_last(self) -> None:
        """This and the methods after `distances` need all of those to have been taken."""
        self._take(self._samples[0])

    def distances(self) -> Tensor:
        """Each parameter's, squared, from each sample to the next, since the last call."""
        count, self.pending = self.pending, 0
        if self._lengths is not None:
            return self._squares(self._lengths[:count])
        lengths = torch.linalg.vector_norm(self._stack[: count + 1].diff(dim=0), dim=2)
        self._samples[0].blocks.copy_(self._samples[count].blocks)
        return self._squares(lengths)

    def distance_from_last(self) -> Tensor:
        """Each parameter's, squared, as they stand."""
        last, new = self._samples[:2]
        self._take(new)
        return self._squares(torch.linalg.vector_norm(new.blocks.sub_(last.blocks), dim=1)[None])[0]

    def last(self) -> list[Tensor]:
        """Each parameter's part of the last sample, as a view."""
        return self._samples[0].parts

    def entries_of(self, tensors: list[Tensor]) -> list[Tensor]:
        """Those that are sampled, in the order of memory, so that no dense layout needs a copy."""
        ordered = (t.permute(sorted(range(t.dim()), key=t.stride, reverse=True)) for t in tensors)
        return [tensor.reshape(-1)[::stride] for tensor, stride in zip(ordered, self._strides)]

    def _take(self, sample: _Sample) -> None:
        tensors = self._space.tensors()
        # The views keep their memory alive, so no replacement can have the same address.
        addresses = [tensor.data_ptr() for tensor in tensors]
        if addresses != self._addresses:
            self._views = views = self.entries_of([tensor.detach() for tensor in tensors])
            self._sources = [self._padded([views[member] for member in each]) for each in self._sections]
            # With gaps in a parameter's memory, its entries are a copy.
            live = all(view.data_ptr() == address for view, address in zip(views, addresses))
            self._addresses = addresses if live and all(addresses) else []
        if self._is_on_host:  # where this is quicker. An accelerator would copy strided views one by one.
            return copy_each(sample.parts, self._views)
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
