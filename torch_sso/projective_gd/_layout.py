"""Where each parameter lies in the wrapper's flat buffers, and the pieces in which those are worked on.

Parameters of one shape lie side by side. So an operation on entries takes one call for a piece, and one that
treats each parameter apart takes one for each shape, however many tensors the model has.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sso._vector.allocation import allocate
from torch_sso._vector.flat import entry_count, local
from torch_sso._vector.ranks import layout_of

# The least size of a piece, and the most that a model has. Temporaries are a few pieces. On a CPU they should
# stay in the cache, whereas an accelerator pays for each call.
_ON_HOST, _ON_ACCELERATOR = (2**17, 32), (2**23, 4)


class Stack(NamedTuple):
    """Neighbouring parameters of one shape, with `size` entries each."""

    members: list[int]
    size: int


class Piece(NamedTuple):
    """One run of a buffer: whole stacks, or the `part` of one large parameter that begins at `offset`."""

    stacks: list[Stack]
    members: list[int]
    length: int
    part: tuple[slice, ...] = ()
    offset: int = 0

    def of(self, vector: "Vector") -> Tensor:
        return vector.run(self.members[0], self.offset, self.length)

    def rows(self, entries: Tensor) -> list[Tensor]:
        """The piece's `entries` for each stack: a vector, or for several parameters (count, 1, size)."""
        parts = entries.split_with_sizes([len(members) * size for members, size in self.stacks])
        return [
            part.view(len(members), 1, size) if len(members) > 1 else part
            for part, (members, size) in zip(parts, self.stacks)
        ]

    def factors(self, values: Tensor) -> list[Tensor]:
        """A value for each of the piece's parameters, in shapes that broadcast to its `rows`."""
        parts = values.split_with_sizes([len(stack.members) for stack in self.stacks])
        return [part.view(-1, 1, 1) if len(part) > 1 else part for part in parts]


class Vector(dict[int, Tensor]):
    """By a parameter's number, a view that is laid out like this rank's part of it. `flats` hold them all."""

    def __init__(self) -> None:
        super().__init__()
        self.flats: list[Tensor] = []
        self._starts: dict[int, tuple[Tensor, int]] = {}

    def add(self, flat: Tensor, views: dict[int, Tensor]) -> None:
        self.flats.append(flat)
        self.update(views)
        self._starts.update({member: (flat, int(view.storage_offset())) for member, view in views.items()})

    def run(self, member: int, offset: int, length: int) -> Tensor:
        flat, start = self._starts[member]
        return flat[start + offset : start + offset + length]

    def zero_(self) -> None:
        for flat in self.flats:
            flat.zero_()

    def copy_(self, other: "Vector") -> None:
        for flat, source in zip(self.flats, other.flats):
            flat.copy_(source)


