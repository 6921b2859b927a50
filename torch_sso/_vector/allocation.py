"""Allocation of history buffers, with an error that says how to need less."""

import math
import re
from pathlib import Path

import torch
from torch import Tensor

_WORTH_CHECKING = 2**26  # bytes


def allocate(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device, argument: str) -> Tensor:
    """Return zeros, or raise `torch.OutOfMemoryError` naming the `argument` that sets their size."""
    size = math.prod(shape) * dtype.itemsize
    message = (
        f"The optimizer's history needs another {size / 2**30:.2f} GiB, which does not fit in {device} "
        f"memory. Lower `{argument}`."
    )
    if device.type == "cpu" and size > _WORTH_CHECKING and size > _host_bytes_available():
        raise torch.OutOfMemoryError(message)
    try:
        return torch.zeros(shape, dtype=dtype, device=device)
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
