"""Keeps the optimizer's own products exact while the closure runs at whatever precision the user chose."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

T = TypeVar("T")
_BACKENDS: dict[str, Any] = {"cpu": torch.backends.mkldnn, "cuda": torch.backends.cuda}
_HAS_SETTINGS_PER_BACKEND = hasattr(torch.backends, "fp32_precision")  # since torch 2.9


class UserPrecision:
    """Turns off autocast and reduced-precision float32 products (TF32, bfloat16), and back on.

    Either would leave the basis orthonormal to two or three digits only.
    """

    def __init__(self, device: torch.device) -> None:
        self._device = device.type
        self._has_autocast = torch.amp.is_autocast_available(device.type)
        self._autocast = False
        self._level: str | None = None
        self._per_backend: dict[str, str] = {}

    def as_the_user(self, action: Callable[..., T], *arguments: Any) -> T:
        """Run it at the user's precision, while that is suspended otherwise."""
        torch.clear_autocast_cache()  # inside an autocast block, the cached casts are the last trial's
        self.restore()
        try:
            return action(*arguments)
        finally:
            self.suspend()

    def suspend(self) -> None:
        """The settings are read each time, because a closure may change them."""
        self._autocast = self._has_autocast and torch.is_autocast_enabled(self._device)
        if self._autocast:
            torch.set_autocast_enabled(self._device, False)
        try:
            level = torch.get_float32_matmul_precision()
        except RuntimeError:  # the getter refuses when the settings per back end contradict it
            level = None
        if level == "highest":
            return
        self._level = level
        if _HAS_SETTINGS_PER_BACKEND:
            self._per_backend = {name: backend.matmul.fp32_precision for name, backend in _BACKENDS.items()}
        if level is not None:
            torch.set_float32_matmul_precision("highest")  # which overwrites every back end's too
        elif self._device in _BACKENDS:
            _BACKENDS[self._device].matmul.fp32_precision = "ieee"

    def restore(self) -> None:
        if self._autocast:
            torch.set_autocast_enabled(self._device, True)
        if self._level is not None:
            torch.set_float32_matmul_precision(self._level)
        for name, value in self._per_backend.items():
            matmul = _BACKENDS[name].matmul
            # "none" follows the general setting, and reads as that. It must not be frozen at today's value.
            matmul.fp32_precision = "none"
            if matmul.fp32_precision != value:
                matmul.fp32_precision = value
        self._autocast, self._level, self._per_backend = False, None, {}