class Layout:
    """`banks` lists the parameters of each dtype, device and sharding, in the order of their buffer.

    Sums over ranks follow the stacks, so those depend only on what all ranks agree on.
    """

    def __init__(self, params: list[Tensor]) -> None:
        tensors = list(map(local, params))
        self._shapes, self._sizes = [tensor.shape for tensor in tensors], list(map(entry_count, params))
        self._orders = list(map(_memory_order, tensors))
        kinds: dict[Any, dict[Any, list[int]]] = defaultdict(lambda: defaultdict(list))
        for member, (param, tensor) in enumerate(zip(params, tensors)):
            shape = param.shape, param.is_complex(), getattr(param, "placements", None)
            kinds[tensor.dtype, tensor.device, layout_of(param)][shape].append(member)
        self.banks: list[list[int]] = []
        self._runs: list[list[int]] = []
        self._places: dict[int, tuple[int, int]] = {}
        for shapes in kinds.values():
            runs = sorted(shapes.values(), key=lambda run: (params[run[0]].dim() < 2, self._sizes[run[0]]))
            self.banks.append(bank := [member for run in runs for member in run])
            self._places.update({member: (len(self.banks), place) for place, member in enumerate(bank)})
            self._runs += runs
        least, most = _ON_HOST if any(tensor.is_cpu for tensor in tensors) else _ON_ACCELERATOR
        self.piece_size = max(least, sum(map(math.prod, self._shapes)) // most)
        self.whole_piece_size = max(least, sum(self._sizes) // most)  # over all ranks

    def stacks(self, members: Iterable[int]) -> list[Stack]:
        """Of these parameters, in the order of the buffers."""
        chosen = set(members)
        stacks: list[Stack] = []
        for run in self._runs:
            most, last = self.whole_piece_size // max(self._sizes[run[0]], 1), None
            for member in filter(chosen.__contains__, run):
                if last and len(last.members) < most and self._are_neighbours(last.members[-1], member):
                    last.members.append(member)
                else:
                    stacks.append(last := Stack([member], self._shapes[member].numel()))
        return stacks

    def pieces(self, stacks: list[Stack]) -> list[Piece]:
        pieces: list[Piece] = []
        for stack in stacks:
            (members, size), last = stack, pieces[-1] if pieces else None
            length = len(members) * size
            if len(members) == 1 and size > self.piece_size:
                pieces += self._split(members[0])
            elif last and self._can_grow(last, members[0], length):
                pieces[-1] = Piece([*last.stacks, stack], last.members + members, last.length + length)
            else:
                pieces.append(Piece([stack], members, length))
        return pieces

    def zeros(self, members: Iterable[int], kinds: Sequence[tuple[torch.dtype, torch.device]]) -> Vector:
        """For these `members`. `kinds` has a dtype and a device for every parameter."""
        vector, chosen = Vector(), set(members)
        for bank in filter(None, ([member for member in bank if member in chosen] for bank in self.banks)):
            sizes = [self._shapes[member].numel() for member in bank]
            flat = allocate((sum(sizes),), *kinds[bank[0]], "subspace_dim")
            vector.add(flat, dict(zip(bank, map(self._shaped, bank, flat.split_with_sizes(sizes)))))
        return vector

    def part(self, piece: Piece, member: int, tensor: Tensor) -> Tensor:
        """What the piece covers of a tensor in the `member`'s shape, in the order of the buffers."""
        order = self._orders[member]
        ordered = tensor.permute(order) if order else tensor
        return ordered[piece.part] if piece.part else ordered

    def _shaped(self, member: int, entries: Tensor) -> Tensor:
        shape, order = self._shapes[member], self._orders[member]
        if not order:
            return entries.view(shape)
        return entries.view([shape[dim] for dim in order]).movedim(list(range(len(order))), order)

    def _are_neighbours(self, first: int, second: int) -> bool:
        bank, place = self._places[first]
        return self._places[second] == (bank, place + 1)

    def _can_grow(self, piece: Piece, member: int, length: int) -> bool:
        fits = not piece.part and piece.length + length <= self.piece_size
        return fits and self._are_neighbours(piece.members[-1], member)

    def _split(self, member: int) -> list[Piece]:
        shape, order = self._shapes[member], self._orders[member]
        parts, sizes = zip(*_parts([shape[dim] for dim in order] or shape, self.piece_size))
        return [
            Piece([Stack([member], size)], [member], size, part, offset)
            for part, size, offset in zip(parts, sizes, accumulate(sizes, initial=0))
        ]


def _memory_order(tensor: Tensor) -> list[int]:
    """Of the dimensions, or nothing if it is the usual one. Fused calls need tensors with equal strides.

    The first dimension stays first, as it does with channels last, so that a matrix keeps its rows.
    """
    if tensor.is_contiguous():
        return []
    return [0, *sorted(range(1, tensor.dim()), key=tensor.stride, reverse=True)]


def _parts(shape: Sequence[int], most: int) -> Iterator[tuple[tuple[slice, ...], int]]:
    """Slices that are each one run of memory, of at most so many entries, and their sizes."""
    if math.prod(shape) <= most:
        yield (), math.prod(shape)
        return
    step = max(1, most // math.prod(shape[1:]))
    step = math.ceil(shape[0] / math.ceil(shape[0] / step))
    for start in range(0, shape[0], step):
        for rest, size in _parts(shape[1:], most):
            yield (slice(start, start + step), *rest), min(step, shape[0] - start) * size
