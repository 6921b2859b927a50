"""A step of GaussNewton: the calls, the parameters, the state and the report round one iteration."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_sso._closure.randomness import Randomness
from torch_sso._vector.flat import FlatView, Groups, distinct, learning_rates, local
from torch_sso._vector.precision import UserPrecision
from torch_sso._vector.ranks import GroupHandle
from torch_sso.gauss_newton._budget import Budget
from torch_sso.gauss_newton._checkpoint import NUMBERS, State
from torch_sso.gauss_newton._function import ResidualFunction
from torch_sso.gauss_newton._iteration import Iteration, StepMemory
from torch_sso.gauss_newton._jacobian import Jacobian, Jacobians
from torch_sso.gauss_newton._normal_equations import NormalEquations
from torch_sso.gauss_newton._warm_up import warm_up
from torch_sso.minimization._batch.rows import widened
from torch_sso.report import StepReport, StopReason


class Driver:
    """The parameters hold the last accepted point whenever a step ends, however it does."""

    def __init__(self, groups: Groups, max_memory: int) -> None:
        if not (params := _moving(groups)):
            raise ValueError("GaussNewton has no parameter that requires grad and has an lr of 1.")
        (handle := GroupHandle()).look_for(params)
        self._view = FlatView(params, handle)
        if self._view.ranks.size > 1:
            raise ValueError("GaussNewton runs in one process. Under DDP or FSDP, use LQNSSO.")
        self._budget = Budget(max_memory, self._view.dimension)
        self._jacobians, self._randomness = Jacobians(self._view, self._budget), Randomness(self._view.device)
        self.report: StepReport | None = None
        self._is_stuck_at: Tensor | None = None

    def suits(self, groups: Groups, max_memory: int) -> bool:
        return self._view.describes(_moving(groups)) and max_memory == self._budget.limit

    def step(self, residuals: Callable[[], Any], state: State, warm_up_calls: int) -> Tensor:
        view, precision = self._view, UserPrecision(self._view.device)
        function = ResidualFunction(residuals, view, self._randomness, precision)
        latest = max(filter(None, state.values()), key=lambda entry: entry["func_evals"])
        numbers = {name: latest[name] for name in NUMBERS}
        last_step = torch.cat([local(state[param]["last_step"].to(param)).flatten() for param in view.params])
        previous, self._x = StepMemory(widened(last_step), numbers["damping"]), self._parameters()
        self._loss, self._gradient_norm, self._iterations, self._has_changed = math.nan, math.nan, 0, False
        reason = StopReason.INTERRUPTED
        self._randomness.begin_step()
        try:
            precision.suspend()
            first, reason = self._descend(function, previous, 0 if numbers["n_iter"] else warm_up_calls)
            return self._x.new_full((), first).to(view.dtype)
        finally:
            function.write(self._x)
            precision.restore()
            self._randomness.end_step()
            torch.clear_autocast_cache()
            totals = numbers["n_iter"] + self._iterations, numbers["func_evals"] + function.calls
            numbers.update(damping=previous.damping, n_iter=totals[0], func_evals=totals[1])
            for param, piece in zip(view.params, view.split(previous.last_step).pieces):
                own = torch.view_as_complex(piece.clone()) if param.is_complex() else piece
                state[param] = {"last_step": own.to(param.dtype, copy=True), **numbers}
            in_float64 = function.epsilon < torch.finfo(torch.float32).eps
            self.report = StepReport(
                reason,
                self._loss,
                self._gradient_norm,
                self._iterations,
                function.calls,
                *totals,
                self._has_changed,
                in_float64,
            )

    def _descend(
        self, function: ResidualFunction, previous: StepMemory, warm_up_calls: int
    ) -> tuple[float, StopReason]:
        """Return the first loss, and why the step ends."""
        residuals, last = function(), self.report
        first = self._loss = float((values := widened(residuals)) @ values)
        if not math.isfinite(first):
            raise ValueError(_NOT_FINITE.format("residuals are"))
        self._has_changed = bool(last and abs(first - last.loss) > math.sqrt(function.epsilon) * first)
        if last and self._is_stuck_at is not None and first == last.loss and self._x.equal(self._is_stuck_at):
            self._gradient_norm = last.gradient_norm
            return first, last.reason
        self._is_stuck_at = None
        self._budget.check(len(residuals))
        jacobian = self._jacobian(function, residuals)  # which is the first to know whether it all fits
        if warm_up_calls:
            del jacobian, residuals, values
            warm_up(function, self._view.params, first, warm_up_calls, self._budget.vectors)
            self._x = self._parameters()
            jacobian = self._jacobian(function, residuals := function())
        equations = NormalEquations(jacobian, self._x, self._budget.scratch)
        iteration = Iteration(function, equations, self._x, widened(residuals.detach()))
        self._loss, self._gradient_norm = iteration.loss, 2 * float(iteration.gradient.norm())
        if self._gradient_norm and (best := iteration.run(previous)):
            self._x, self._loss, self._iterations = self._x + best.step, best.loss, 1
            return first, StopReason.MAX_ITER
        reason = iteration.verdict()
        self._is_stuck_at, self._iterations = self._x, int(self._loss < first)
        return first, reason

    def _jacobian(self, function: ResidualFunction, residuals: Tensor) -> Jacobian:
        try:
            return self._jacobians(residuals, function.shapes)
        except FloatingPointError:
            raise ValueError(_NOT_FINITE.format("Jacobian is")) from None

    def _parameters(self) -> Tensor:
        self._view.read(buffer := self._view.buffer())
        return widened(buffer.vector)


_NOT_FINITE = (
    "The {} not finite at the start of the step, so the parameters were left as they are. Check the data for "
    "NaN or infinity, and the residuals for log(0), sqrt(0) or a division by zero."
)


def _moving(groups: Groups) -> list[Tensor]:
    listed = [
        param for group, rate in zip(groups, learning_rates(groups)) if rate for param in group["params"]
    ]
    return [param for param in distinct(listed) if param.requires_grad]
