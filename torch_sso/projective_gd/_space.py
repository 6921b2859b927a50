"""The wrapped parameters, tensor by tensor, each with its own dtype, device and sharding."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sso._vector.allocation import allocate
from torch_sso._vector.flat import Groups, check_params, entry_count, local, same_layout, signature
from torch_sso._vector.ranks import Shards, is_sharded

Vector = list[Tensor]  # for each parameter, a tensor in the shape of this rank's part of it

_SMALLEST_PIECE, _PIECES = 2**17, 32


class Piece(NamedTuple):
    """Part of one parameter. Working piece by piece keeps temporaries small beside the model."""

    member: int
    part: tuple[slice, ...]

    def of(self, vector: Sequence[Tensor] | dict[int, Tensor]) -> Tensor:
        return vector[self.member][self.part] if self.part else vector[self.member]


class Space:
    """`dtypes` are those of the arithmetic, at least float32. Sums end up in `dtype`, on `device`."""

    def __init__(self, params: list[Tensor]) -> None:
        check_params(params)
        self.params, self.shards = params, Shards(params)
        self._signature = signature(params)
        self._is_plain = not any(is_sharded(param) or param.is_complex() for param in params)
        tensors = self.tensors()
        self.shapes = [tensor.shape for tensor in tensors]
        self.devices = [tensor.device for tensor in tensors]
        self.dtypes = [torch.promote_types(tensor.dtype, torch.float32) for tensor in tensors]
        self.limits = [torch.finfo(tensor.dtype) for tensor in tensors]
        self.rounds = self.dtypes != [tensor.dtype for tensor in tensors]
        self.dtype, self.device = max(zip(self.dtypes, self.devices), key=lambda pair: pair[0].itemsize)
        self.sizes = list(map(entry_count, params))
        self.piece_size = max(_SMALLEST_PIECE, sum(map(math.prod, self.shapes)) // _PIECES)
        self.pieces = [
            Piece(member, part)
            for member, shape in enumerate(self.shapes)
            for part in _parts(shape, self.piece_size)
        ]

    def describes(self, params: list[Tensor]) -> bool:
        return signature(params) == self._signature

    def has_layout_of(self, params: list[Tensor]) -> bool:
        """Whether these are the same parameters, perhaps moved to another dtype or device."""
        return same_layout(signature(params), self._signature)

    def tensors(self) -> Vector:
        return self.params if self._is_plain else [local(param) for param in self.params]

    def gradients(self, grads: list[Tensor | None] | None = None) -> list[Tensor | None]:
        """This rank's part of each parameter's, or of `grads`. A sparse one stays sparse if it can."""
        grads = [param.grad for param in self.params] if grads is None else grads
        if self._is_plain:
            return grads
        return [g if g is None else local(g.to_dense() if g.is_sparse else g) for g in grads]

    def groups_of_params(self, groups: Groups) -> Groups:
        owners = {id(param): group for group in groups for param in group["params"]}
        return [owners[id(param)] for param in self.params]

    def zeros(
        self,
        dtypes: Sequence[torch.dtype] | None = None,
        device: torch.device | None = None,
        members: Iterable[int] | None = None,
    ) -> Vector:
        """A tensor for each of the `members`. Those of one kind share an allocation, which is checked."""
        members = list(range(len(self.params)) if members is None else members)
        kinds, found = defaultdict(list), {}
        for member in members:
            kinds[(dtypes or self.dtypes)[member], device or self.devices[member]].append(member)
        for kind, alike in kinds.items():
            sizes = [self.shapes[member].numel() for member in alike]
            parts = allocate((sum(sizes),), *kind, "subspace_dim").split_with_sizes(sizes)
            found.update({member: part.view(self.shapes[member]) for member, part in zip(alike, parts)})
        return [found[member] for member in members]

    def by_member(self, pieces: Iterable[Piece], sums: Iterable[Tensor]) -> Tensor:
        """From a tensor of sums for each piece, a row for each of their parameters, over all shards."""
        rows: dict[int, Tensor] = {}
        for piece, values in zip(pieces, sums):
            rows[piece.member] = rows[piece.member] + values if piece.member in rows else values
        return self.shards.each(torch.stack([self._home(row) for row in rows.values()]), list(rows))

    def total(self, pieces: Iterable[Piece], sums: Iterable[Tensor]) -> Tensor:
        """The same, summed over the parameters too."""
        return self.shards.total([(piece.member, self._home(values)) for piece, values in zip(pieces, sums)])

    def dots(self, *pairs: tuple[Vector, Vector]) -> Tensor:
        """The first of a pair may have another dtype and device."""
        sums = (torch.stack([dot(piece.of(a), piece.of(b)) for a, b in pairs]) for piece in self.pieces)
        return self.total(self.pieces, sums)

    def norm(self, vector: Vector, square: float | None = None) -> float:
        """The Euclidean norm, also where its `square`, if that is known, overflows or underflows."""
        square = self.dots((vector, vector)).item() if square is None else square
        info = min(map(torch.finfo, set(self.dtypes)), key=lambda info: info.max)
        if math.isnan(square) or info.tiny / info.eps < square < math.inf:
            return math.sqrt(square)
        unit = info.max**0.75 if square == math.inf else info.tiny**0.75
        scaled = (piece.of(vector) / unit for piece in self.pieces)
        return unit * math.sqrt(self.total(self.pieces, (dot(part, part) for part in scaled)).item())

    def _home(self, values: Tensor) -> Tensor:
        return values.to(self.device, self.dtype)


def dot(any_kind: Tensor, wide: Tensor) -> Tensor:
    return torch.dot(any_kind.to(wide).reshape(-1), wide.reshape(-1))


def differs(a: Tensor, b: Any) -> Tensor:
    """1 or 0 in the dtype of `a`. On a CPU, a product with this is many times as fast as a mask."""
    return torch.ne(a, b, out=torch.empty_like(a))


def _parts(shape: Sequence[int], most: int) -> Iterator[tuple[slice, ...]]:
    """Slices that are each one run of memory, of at most so many entries."""
    if math.prod(shape) <= most:
        yield ()
        return
    step = max(1, most // math.prod(shape[1:]))
    step = math.ceil(shape[0] / math.ceil(shape[0] / step))
    for start in range(0, shape[0], step):
        for rest in _parts(shape[1:], most):
            yield slice(start, start + step), *rest
