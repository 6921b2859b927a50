"""What one call of an operator would cost on CUDA, by the rules in torch's source."""

from typing import Any

import torch
from torch import Tensor
from torch._prims_common import is_non_overlapping_and_dense_or_false as is_dense

INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")
_FREE = ("empty", "new_empty", "_unsafe_view", "lift_fresh", "_linalg_check_errors")
_WAITING = {
    *("_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "_unique2", "bincount"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd"),
}


def is_fused(name: str, args: Any) -> bool:
    """Whether a `_foreach_` call takes one kernel: its tensors are dense, and alike in kind and strides."""
    lists = [each for each in args if isinstance(each, list) and each and isinstance(each[0], Tensor)]
    if len(lists[0]) == 1:
        return True
    # A copy may convert. The simulator refuses targets of several dtypes.
    typed = lists[1:] if name == "_foreach_copy_" else lists
    return (
        len({tensor.device for each in lists for tensor in each}) == 1
        and len({tensor.dtype for each in typed for tensor in each}) == 1
        and all(is_dense(row[0]) and len(set(map(_layout, row))) == 1 for row in zip(*lists))
    )


def _layout(tensor: Tensor) -> Any:
    return tensor.shape, tuple(stride for size, stride in zip(tensor.shape, tensor.stride()) if size > 1)


def launches(func: Any, args: Any) -> int:
    """A fused call counts once. That includes a concatenation, if its parts have one dtype."""
    name = func.overloadpacket.__name__
    if func.is_view or name.startswith(_FREE) or torch.Tag.inplace_view in func.tags:
        return 0
    if name in ("cat", "stack") and len({each.dtype for each in args[0]}) > 1:
        return len(args[0])
    return 1


def synchronisations(name: str, args: Any, kwargs: dict[str, Any]) -> int:
    """The host waits to read, for an upload that blocks, and for a result whose shape depends on values."""
    if name in ("_to_copy", "copy_", "_foreach_copy_"):
        ends = [each[0] for each in args[:2]] if name == "_foreach_copy_" else args[:2]
        target = (kwargs.get("device") or args[0].device) if name == "_to_copy" else ends[0].device
        source = ends[-1]
        if name == "copy_" and not source.dim() and source.is_cpu:
            return 0  # a fill
        blocks = not (kwargs.get("non_blocking") or any(args[2:]))
        return int(target != source.device and (blocks or target.type == "cpu"))
    if name in INDEXING:
        indices = [index for index in args[1] if index is not None]
        waits = sum(index.is_cpu or index.dtype == torch.bool for index in indices)
        return waits + (len(args) > 2 and args[2].is_cpu)
    return int(name in _WAITING)
