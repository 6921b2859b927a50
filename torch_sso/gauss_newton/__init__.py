"""GaussNewton: Levenberg and Marquardt's method for networks whose loss is a sum of squares."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_sso import _checks
from torch_sso._checkpoint.format import StateDict
from torch_sso._closure.optimizer import Params
from torch_sso._vector.flat import all_params, learning_rates
from torch_sso._vector.transfer import refuse_capture
from torch_sso.gauss_newton import _checkpoint
from torch_sso.gauss_newton._driver import Driver
from torch_sso.report import StepReport

__all__ = ["GaussNewton"]


class GaussNewton(torch.optim.Optimizer):
    """Minimises the sum of the squared residuals r that a function returns, such as a PINN's.

    A step solves `min ‖r + Js‖² + λ‖s - 0.9 s₀‖²`, where s₀ is the last one, and corrects it for the
    residuals that it really meets. With m of those and n parameters, it costs `m n min(m, n)` operations.

    Args:
        params: tensors, or groups of them. There is no rate, but a group with `"lr": 0` is held still.
        max_memory: the most bytes that a step may take, beside the residuals' own graph.
        warm_up: the most calls that the first step gives to LQNSSO, which does better far from a solution.
            It hands over once the loss has fallen a thousandfold.

    Example:
        >>> x = torch.ones(2, dtype=torch.float64, requires_grad=True)
        >>> optimizer = GaussNewton([x])
        >>> for _ in range(20):
        ...     loss = optimizer.step(lambda: [x[0] * x[1] - 6, x[0] - 2])
        >>> x.detach().round(decimals=6), optimizer.report.converged
        (tensor([2., 3.], dtype=torch.float64), True)

    Reference:
        Marquardt, "An algorithm for least-squares estimation of nonlinear parameters" (1963).
    """

    def __init__(self, params: Params, *, max_memory: int = 2**32, warm_up: int = 300) -> None:
        self.report: StepReport | Any = None
        self._driver: Driver | None = None
        super().__init__(params, {"lr": 1.0, "max_memory": max_memory, "warm_up": warm_up})
        self._options()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters, such as an unknown coefficient."""
        super().add_param_group(param_group)
        _checkpoint.fill_state(self.state, self.param_groups)

    def step(self, closure: Callable[[], Any] | None = None) -> Tensor:  # type: ignore[override]
        """Make one iteration, and return the sum of squares before it. `report` tells the rest.

        Args:
            closure: returns the residuals as a tensor or a sequence of them, and calls no `backward()`.
        """
        if not callable(closure):
            raise TypeError(
                "GaussNewton.step needs a function that returns the residuals. Pass it without calling it."
            )
        refuse_capture("GaussNewton")
        max_memory, warm_up = self._options()
        with torch.inference_mode(False), torch.no_grad():
            if any(map(is_lazy, all_params(self.param_groups))):
                with torch.enable_grad():
                    closure()  # which gives lazy modules their shapes
            _checkpoint.fill_state(self.state, self.param_groups)
            if not (self._driver and self._driver.suits(self.param_groups, max_memory)):
                self._driver = Driver(self.param_groups, max_memory)
            try:
                return self._driver.step(closure, self.state, warm_up)
            finally:
                self.report = self._driver.report or self.report

    def state_dict(self) -> StateDict:
        """Return a copy of the state that `torch.load(..., weights_only=True)` can read."""
        _checkpoint.fill_state(self.state, self.param_groups)
        return super().state_dict()

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Continue from a checkpoint, or raise ValueError and change nothing."""
        _checkpoint.check(state_dict, self.param_groups)
        super().load_state_dict(state_dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.report = self._driver = None

    def _options(self) -> tuple[int, int]:
        if set(learning_rates(self.param_groups)) - {0, 1}:
            raise ValueError(
                "GaussNewton has no rate to set or to schedule. A group's lr is 1, or 0 to hold it still."
            )
        first = self.param_groups[0]
        max_memory = _checks.number("max_memory", first["max_memory"], positive=True)
        return int(min(max_memory, math.ldexp(1, 62))), int(_checks.number("warm_up", first["warm_up"]))
