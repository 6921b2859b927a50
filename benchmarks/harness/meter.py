"""Seconds and peak memory on any device."""

import gc
import math
import time

import torch


class Meter:
    """`peak` is in bytes since `restart`. MPS has no peak, so there it is the most seen by `now`."""

    def __init__(self, device: torch.device) -> None:
        self.device, self._module = device, torch.get_device_module(device)
        self._most = 0

    @property
    def name(self) -> str:
        return torch.cuda.get_device_name(self.device) if self.device.type == "cuda" else self.device.type

    def restart(self) -> None:
        gc.collect()
        self._most = 0
        if self.device.type != "cpu":
            self._module.empty_cache()
        if self.device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(self.device)

    def now(self) -> float:
        """Once the device has done all that it was given."""
        self._module.synchronize()
        if self.device.type == "mps":
            self._most = max(self._most, torch.mps.driver_allocated_memory())
        return time.perf_counter()

    @property
    def peak(self) -> float:
        if self.device.type == "cuda":
            return torch.cuda.max_memory_allocated(self.device)
        return self._most or math.nan

    def gibibytes(self) -> str:
        return "–" if math.isnan(self.peak) else f"{self.peak / 2**30:.2f}"
