"""Allocation of history buffers, with an error that says how to need less."""

import math
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_sso._vector.flat import FlatView

_WORTH_CHECKING, _WORTH_SPARING = 2**26, 2**20  # bytes


def allocate(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device, argument: str) -> Tensor:
    """Return zeros, or raise `torch.OutOfMemoryError` naming the `argument` that sets their size."""
    size = math.prod(shape) * dtype.itemsize
    message = (
        f"The optimizer's history needs another {size / 2**30:.2f} GiB, which does not fit in {device} "
        f"memory. Lower `{argument}`."
    )
    return _made(lambda: torch.zeros(shape, dtype=dtype, device=device), size, device, message)


def zeros_on_demand(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """On the host. They take memory only where they are written to, as NumPy asks for untouched pages."""
    if math.prod(shape) * dtype.itemsize < _WORTH_SPARING:
        return torch.zeros(shape, dtype=dtype, device="cpu")
    return torch.from_numpy(np.zeros(shape, np.float64 if dtype == torch.float64 else np.float32))


def require_room(copies: int, view: FlatView, advice: str) -> None:
    """Raise `torch.OutOfMemoryError` unless so many vectors would fit."""
    size = copies * view.length * view.dtype.itemsize
    message = (
        f"This optimizer needs at least {size / 2**30:.2f} GiB for {copies} copies of the trainable "
        f"parameters, which does not fit in {view.device} memory. Nothing has changed. {advice}"
    )
    if size > _WORTH_CHECKING:  # the probe is never written to, and is freed at once
        _made(lambda: torch.empty(size, dtype=torch.uint8, device=view.device), size, view.device, message)


def _made(make: Callable[[], Tensor], size: int, device: torch.device, message: str) -> Tensor:
    if device.type == "cpu" and size > _WORTH_CHECKING and size > _host_bytes_available():
        raise torch.OutOfMemoryError(message)
    try:
        return make()
    except (RuntimeError, MemoryError) as error:
        if isinstance(error, torch.OutOfMemoryError | MemoryError) or "memory" in str(error):
            raise torch.OutOfMemoryError(message) from error
        raise


def _host_bytes_available() -> float:
    # Linux grants more than it has and kills the process on first use, so a failed allocation is no guide.
    try:
        sizes = re.findall(r"(?:MemAvailable|SwapFree):\s*(\d+) kB", Path("/proc/meminfo").read_text())
    except OSError:
        return math.inf
    return 1024 * sum(map(int, sizes)) if len(sizes) == 2 else math.inf
