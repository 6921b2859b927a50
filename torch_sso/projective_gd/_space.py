"""The wrapped parameters, each with its own dtype, device and sharding, and arithmetic on their vectors."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from torch_sso._vector.flat import Groups, check_params, entry_count, local, same_layout, signature
from torch_sso._vector.ranks import Shards, is_sharded
from torch_sso._vector.transfer import copy_each
from torch_sso.projective_gd._layout import Layout, Piece, Vector

Tensors = Sequence[Tensor | None]  # for each parameter, one in the shape of this rank's part of it, or None


class Space:
    """`dtypes` are those of the arithmetic, at least float32. Sums end up in `dtype`, on `device`."""

    def __init__(self, params: list[Tensor]) -> None:
        check_params(params)
        self.params, self.shards, self.layout = params, Shards(params), Layout(params)
        self._signature = signature(params)
        self._is_plain = not any(is_sharded(param) or param.is_complex() for param in params)
        tensors = self.tensors()
        self.shapes = [tensor.shape for tensor in tensors]
        self.devices = [tensor.device for tensor in tensors]
        self._own_dtypes = [tensor.dtype for tensor in tensors]
        self.dtypes = [torch.promote_types(tensor.dtype, torch.float32) for tensor in tensors]
        self.limits = [torch.finfo(tensor.dtype) for tensor in tensors]
        self.dtype, self.device = max(zip(self.dtypes, self.devices), key=lambda pair: pair[0].itemsize)
        self.sizes = list(map(entry_count, params))
        self.pieces = self.layout.pieces(self.layout.stacks(range(len(params))))
        # A fused call takes tensors of one dtype, so narrower parameters go piece by piece instead.
        self._wide_banks = [bank for bank in self.layout.banks if not self._is_narrow(bank[0])]
        self._narrow_pieces = [piece for piece in self.pieces if self._is_narrow(piece.members[0])]

    def describes(self, params: list[Tensor]) -> bool:
        return signature(params) == self._signature

    def has_layout_of(self, params: list[Tensor]) -> bool:
        """Whether these are the same parameters, perhaps moved to another dtype or device."""
        return same_layout(signature(params), self._signature)

    def tensors(self) -> list[Tensor]:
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
        kinds = [(dtype, device or own) for dtype, own in zip(dtypes or self.dtypes, self.devices)]
        return self.layout.zeros(range(len(self.params)) if members is None else members, kinds)

    def read(
        self, piece: Piece, tensor_of: Callable[[int], Tensor | None], room: Tensor | None = None
    ) -> Tensor:
        """The piece's entries, of a tensor or of zeros for each parameter. It may be a view, or in `room`."""
        parts, zero = [], None
        for members, size in piece.stacks:
            for member in members:
                if (tensor := tensor_of(member)) is None:
                    if zero is None:
                        zero = torch.zeros(1, dtype=self._own_dtypes[member], device=self.devices[member])
                    parts.append(zero.expand(size))
                else:
                    parts.append(self.layout.part(piece, member, tensor).reshape(-1))
        fits = room is not None and all(part.dtype == room.dtype for part in parts)
        return torch.cat(parts, out=room if fits else None) if len(parts) > 1 else parts[0]

    def write(self, piece: Piece, entries: Tensor) -> None:
        """Set this piece of the parameters."""
        tensors = self.tensors()
        parts = [self.layout.part(piece, member, tensors[member]) for member in piece.members]
        values = entries.split_with_sizes([part.numel() for part in parts])
        copy_each(parts, [own.view(part.shape) for own, part in zip(values, parts)])

    def copy(self, vector: Vector, members: Iterable[int] | None = None) -> None:
        """Set it to the parameters, or to some of them."""
        members, tensors = list(vector if members is None else members), self.tensors()
        copy_each([vector[member] for member in members], [tensors[member] for member in members])

    def approach(self, vector: Vector, weight: float) -> None:
        """Move it this share of the way to the parameters."""
        tensors = self.tensors()
        for bank in self._wide_banks:
            torch._foreach_lerp_([vector[m] for m in bank], [tensors[m] for m in bank], weight)
        for piece in self._narrow_pieces:
            own = piece.of(vector)
            own.lerp_(self.read(piece, tensors.__getitem__).to(own.dtype), weight)

    def accumulate(self, vector: Vector, terms: Tensors, alpha: float = 1.0) -> None:
        """Add `alpha` times the `terms`, which may be sparse."""
        dense = [term if term is not None and term.layout is torch.strided else None for term in terms]
        for bank in self._wide_banks:
            if given := {member: term for member in bank if (term := dense[member]) is not None}:
                torch._foreach_add_([vector[member] for member in given], list(given.values()), alpha=alpha)
        for piece in self._narrow_pieces:
            if any(dense[member] is not None for member in piece.members):
                piece.of(vector).add_(self.read(piece, dense.__getitem__), alpha=alpha)
        for member, (term, added) in enumerate(zip(terms, dense)):
            if term is not None and added is None:
                vector[member].add_(term.to(self.dtypes[member]), alpha=alpha)

    def move(self, shift: Vector, pieces: list[Piece], movable: Sequence[bool], alpha: float = 1.0) -> None:
        """Add `alpha` times `shift`, which is overwritten, to the movable parameters in these pieces."""
        tensors = self.tensors()
        for _, alike in groupby(pieces, lambda piece: self._kind(piece.members[0])):
            own = list(alike)
            members = [m for m in dict.fromkeys(m for piece in own for m in piece.members) if movable[m]]
            targets, sources = [tensors[m] for m in members], [shift[m] for m in members]
            if members and self._is_narrow(members[0]):
                for piece in own:
                    end = piece.of(shift)
                    torch.add(self.read(piece, tensors.__getitem__), end, alpha=alpha, out=end)
                copy_each(targets, sources)
            elif members:
                torch._foreach_add_(targets, sources, alpha=alpha)

    def by_member(self, pieces: list[Piece], sums: Iterable[Sequence[list[Tensor]]]) -> Tensor:
        """From each piece's `row_dots` of some kinds, a row for each kind, over all parts and shards."""
        kinds = list(zip(*sums))
        table = torch.hstack([self._home(dots) for kind in kinds for own in kind for dots in own])
        table, members = table.view(len(kinds), -1), [member for piece in pieces for member in piece.members]
        if any(piece.part for piece in pieces):
            runs = [
                (owner, sum(len(piece.members) for piece in run))
                for owner, run in groupby(pieces, lambda piece: piece.members if piece.part else None)
            ]
            parts = table.split_with_sizes([count for _, count in runs], 1)
            table = torch.cat([x.sum(1, True) if owner else x for x, (owner, _) in zip(parts, runs)], 1)
        return self.shards.each(table, list(dict.fromkeys(members)))

    def total(self, pieces: Iterable[Piece], sums: Iterable[Tensor]) -> Tensor:
        """The sum of a tensor for each piece, over all shards."""
        return self.shards.total([(piece.members[0], self._home(own)) for piece, own in zip(pieces, sums)])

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

    def _is_narrow(self, member: int) -> bool:
        return self._own_dtypes[member] != self.dtypes[member]

    def _kind(self, member: int) -> tuple[torch.dtype, torch.device]:
        return self._own_dtypes[member], self.devices[member]

    def _home(self, values: Tensor) -> Tensor:
        return values.to(self.device, self.dtype)


def dot(any_kind: Tensor, wide: Tensor) -> Tensor:
    return torch.dot(any_kind.to(wide), wide)


def row_dots(first: list[Tensor], second: list[Tensor]) -> list[Tensor]:
    """Each parameter's inner product, from two results of `Piece.rows`."""
    return [a.dot(b) if a.dim() == 1 else torch.bmm(a, b.mT).view(-1) for a, b in zip(first, second)]


def differs(a: Tensor, b: Any) -> Tensor:
    """1 or 0 in the dtype of `a`. On a CPU, a product with this is many times as fast as a mask."""
    return torch.ne(a, b, out=torch.empty_like(a))
