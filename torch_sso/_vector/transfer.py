"""Copies between tensors and between devices, in the forms that accelerators make both right and fast."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

MPS = "mps"


def copy_each(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy each source to its target, with one fused call for each pair of dtypes.

    Up to torch 2.10, CUDA's `_foreach_copy_` writes every target as if it had the first one's dtype, even
    past the end of its memory (pytorch#173383). So nothing else may call that function.
    """
    if len({target.dtype for target in targets}) == 1 and targets[0].is_cpu:
        return torch._foreach_copy_(list(targets), list(sources))
    kinds = [(target.dtype, source.dtype) for target, source in zip(targets, sources, strict=True)]
    pairs: dict[Any, tuple[list[Tensor], list[Tensor]]] = defaultdict(lambda: ([], []))
    for kind, target, source in zip(kinds, targets, sources):
        pairs[kind][0].append(target)
        pairs[kind][1].append(source)
    for alike in pairs.values():
        torch._foreach_copy_(*alike)


def zero_each(tensors: Sequence[Tensor]) -> None:
    """With one fused call for each dtype."""
    for dtype in dict.fromkeys(tensor.dtype for tensor in tensors):
        torch._foreach_zero_([tensor for tensor in tensors if tensor.dtype == dtype])


def upload(values: Any, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Move a small tensor, array or list from the host without waiting for the device's queue.

    CUDA stages the values before it returns. MPS reads them later, when they may be gone, so it has to wait.
    """
    return torch.as_tensor(values, dtype=dtype, device="cpu").to(device, non_blocking=device.type != MPS)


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


def as_tensor(values: Any) -> Tensor:
    """A tensor stays where it is, and anything else on the host, whatever torch's default device is."""
    return values if isinstance(values, Tensor) else torch.as_tensor(values, device="cpu")


def refuse_capture(name: str) -> None:
    if torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            f"A CUDA graph cannot capture {name}.step(), which decides anew in each step what to launch. "
            "Capture the forward and backward passes alone, and call step() outside the graph."
        )


def on_any_device(solve: Callable[..., Any], *matrices: Tensor) -> list[Tensor]:
    """The results of a factorisation, made on the host if the device lacks it, as MPS does in torch 2.6."""
    try:
        return list(solve(*matrices))
    except NotImplementedError:
        return [result.to(matrices[0].device) for result in solve(*(each.cpu() for each in matrices))]


def on_host(tensor: Tensor) -> Tensor:
    """A contiguous copy that takes none of an accelerator's memory."""
    return tensor.to("cpu", copy=True).contiguous()


def can_write_product(device: torch.device) -> bool:
    """Whether a matrix product may go straight into a slice. On macOS 14 it is lost (pytorch#193385)."""
    return device.type != MPS
