"""The one place where parameters become a vector and a vector becomes parameters."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import accumulate, groupby
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_sso._vector.ranks import GroupHandle, Ranks, is_sharded
from torch_sso._vector.transfer import copy_each, read_numbers, zero_each

Groups = list[dict[str, Any]]


class Buffer(NamedTuple):
    """A flat vector, and its pieces in the shapes of the parameters."""

    vector: Tensor
    pieces: list[Tensor]


def all_params(groups: Groups) -> list[Tensor]:
    return [param for group in groups for param in group["params"]]


def distinct(params: list[Tensor]) -> list[Tensor]:
    return list({id(param): param for param in params}.values())


def trainable(groups: Groups) -> list[Tensor]:
    """Each once: tied weights may be listed twice."""
    params = [param for param in distinct(all_params(groups)) if not is_lazy(param)]
    # Someone who writes gradients by hand may have asked autograd for none.
    return [param for param in params if param.requires_grad] or params


def local(tensor: Any) -> Tensor:
    """This rank's part of a tensor, with a complex number as a pair of real ones."""
    if is_sharded(tensor):
        tensor = tensor.to_local()
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def entry_count(param: Tensor) -> int:
    """Over all ranks, with a complex number as two."""
    return param.numel() * (1 + param.is_complex())


class FlatView:
    """The trainable parameters as one real vector of at least float32, on their device.

    A sharded parameter contributes its local shard, and inner products sum over the ranks. `length` is
    the local size of a vector and `dimension` its full size. Use it with autograd turned off.
    """

    def __init__(self, params: list[Tensor], handle: GroupHandle) -> None:
        check_params(params)
        _check_one_device(params)
        self.params = params
        self.ranks = Ranks(params, handle)
        self._signature = signature(params)
        self._plain = not self.ranks.has_mesh and not any(param.is_complex() for param in params)
        tensors = self.tensors()
        dtypes = {tensor.dtype for tensor in tensors}
        self.device = tensors[0].device
        self.dtype = torch.float64 if torch.float64 in dtypes else torch.float32
        self.limits = torch.finfo(self.dtype)
        self.epsilon = max(torch.finfo(dtype).eps for dtype in dtypes)
        self.largest = min(torch.finfo(dtype).max for dtype in dtypes)
        self.rounds = dtypes != {self.dtype}
        self._shapes = [tensor.shape for tensor in tensors]
        self._sizes = [tensor.numel() for tensor in tensors]
        self.offsets = [0, *accumulate(self._sizes)]
        self.length = self.offsets[-1]
        self._runs = [  # of neighbours that have one dtype
            (dtype, sum(tensor.numel() for tensor in run))
            for dtype, run in groupby(tensors, attrgetter("dtype"))
        ]
        self.dimension = sum(map(entry_count, params))

    def describes(self, params: list[Tensor]) -> bool:
        return signature(params) == self._signature

    def has_layout_of(self, params: list[Tensor]) -> bool:
        """Whether these are the same parameters, perhaps moved to another dtype or device."""
        return same_layout(signature(params), self._signature)

    def tensors(self) -> list[Tensor]:
        return self.params if self._plain else [local(param) for param in self.params]

    def split(self, vector: Tensor) -> Buffer:
        parts = vector.split_with_sizes(self._sizes)
        return Buffer(vector, [part.view(shape) for part, shape in zip(parts, self._shapes)])

    def zeros(self) -> Tensor:
        return torch.zeros(self.length, dtype=self.dtype, device=self.device)

    def buffer(self) -> Buffer:
        return self.split(self.zeros())

    def read(self, out: Buffer) -> None:
        copy_each(out.pieces, self.tensors())

    def write(self, source: Buffer) -> None:
        copy_each(self.tensors(), source.pieces)

    def are_alike(self, first: Tensor, second: Tensor) -> Tensor:
        """Where the parameters would hold both as the same number."""
        return self._by_dtype(lambda dtype: first.to(dtype, copy=True).eq_(second.to(dtype)).bool())

    def _by_dtype(self, vector_for: Callable[[torch.dtype], Tensor]) -> Tensor:
        """Each parameter's piece of the vector for its dtype."""
        vectors = {dtype: vector_for(dtype) for dtype in dict(self._runs)}
        if len(vectors) == 1:
            return vectors[self._runs[0][0]]
        sizes = [size for _, size in self._runs]
        parts = {dtype: each.split_with_sizes(sizes) for dtype, each in vectors.items()}
        return torch.cat([parts[dtype][place] for place, (dtype, _) in enumerate(self._runs)])

    def gradients(self) -> list[Tensor | None]:
        """Each parameter's gradient, shaped like its piece. A sparse one stays sparse."""
        grads = [param.grad for param in self.params]
        if self._plain:
            return grads
        return [
            grad if grad is None else local(grad.to_dense() if grad.is_sparse else grad) for grad in grads
        ]

    def read_gradients(self, out: Buffer) -> None:
        pieces, dense, missing = [], [], []
        for piece, grad in zip(out.pieces, self.gradients()):
            if grad is None:
                missing.append(piece)
            else:
                pieces.append(piece)
                dense.append(grad if grad.layout is torch.strided else grad.to_dense())
        copy_each(pieces, dense)
        zero_each(missing)

    def groups_of_params(self, groups: Groups) -> Groups:
        """The group of each parameter in the view."""
        owners = {id(param): group for group in groups for param in group["params"]}
        return [owners[id(param)] for param in self.params]

    def rates(self, groups: Groups) -> list[float]:
        """Each parameter's learning rate, or 0 if it has no gradient."""
        rates = dict(zip(map(id, groups), learning_rates(groups)))
        return [
            0.0 if param.grad is None else rates[id(group)]
            for param, group in zip(self.params, self.groups_of_params(groups))
        ]

    def scale(self, vector: Tensor, factors: Iterable[float]) -> Tensor:
        """Multiply each parameter's piece by its factor, in place. A factor of 0 clears NaN too."""
        pieces, start = defaultdict(list), 0
        for factor, run in groupby(zip(factors, self.offsets[1:]), itemgetter(0)):
            *_, (_, stop) = run
            pieces[factor].append(vector[start:stop])
            start = stop
        zero_each(pieces.pop(0, []))
        for factor in pieces.keys() - {1}:
            torch._foreach_mul_(pieces[factor], factor)
        return vector

    def dots(self, *pairs: tuple[Tensor, Tensor]) -> list[float]:
        """Several inner products for one host synchronisation."""
        return self.ranks.total(torch.stack([torch.dot(a, b) for a, b in pairs])).tolist()

    def norm(self, vector: Tensor, square: float | None = None) -> float:
        """The Euclidean norm, also where its `square`, if that is known, overflows or underflows."""
        if square is None:
            (square,) = self.dots((vector, vector))
        info = self.limits
        if math.isnan(square) or info.tiny / info.eps < square < math.inf:
            return math.sqrt(square)
        unit = info.max**0.75 if square == math.inf else info.tiny**0.75
        scaled = vector / unit
        return unit * math.sqrt(self.ranks.agree(torch.dot(scaled, scaled)).item())

    def largest_entry(self, vector: Tensor) -> float:
        """In size, and a complex one by its modulus."""
        if any(param.is_complex() for param in self.params):
            parts = zip(self.split(vector).pieces, self.params)
            vector = torch.cat([(x.norm(dim=-1) if p.is_complex() else x).flatten() for x, p in parts])
        return self.ranks.greatest(vector.abs().max() if len(vector) else vector.sum()).item()

    def anywhere(self, mask: Tensor) -> bool:
        """Whether any entry of `mask` is true on any rank."""
        return bool(self.ranks.total(self.has_any(mask)).item())

    def has_any(self, mask: Tensor) -> Tensor:
        """1 if an entry of this rank's `mask` is true, and otherwise 0, without a synchronisation."""
        # On a CPU, the largest byte is found ten times as fast as by `any`.
        return (mask.view(torch.uint8).max() if mask.numel() else mask.any()).to(self.dtype)

    def is_within(self, vector: Tensor, norm: float, bound: float) -> bool:
        """Whether no entry exceeds `bound` in size. The known `norm` usually settles it."""
        return norm <= bound * math.sqrt(self.dimension) and not self.anywhere(vector.abs() > bound)

    def overflows(self, new: Tensor, old: Tensor) -> bool:
        """Whether writing `new` over `old` would make a finite parameter infinite or NaN."""
        return self.anywhere(old.isfinite() & ~self._by_dtype(lambda dtype: new.to(dtype).isfinite()))


