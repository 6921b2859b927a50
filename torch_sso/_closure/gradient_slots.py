"""What `.grad` holds when the closure is called, and where its gradient is afterwards."""

import contextlib
import weakref
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sso._vector.flat import local
from torch_sso._vector.transfer import copy_each, read_numbers, zero_each

_Mark = tuple[Any, int] | None  # a weak reference to a gradient, and its version


class _Swap(NamedTuple):
    param: Tensor
    zeros: weakref.ref[Tensor]
    stamp: tuple[int, int]  # of the zeros
    old: Tensor
    version: int  # of the old gradient


class GradientSlots:
    """Gives each call empty gradients, without ever writing to a tensor of the user's.

    A closure may not clear the gradients, or may write into them in place, so each is replaced by fresh
    zeros. Once a closure is seen to discard those, None does for the rest of the step.

    The exception is a closure that replays a CUDA graph. It writes to the tensors that `.grad` had at the
    capture, so those have to stay, and are cleared in place.
    """

    def __init__(self, params: list[Tensor]) -> None:
        self._params = params
        self._left: list[_Mark] = [None] * len(params)  # as the last step left them
        self._discards = False
        self.accumulates = False  # whether the step's first call meant to add to another batch's gradient
        self._from_outside: list[Tensor | None] = []
        # Zeros that a call left as they were. It may have written zeros, and may count on finding them.
        self._unwritten: dict[Tensor, Tensor] = {}
        self._replays: bool | None = None
        self.suspects: dict[Tensor, Tensor] = {}  # old gradients, after a call that may have replayed a graph

    def begin_step(self) -> None:
        """Note the gradients that have been computed since the last step."""
        self._discards = self.accumulates = False
        self._from_outside = [
            None if _is_as_marked(grad, left) else grad for grad, left in zip(self._grads(), self._left)
        ]

    def end_step(self) -> None:
        self._left = list(map(_mark, self._grads()))
        self._from_outside, self.suspects = [], {}

    def are_empty(self) -> bool:
        return all(param.grad is None for param in self._params)

    def restore_those_from_outside(self) -> bool:
        """Put back what a `backward()` before the step left, and return whether there was any."""
        for param, grad in zip(self._params, self._from_outside):
            param.grad = grad
        return not self.are_empty()

    def take_unwritten_for_zeros(self) -> None:
        """For a point at which the gradient is known to vanish."""
        for param, zeros in self._unwritten.items() if self.are_empty() else ():
            param.grad = zeros

    def call(self, closure: Any, is_first: bool) -> Any:
        if self._replays:
            _clear([grad for grad in self._grads() if grad is not None])
            return closure()
        if self._discards:
            for param in self._params:
                param.grad = None
            return closure()
        swaps = self._swap_for_zeros()
        has_swapped = bool(swaps)
        with self._watching_for_accumulation():
            result = closure()
        alive = [(e, e.zeros()) for e in list(swaps.values())]
        kept = [(e, grad) for e, grad in alive if grad is not None and grad is e.param.grad]
        swaps.clear()  # it refers to itself
        self._discards = has_swapped and not kept
        # A write through .data or NumPy leaves the version alone, so only the values can tell.
        doubtful = [(e, grad) for e, grad in kept if _stamp(grad) == e.stamp or _version(e.old) != e.version]
        written = _are_nonzero([grad for _, grad in doubtful])
        for ((param, _, _, old, version), zeros), is_written in zip(doubtful, written):
            if not is_written and (_version(old) != version or old.is_inference()):
                param.grad = old  # the closure may have kept a reference to it
            elif not is_written:
                param.grad, self._unwritten[param] = None, zeros
        if is_first and kept and result is not None and self._replays is None:
            olds = {e.param: e.old for e, _ in kept if not e.old.is_inference()}
            is_blank = not any(_are_nonzero([grad for grad in self._grads() if grad is not None]))
            self.suspects = olds if is_blank and any(_are_nonzero(list(olds.values()))) else {}
        if not self.are_empty():
            self._from_outside = []
        return result

    def call_with_suspects(self, closure: Any) -> Any:
        """Find out whether the closure writes to them. If not, all is left as it was."""
        suspects, self.suspects, grads = self.suspects, {}, self._grads()
        olds = list(suspects.values())
        backups = [old.clone() for old in olds]
        try:
            _clear(olds)
            for param, old in suspects.items():
                param.grad = old
            result = closure()
            self._replays = any(_are_nonzero(olds))
            return result
        finally:
            if not self._replays:
                copy_each(olds, backups)
                for param, grad in zip(self._params, grads):
                    param.grad = grad

    def _swap_for_zeros(self) -> dict[int, _Swap]:
        """Zeros that the closure discards are freed at once, and so is the gradient that they replaced."""
        swaps: dict[int, _Swap] = {}
        unwritten, self._unwritten = self._unwritten, {}
        olds = [
            unwritten.get(param) if old is None else old for param, old in zip(self._params, self._grads())
        ]
        for index, (param, old, empty) in enumerate(zip(self._params, olds, _zeros_like(olds))):
            param.grad = empty
            if old is not None and param.grad is not None:
                zeros = weakref.ref(param.grad, partial(swaps.pop, index))
                swaps[index] = _Swap(param, zeros, _stamp(param.grad), old, _version(old))
        return swaps

    def _grads(self) -> list[Tensor | None]:
        return [param.grad for param in self._params]

    @contextlib.contextmanager
    def _watching_for_accumulation(self) -> Iterator[None]:
        """See whether `backward()` means to add to gradients that were computed outside the closure."""
        pairs = zip(self._params, self._from_outside)
        param, old = next(((p, g) for p, g in pairs if g is not None and p.requires_grad), (None, None))
        if param is None or param.grad is None:
            yield
            return
        zeros, version, added = param.grad, param.grad._version, []
        with param.register_post_accumulate_grad_hook(
            lambda _: added.append(param.grad is zeros and zeros._version == version + 1)
        ):
            yield
        if any(added) and param.grad is not None and (earlier := local(old).to_dense()).any():
            # The same gradient again comes from a call that only logged the loss.
            self.accumulates = not torch.allclose(earlier, local(param.grad))


