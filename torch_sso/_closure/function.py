"""The user's closure as a function of the flat vector."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_sso._closure.gradient_slots import GradientSlots
from torch_sso._closure.parameters import read_parameters
from torch_sso._closure.randomness import Randomness
from torch_sso._solver.objective import Function
from torch_sso._vector.flat import Buffer, FlatView
from torch_sso._vector.precision import UserPrecision
from torch_sso._vector.ranks import is_sharded

Closure = Callable[[], Any]
Loss = TypeVar("Loss")  # whatever a closure returns


class ClosureFunction(Function):
    """One step's calls of a closure. Each gets empty gradients and the same random numbers.

    `counts` has torch's `func_evals`, which a closure may read. `in_inference` is the step's own mode.
    """

    def __init__(
        self,
        view: FlatView,
        closure: Closure,
        max_calls: int | None,
        slots: GradientSlots,
        randomness: Randomness,
        counts: dict[str, int],
        in_inference: bool,
    ) -> None:
        super().__init__(max_calls)
        self._view, self._closure, self._slots, self._randomness = view, closure, slots, randomness
        self._counts, self._in_inference = counts, in_inference
        self.precision = UserPrecision(view.device)

    def loss(self, x: Buffer) -> Tensor:
        self.check_budget()
        self._view.write(x)
        return scalar_loss(self.call(), self._view)

    def read_gradient(self, out: Buffer) -> None:
        self._view.read_gradients(out)

    def read_point(self, given: Buffer, out: Buffer) -> Tensor:
        return read_parameters(self._view, given, out)

    def call(self) -> Any:
        """Run the closure at the parameters as they stand, and return what it returns."""
        self.check_budget()
        return self._randomness.call(self._counted_call, self.calls_left > 1, self._view.ranks.size > 1)

    def call_back(self, callback: Callable[[], bool]) -> bool:
        """Run other code of the user's, on random numbers of its own."""
        return self._randomness.aside(lambda: self._as_the_user(callback))

    def _counted_call(self) -> Any:
        self.calls += 1
        result = self._slots.call(self._run_closure, self.calls == 1 and self._view.ranks.shards == 1)
        self._counts["func_evals"] += 1
        if self._slots.suspects and self.calls_left:
            self.calls += 1
            result = self._slots.call_with_suspects(self._run_closure)
            self._counts["func_evals"] += 1
        return result

    def _run_closure(self) -> Any:
        return self._as_the_user(self._closure)

    def _as_the_user(self, action: Callable[[], Any]) -> Any:
        """Run it with autograd on, and in the user's mode and precision."""
        with torch.inference_mode() if self._in_inference else torch.enable_grad():
            return self.precision.as_the_user(action)


class Placed(Protocol):
    """Where parameters are, and the dtype of their arithmetic."""

    device: torch.device
    dtype: torch.dtype


def scalar_loss(loss: Any, view: Placed) -> Tensor:
    """A loss as a detached real tensor with no dimensions, on the parameters' device."""
    if not isinstance(loss, Tensor):
        try:
            number = float(loss.item() if isinstance(loss, np.ndarray) else loss)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"The closure must return the loss as a tensor or a number, got {type(loss).__name__}."
            ) from error
        return torch.tensor(number, dtype=_widest(view), device=view.device)
    if loss.numel() != 1 or loss.is_complex():
        raise ValueError(
            f"The loss must be a real scalar, got shape {tuple(loss.shape)} and {loss.dtype}. "
            "Reduce it first, for example with .mean()."
        )
    value: Any = loss.detach()
    if is_sharded(value):
        value = value.full_tensor()
    if value.device != view.device:
        # Narrowed before it moves: some devices have no float64.
        value = (value.to(_widest(view)) if value.dtype == torch.float64 else value).to(view.device)
    return value.reshape(()) if value.dim() else value


def _widest(view: Placed) -> torch.dtype:
    return torch.float64 if view.device.type == "cpu" else view.dtype
