"""Gives a step's calls the same random numbers, and yet new ones to code that draws only now and then."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from torch_sso._warn import warn

T = TypeVar("T")
State = list[Tensor]  # of the host's generator and of the accelerators', all on the host
_UNWATCHED = 10  # calls after one that drew nothing


class Randomness:
    """Every call starts the generators at one `base`, so calls that draw alike end in the same state.

    A call that ends elsewhere has drawn something more, such as new points, and the base moves past that.
    But a rejection sampler's draws vary with the parameters, and it needs the base to stay. Repeating the
    call tells the two apart, because only the sampler draws the same again.

    Most closures draw nothing. Their generators are left alone between spot checks, which saves time.
    """

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._accelerators: list[torch.device] = []
        self.redraws = False  # whether the closure has been found to draw more in some calls
        self._has_warned = False
        self._base: State = []
        self._calls = 0  # from the base
        self._is_watching = True
        self._is_in_doubt = False

    def begin_step(self) -> None:
        self._accelerators = _accelerators_in_use(self._device)
        self._start, self._varies = self._read(), False
        self._move_base(self._start)

    def end_step(self) -> None:
        if self._is_in_doubt:
            self._write(self._unrelated())
        elif self._is_watching and self._front is not self._start:
            self._write(self._front)

    def call(self, closure: Callable[[], T], may_repeat: bool, has_peers: bool) -> T:
        """With `has_peers`, other ranks call the closure too, and would not join in a repetition."""
        if not self._is_watching:
            if self._calls <= _UNWATCHED:
                self._calls += 1
                return closure()
            self._move_base(self._read())
        result, end = self._from_base(closure)
        self._calls += 1
        if self._calls == 1:
            self._usual = self._front = end
            self._is_watching = not _same(end, self._base)
            return result
        if _same(end, self._usual):
            return result
        self._is_in_doubt = True  # about which call drew the most, until the base moves
        if _same(end, self._base):
            self._move_base(self._front)
        elif self.redraws:
            self._move_base(self._unrelated())
        elif has_peers:
            self._warn_once()
        elif self._calls > 2 and may_repeat and not self._varies:  # a step of two calls is spared that
            result, again = self._from_base(closure)
            self._varies = _same(again, end)
            if not self._varies:
                self.redraws = True
                self._move_base(self._unrelated())
        return result

    def aside(self, callback: Callable[[], T]) -> T:
        """Run it on numbers that nothing has used, and leave the closure's as they are."""
        if not self._is_watching:
            return callback()
        self._write(self._front)
        try:
            return callback()
        finally:
            if not _same(end := self._read(), self._front):
                self._front = end
                if _same(self._usual, self._base):
                    self._move_base(end)

    def replay(self, closure: Callable[[], T]) -> T:
        """Run it on the numbers with which the step began, and leave the generators as they are."""
        now = self._read()
        self._write(self._start)
        try:
            return closure()
        finally:
            self._write(now)

    def _from_base(self, closure: Callable[[], T]) -> tuple[T, State]:
        self._write(self._base)
        return closure(), self._read()

    def _move_base(self, state: State) -> None:
        """The first call from it will set the `usual` end, and the `front`, past which nothing is used."""
        self._base = self._front = self._usual = state
        self._calls, self._is_in_doubt, self._is_watching = 0, False, True

    def _unrelated(self) -> State:
        """Two states do not show which is further on, so neither is safe to go on from."""
        self._write(self._front)
        seed = int(torch.randint(2**62, (), device="cpu"))
        devices = [torch.device("cpu"), *self._accelerators]
        return [torch.Generator(device).manual_seed(seed).get_state() for device in devices]

    def _warn_once(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(
                "The closure draws more random numbers in some calls than in others, and on several ranks "
                "all calls of a step get the same ones. If it resamples, give that its own torch.Generator."
            )

    def _read(self) -> State:
        others = (torch.get_device_module(device).get_rng_state(device) for device in self._accelerators)
        return [torch.get_rng_state(), *others]

    def _write(self, state: State) -> None:
        torch.set_rng_state(state[0])
        for device, own in zip(self._accelerators, state[1:]):
            torch.get_device_module(device).set_rng_state(own, device)


def _accelerators_in_use(own: torch.device) -> list[torch.device]:
    """The parameters' `own`, and every GPU on which this process holds memory: the closure may draw there."""
    count = torch.cuda.device_count() if torch.cuda.is_initialized() else 0
    used = [torch.device("cuda", index) for index in range(count) if torch.cuda.memory_reserved(index)]
    return list(dict.fromkeys([own] * (own.type != "cpu") + used))


def _same(first: State, second: State) -> bool:
    """A backend without a generator gives None."""
    return all(a is b or a.numpy().tobytes() == b.numpy().tobytes() for a, b in zip(first, second))