class Leftovers:
    """Keeps a closure that is called once in a step from adding to its own last gradient."""

    def __init__(self) -> None:
        self._written: list[_Mark] = []
        self.are_all_the_closures = False  # whether it computed the last step's gradient, and all of it

    def claim(self, params: list[Tensor]) -> None:
        self._written = [_mark(param.grad) for param in params]

    @contextlib.contextmanager
    def cleared(self, params: list[Tensor]) -> Iterator[None]:
        stale = [p.grad for p, mark in zip(params, self._written) if _is_as_marked(p.grad, mark)]
        is_alone = len(stale) == sum(param.grad is not None for param in params)
        _clear(stale)  # type: ignore[arg-type]
        before = [_mark(param.grad) for param in params]
        del stale
        try:
            yield
        finally:
            pairs = zip(params, before)
            self._written = [None if _is_as_marked(p.grad, mark) else _mark(p.grad) for p, mark in pairs]
        self.are_all_the_closures = is_alone and any(self._written)


def _mark(grad: Tensor | None) -> _Mark:
    return None if grad is None else (weakref.ref(grad), _version(grad))


def _is_as_marked(grad: Tensor | None, mark: _Mark) -> bool:
    return grad is not None and mark is not None and mark[0]() is grad and mark[1] == _version(grad)


def _clear(grads: list[Tensor]) -> None:
    zero_each([local(grad) for grad in grads])


def _are_nonzero(grads: list[Tensor]) -> list[bool]:
    parts = [local(grad.coalesce().values() if grad.is_sparse else grad) for grad in grads]
    return [size != 0 for size in read_numbers(torch._foreach_norm(parts, 1))] if parts else []


def _version(grad: Tensor) -> int:
    return -1 if grad.is_inference() else grad._version


def _stamp(grad: Tensor) -> tuple[int, int]:
    """It changes with a write in place, and with an assignment to `.data`."""
    return _version(grad), local(grad).data_ptr()


def _zeros_like(grads: list[Tensor | None]) -> list[Tensor | None]:
    """For the dense ones. They have a version, in any mode."""
    with torch.inference_mode(False), torch.no_grad():
        zeros = [torch.empty_like(g) if g is not None and g.layout is torch.strided else None for g in grads]
        _clear([each for each in zeros if each is not None])
    return zeros
