"""What `.grad` holds when the closure is called, and where its gradient is afterwards."""

import contextlib
import weakref
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_sso._vector.flat import local
from torch_sso._warn import warn


class GradientSlots:
    """Gives each call empty gradients, without ever writing to a tensor of the user's.

    A closure may not clear the gradients, or may write into them in place, so each is replaced by fresh
    zeros. Once a closure is seen to discard those, None does for the rest of the step.
    """

    def __init__(self, params: list[Tensor]) -> None:
        self._params = params
        self._left: list[tuple[Any, int] | None] = [None] * len(params)  # as the last step left them
        self._discards = self._warned = False
        self._from_outside: list[Tensor | None] = []

    def begin_step(self) -> None:
        """Note the gradients that have been computed since the last step."""
        self._discards = False
        self._from_outside = [
            None if grad is None or (left and left[0]() is grad and left[1] == grad._version) else grad
            for grad, left in zip(self._grads(), self._left)
        ]

    def end_step(self) -> None:
        self._left = [None if grad is None else (weakref.ref(grad), grad._version) for grad in self._grads()]
        self._from_outside = []

    def are_empty(self) -> bool:
        return all(param.grad is None for param in self._params)

    def restore_those_from_outside(self) -> bool:
        """Put back what a `backward()` before the step left, and return whether there was any."""
        for param, grad in zip(self._params, self._from_outside):
            param.grad = grad
        return not self.are_empty()

    def call(self, closure: Any) -> Any:
        if self._discards:
            for param in self._params:
                param.grad = None
            return closure()
        swapped = []
        for param, old in zip(self._params, self._grads()):
            param.grad = torch.zeros_like(old) if old is not None and old.layout is torch.strided else None
            if old is not None and param.grad is not None:
                swapped.append((param, param.grad, param.grad._version, old, old._version))
        with self._watching_for_accumulation():
            result = closure()
        kept = [entry for entry in swapped if entry[0].grad is entry[1]]
        self._discards = bool(swapped) and not kept
        # A write through .data or NumPy leaves the version alone, so only the values can tell.
        doubtful = [e for e in kept if e[1]._version == e[2] or e[3]._version != e[4]]
        written = torch.stack([local(e[1]).any() for e in doubtful]).tolist() if doubtful else []
        for (param, _, _, old, version), is_written in zip(doubtful, written):
            if not is_written:  # the closure may have kept a reference to the old tensor
                param.grad = old if old._version != version else None
        if not self.are_empty():
            self._from_outside = []
        return result

    def _grads(self) -> list[Tensor | None]:
        return [param.grad for param in self._params]

    @contextlib.contextmanager
    def _watching_for_accumulation(self) -> Iterator[None]:
        """Warn once if `backward()` means to add to gradients that were computed outside the closure."""
        pairs = zip(self._params, self._from_outside)
        param, old = next(((p, g) for p, g in pairs if g is not None and p.requires_grad), (None, None))
        if self._warned or param is None or param.grad is None:
            yield
            return
        zeros, version, added = param.grad, param.grad._version, []
        with param.register_post_accumulate_grad_hook(
            lambda _: added.append(param.grad is zeros and zeros._version == version + 1)
        ):
            yield
        if any(added) and local(old).any():
            self._warned = True
            warn(
                "The closure adds to gradients that were computed before the step, as it does under "
                "Lightning's accumulate_grad_batches. They are ignored, because the line search cannot "
                "compute them again, so only the closure's own batch is fitted. Accumulate inside the "
                "closure, or use a larger batch. If they are mere leftovers, call zero_grad() in it."
            )