def learning_rates(groups: Groups) -> list[float]:
    """Optimizers that choose their own have none, or None, which counts as 1."""
    return read_numbers([1.0 if group.get("lr") is None else group["lr"] for group in groups])


def signature(params: list[Tensor]) -> list[tuple[Any, ...]]:
    return [(id(param), param.shape, param.dtype, param.device) for param in params]


def same_layout(first: list[tuple[Any, ...]], second: list[tuple[Any, ...]]) -> bool:
    """Whether two signatures differ in nothing but precision and device."""
    a, b = ([(key, shape, dtype.is_complex) for key, shape, dtype, _ in each] for each in (first, second))
    return a == b


def _check_one_device(params: list[Tensor]) -> None:
    devices = sorted({str(param.device) for param in params})
    if len(devices) > 1:
        raise ValueError(
            f"The parameters are on several devices ({', '.join(devices)}), which only ProjectiveGD "
            "supports. Move them to one device, shard them with FSDP2, or use one optimizer per device."
        )


def check_params(params: list[Tensor]) -> None:
    if not params:
        raise ValueError("The optimizer has no parameters.")
    for param in params:
        if param.layout is not torch.strided or not (param.is_floating_point() or param.is_complex()):
            raise TypeError(f"Parameters must be dense and floating or complex, got {param.type()}.")
