"""Measures the memory held in tensors."""

import weakref
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves


class LiveTensors(TorchFunctionMode):
    """Counts the storage behind every tensor that a torch function returns, until it is freed."""

    def __init__(self) -> None:
        super().__init__()
        self.current = self.peak = 0
        self._known: set[int] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        given = tree_leaves(args)
        for tensor in result if isinstance(result, tuple | list) else [result]:
            if isinstance(tensor, Tensor) and id(storage := tensor.untyped_storage()) not in self._known:
                # A view of something older, such as a parameter, takes no new memory.
                if any(isinstance(arg, Tensor) and arg.untyped_storage() is storage for arg in given):
                    continue
                self._known.add(id(storage))
                weakref.finalize(storage, self._free, id(storage), storage.nbytes())
                self.current += storage.nbytes()
                self.peak = max(self.peak, self.current)
        return result

    def _free(self, key: int, size: int) -> None:
        self._known.discard(key)
        self.current -= size


def peak_bytes(work: Callable[[], Any]) -> int:
    with LiveTensors() as live:
        work()
    return live.peak
