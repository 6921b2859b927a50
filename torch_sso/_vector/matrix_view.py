"""Parameters as matrices: the first dimension by the rest, with a complex number as two columns."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_sso._vector.flat import FlatView
from torch_sso._vector.ranks import is_sharded
from torch_sso._vector.transfer import copy_each


def matrix_shape(param: Tensor) -> tuple[int, int]:
    """The shape of the whole parameter, sharded or not."""
    return param.shape[0] if param.dim() else 1, math.prod(param.shape[1:]) * (1 + param.is_complex())


def looks_like_a_network(params: list[Tensor]) -> bool:
    """Whether there are several matrices, and they hold most of the entries."""
    sizes = [math.prod(matrix_shape(param)) for param in params]
    matrices = [size for size, param in zip(sizes, params) if param.dim() > 1]
    return len(matrices) > 1 and 2 * sum(matrices) > sum(sizes)


def local_rows(param: Any) -> slice | None:
    """The rows that this rank holds, or None if the parameter is sharded in any way but once by rows."""
    rows = matrix_shape(param)[0]
    if not is_sharded(param):
        return slice(0, rows)
    from torch.distributed.tensor import Shard

    cuts = [
        (axis, placement) for axis, placement in enumerate(param.placements) if not placement.is_replicate()
    ]
    if not cuts:
        return slice(0, rows)
    axis, placement = cuts[0]
    if len(cuts) > 1 or type(placement) is not Shard or placement.dim != 0:
        return None
    each = math.ceil(rows / param.device_mesh.size(axis))
    start = min(each * param.device_mesh.get_local_rank(axis), rows)
    return slice(start, min(start + each, rows))


def sharded_sides(param: Any) -> set[int]:
    """0 if the matrix's rows are spread over ranks, and 1 if its columns are."""
    placements = param.placements if is_sharded(param) else ()
    return {min(placement.dim, 1) for placement in placements if hasattr(placement, "dim")}


def block_size(side: int, largest: int) -> int:
    """At most `largest`, and a divisor of `side` if there is one above half of that."""
    fewest = math.ceil(side / largest)
    count = next((count for count in range(fewest, 2 * fewest) if side % count == 0), fewest)
    return math.ceil(side / count)


def batches_of_one_shape(view: FlatView, indices: Iterable[int], entries: float) -> list[list[int]]:
    """These parameters, in batches of one kind and at most so many `entries`, or else alone."""
    kinds = defaultdict(list)
    for index in indices:
        kinds[matrix_shape(view.params[index]), view.params[index].dim() > 1].append(index)
    batches = []
    for (shape, _), members in kinds.items():
        most = max(1, int(min(entries / max(math.prod(shape), 1), len(members))))
        batches += [members[start : start + most] for start in range(0, len(members), most)]
    return batches


class MatrixStack:
    """The `members` of a view, which have one matrix `shape`, as one batch. This rank holds their `rows`."""

    def __init__(self, view: FlatView, members: list[int]) -> None:
        first = view.params[members[0]]
        self.members, self.count = members, len(members)
        self.shape, self.is_matrix = matrix_shape(first), first.dim() > 1
        self.rows = local_rows(first) or slice(0)
        self._local_shape = self.rows.stop - (self.rows.start or 0), self.shape[1]
        self._runs = _evenly_spaced([view.offsets[index] for index in members])

    def gather(self, vectors: Tensor) -> Tensor:
        """From flat vectors in rows, a tensor of shape (vectors, count, rows, columns). It may be a view."""
        views = self._views(vectors)
        return torch.cat(views, 1) if len(views) > 1 else views[0]

    def scatter(self, matrices: Tensor, vectors: Tensor) -> None:
        views = self._views(vectors)
        if len(views) > 1:
            copy_each(views, matrices.split_with_sizes([len(run) for run in self._runs], 1))
        else:
            views[0].copy_(matrices)

    def _views(self, vectors: Tensor) -> list[Tensor]:
        (count, _), (stride, unit), shape = vectors.shape, vectors.stride(), self._local_shape
        offset = int(vectors.storage_offset())
        return [
            vectors.as_strided(
                (count, len(run), *shape),
                (stride, run.step * unit, shape[1] * unit, unit),
                offset + run.start * unit,
            )
            for run in self._runs
        ]


def _evenly_spaced(offsets: list[int]) -> list[range]:
    """Rising offsets as runs, each of which one strided view covers. Repeated layers make long ones."""
    runs: list[range] = []
    for offset in offsets:
        last = runs[-1] if runs else None
        if last and offset > last[-1] and (len(last) == 1 or offset == last[-1] + last.step):
            runs[-1] = range(last.start, offset + 1, offset - last[-1])
        else:
            runs.append(range(offset, offset + 1))
    return runs
