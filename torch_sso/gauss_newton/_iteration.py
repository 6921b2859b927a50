"""One iteration of Levenberg and Marquardt's method, which gets the most from each factorisation."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sso._solver.criteria import hidden_gain
from torch_sso.gauss_newton._function import ResidualFunction
from torch_sso.gauss_newton._normal_equations import NormalEquations
from torch_sso.report import StopReason

_MEMORY = 0.9
_CORRECTIONS, _WORTHWHILE = 8, 0.03  # how many at most, and what each should gain, of the loss or the promise
_PATIENCE = 2  # the corrections that may gain less
_GOOD, _POOR = 0.8, 0.4  # of the promised gain
_TRIES = 16


@dataclass
class StepMemory:
    """The damping pulls a step towards most of the `last_step`, as in Goldshlager and others' SPRING."""

    last_step: Tensor
    damping: float = 0.0  # 0 stands for the loss


class Candidate(NamedTuple):
    step: Tensor
    loss: float


class Iteration:
    def __init__(
        self, function: ResidualFunction, equations: NormalEquations, x: Tensor, residuals: Tensor
    ) -> None:
        self._function, self._equations, self._jacobian = function, equations, equations.jacobian
        self._x, self._residuals, self.loss = x, residuals, float(residuals @ residuals)
        self.gradient = self._jacobian.transposed_times(residuals)
        self._met_finite = self._met_non_finite = False

    def run(self, previous: StepMemory) -> Candidate | None:
        """Return a step that lowers the loss, and update `previous`. None leaves that as it was."""
        equations, hidden = self._equations, hidden_gain(self.loss, self._function.epsilon, 0.0)
        least = torch.finfo(self._x.dtype).eps ** 2 * equations.trace
        damping, memory, growth = max(previous.damping or self.loss, least), _MEMORY, 2
        for _ in range(_TRIES):
            if not equations.factor(damping):
                damping, growth = 4 * damping, max(growth, 3)
                continue
            pull = memory * previous.last_step
            step = pull - equations.solve(self._residuals + self._jacobian.times(pull))
            if (promise := self._promise(step)) <= hidden:
                promise = self._promise(step := -equations.solve(self._residuals))
                memory, pull = 0.0, torch.zeros_like(pull)
            if not promise >= -hidden:  # rounding has spoiled the solution
                damping, growth = 4 * damping, max(growth, 3)
                continue
            if promise <= hidden:
                if growth > 2 or damping == least:
                    break
                damping = max(damping / 1000, least)
                continue
            best = self._corrected(step, pull, promise)
            if (share := (self.loss - best.loss) / promise) > 1e-4:
                previous.damping = damping / 3 if share > _GOOD else 2 * damping if share < _POOR else damping
                previous.last_step = best.step
                return best
            damping, memory, growth = growth * damping, memory / 2, 2 * growth
        return None

    def verdict(self) -> StopReason:
        """Why there was no step. At a minimum, no column of J offers more than rounding could hide."""
        function = self._function
        if self._met_non_finite and not self._met_finite:
            if function.error:
                raise function.error
            return StopReason.NON_FINITE
        signs = torch.arange(len(self._x), device=self._x.device).to(self._x).sin().sign()
        nearby, _ = function.trial(self._x * (1 + function.epsilon * signs))
        noise = 0.0 if nearby is None else float((nearby - self._residuals).norm())
        offer = float((self.gradient / self._equations.column_norms()).nan_to_num(0).square().max())
        hidden = hidden_gain(self.loss, function.epsilon, noise * (noise + math.sqrt(self.loss)))
        return StopReason.PRECISION if offer <= hidden else StopReason.STALLED

    def _promise(self, step: Tensor) -> float:
        change = self._jacobian.times(step)
        return -float(change @ (2 * self._residuals + change))

    def _corrected(self, step: Tensor, pull: Tensor, promise: float) -> Candidate:
        """Solve again for the residuals that are really met, and mix the rounds by Anderson's method."""
        best, steps, changes, misses = Candidate(step, math.inf), list[Tensor](), list[Tensor](), 0
        while True:
            met, loss = self._function.trial(self._x + step)
            self._met_finite |= met is not None
            self._met_non_finite |= met is None
            misses += not loss < best.loss - _WORTHWHILE * min(loss, promise)
            best = Candidate(step, loss) if loss < best.loss else best
            if met is None or misses == _PATIENCE or len(steps) == _CORRECTIONS:
                return best
            steps.append(pull - self._equations.solve(met + self._jacobian.times(pull - step)))
            changes.append(steps[-1] - step)
            step = _mixed(steps, changes)


def _mixed(steps: list[Tensor], changes: list[Tensor]) -> Tensor:
    """The combination of `steps`, with weights that add up to 1, for which that of the `changes` is least."""
    if len(steps) == 1:
        return steps[0]
    differences = torch.stack(changes[:-1]).sub_(changes[-1])
    system = torch.cat([differences @ differences.T, -(differences @ changes[-1])[:, None]], 1).cpu().numpy()
    weights = np.linalg.lstsq(np.nan_to_num(system[:, :-1]), np.nan_to_num(system[:, -1]), rcond=1e-14)[0]
    return steps[-1] + steps[-1].new_tensor(weights) @ torch.stack(steps[:-1]).sub_(steps[-1])
