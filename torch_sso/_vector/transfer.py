"""Copies between tensors and between devices, in the forms that accelerators make both right and fast."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


def copy_each(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy each source to its target, with one fused call for each pair of dtypes.

    Up to torch 2.10, CUDA's `_foreach_copy_` writes every target as if it had the first one's dtype, even
    past the end of its memory (pytorch#173383). So nothing else may call that function.
    """
    kinds = [(target.dtype, source.dtype) for target, source in zip(targets, sources, strict=True)]
    if len(set(kinds)) == 1:
        torch._foreach_copy_(list(targets), list(sources))
        return
    pairs: dict[Any, tuple[list[Tensor], list[Tensor]]] = defaultdict(lambda: ([], []))
    for kind, target, source in zip(kinds, targets, sources):
        pairs[kind][0].append(target)
        pairs[kind][1].append(source)
    for alike in pairs.values():
        torch._foreach_copy_(*alike)


def upload(values: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Move a small tensor from the host without waiting for the device's queue.

    CUDA stages the values before it returns. MPS reads them later, when they may be gone, so it has to wait.
    """
    return values.to(dtype or values.dtype).to(device, non_blocking=device.type != "mps")


def read_numbers(values: Sequence[Tensor | float]) -> list[float]:
    """Numbers and tensors of one entry as floats, with one synchronisation for each device and dtype."""
    numbers = list(values)
    kinds: dict[Any, dict[int, Tensor]] = defaultdict(dict)
    for place, value in enumerate(values):
        if isinstance(value, Tensor) and not value.is_cpu:
            kinds[value.device, value.dtype][place] = value
    for alike in kinds.values():
        for place, number in zip(alike, torch.hstack(list(alike.values())).tolist()):
            numbers[place] = number
    return list(map(float, numbers))


def on_host(tensor: Tensor) -> Tensor:
    """A contiguous copy that takes none of an accelerator's memory."""
    return tensor.to("cpu", copy=True).contiguous()


def can_write_product(out: Tensor) -> bool:
    """Whether a matrix product may go straight into `out`. On macOS 14 a slice loses it (pytorch#193385)."""
    return out.is_cpu or out.is_cuda or (out.is_contiguous() and not out.storage_offset())
