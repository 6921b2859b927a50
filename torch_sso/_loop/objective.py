"""The user's closure as a function of the flat vector."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sso._vector.flat import Buffer, FlatView, Groups
from torch_sso._vector.precision import UserPrecision
from torch_sso._vector.ranks import is_sharded

Closure = Callable[[], Any]


class BudgetSpent(Exception):
    """The step has used `max_eval` closure calls."""


class Point(NamedTuple):
    """An evaluated point. Its tensors are buffers that the loop reuses: clone what must be kept."""

    x: Tensor
    gradient: Tensor
    loss: float
    gradient_norm: float


def scalar_loss(loss: Any, view: FlatView) -> Tensor:
    """A loss as a detached real tensor with no dimensions, on the parameters' device."""
    if isinstance(loss, Real):
        dtype = torch.float64 if view.device.type == "cpu" else view.dtype
        return torch.tensor(float(loss), dtype=dtype, device=view.device)
    if not isinstance(loss, Tensor):
        raise TypeError(
            f"The closure must return the loss as a tensor or a float, got {type(loss).__name__}."
        )
    if loss.numel() != 1 or loss.is_complex():
        raise ValueError(
            f"The loss must be a real scalar, got shape {tuple(loss.shape)} and {loss.dtype}. "
            "Reduce it first, for example with .mean()."
        )
    value: Any = loss.detach()
    if is_sharded(value):
        value = value.full_tensor()
    if value.dim() or value.device != view.device:
        value = value.reshape(()).to(view.device)
    return value


class Objective:
    """One step's closure calls: counted, given the same random numbers, and agreed between ranks.

    A group's rate enters as a change of variables. With `scales`, the square roots of the relative
    rates, gradients are multiplied on the way in and directions on the way out.
    """

    def __init__(self, view: FlatView, closure: Closure, budget: float) -> None:
        self.view, self._closure, self._budget = view, closure, budget
        self.calls = 0
        self.precision = UserPrecision(view.device)
        self.scales: list[float] = []
        self.epsilon = torch.finfo(view.dtype).eps
        self._accelerator: Any = None if view.device.type == "cpu" else torch.get_device_module(view.device)
        self._cpu_random = torch.get_rng_state()
        if self._accelerator:
            self._device_random = self._accelerator.get_rng_state(view.device)

    def weigh_groups(self, groups: Groups) -> float:
        """Set `scales` from the rates of the parameters that have a gradient, and return the largest rate."""
        rates = self.view.rates(groups)
        lr = max(rates)
        if lr and min(rates) < lr:
            self.scales = [math.sqrt(rate / lr) for rate in rates]
        return lr

    def check_budget(self) -> None:
        if self.calls >= self._budget:
            raise BudgetSpent

    def call(self) -> Any:
        """Run the closure at the parameters as they stand."""
        self.check_budget()
        if self.calls:
            torch.set_rng_state(self._cpu_random)
            if self._accelerator:
                self._accelerator.set_rng_state(self._device_random, self.view.device)
        for param in self.view.params:
            param.grad = None
        # If step() runs inside an autocast block, its cached casts are those of the previous trial.
        torch.clear_autocast_cache()
        self.calls += 1
        self.precision.restore()
        try:
            with torch.enable_grad():
                return self._closure()
        finally:
            self.precision.suspend()

    def measure(self, value: Tensor, gradient: Buffer, *extras: Tensor) -> tuple[float, float, list[float]]:
        """Return the loss, the gradient's norm and the totals of `extras`, for one host synchronisation."""
        view = self.view
        if value.is_floating_point():
            self.epsilon = max(self.epsilon, torch.finfo(value.dtype).eps)
        values = torch.stack([value, torch.dot(gradient.vector, gradient.vector), *extras])
        mean, square, *totals = view.ranks.agree(values).tolist()
        mean /= view.ranks.shards
        return mean, view.norm(gradient.vector, square) if math.isfinite(mean) else math.nan, totals

    def read_gradient(self, out: Buffer) -> None:
        self.view.read_gradients(out)
        self.view.scale(out.vector, self.scales)
