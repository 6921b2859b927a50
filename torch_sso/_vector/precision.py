"""Keeps the optimizer's own products exact while the closure runs at whatever precision the user chose."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch


class UserPrecision:
    """Autocast and reduced-precision float32 products (TF32, bfloat16), as they are set right now.

    Either would leave the basis orthonormal to two or three digits only.
    """

    def __init__(self, device: torch.device) -> None:
        self._switches: list[tuple[Callable[[Any], None], Any, Any]] = []  # setter, user's value, exact value
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            self._switches.append((partial(torch.set_autocast_enabled, device.type), True, False))
        try:
            if (level := torch.get_float32_matmul_precision()) != "highest":
                self._switches.append((torch.set_float32_matmul_precision, level, "highest"))
        except RuntimeError:  # the getter refuses once the newer settings per back end are in use
            backend: Any = torch.backends.mkldnn if device.type == "cpu" else torch.backends.cuda
            setter = partial(setattr, backend.matmul, "fp32_precision")
            self._switches.append((setter, backend.matmul.fp32_precision, "ieee"))

    def suspend(self) -> None:
        for setter, _, exact in self._switches:
            setter(exact)

    def restore(self) -> None:
        for setter, chosen, _ in self._switches:
            setter(chosen)
