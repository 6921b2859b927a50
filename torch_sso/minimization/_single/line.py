"""The function of NumPy vectors, and the function along one direction."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sso._loop.errors import is_numerical
from torch_sso._loop.objective import BudgetSpent
from torch_sso._loop.randomness import Randomness
from torch_sso._vector.matrices import Array
from torch_sso.line_search import LineSearch, Trial
from torch_sso.minimization._single.run import Run

_ROUGH = 1e-3  # of the loss; a smaller rise that the slopes cannot explain is taken for noise


class Stuck(Exception):
    """Rounding, noise or a kink is in the way."""


class HostFunction:
    """Inside its `with` block, all calls get the same random numbers."""

    def __init__(self, run: Run) -> None:
        self._run, self._randomness = run, Randomness(run.start.device)
        self.spacing = self.epsilon = torch.finfo(run.start.dtype).eps  # of x, and of the loss
        self.dtype = np.float32 if run.start.dtype == torch.float32 else np.float64

    def __enter__(self) -> None:
        self._errors: Any = np.geterr()
        self._randomness.begin_step()

    def __exit__(self, *error: Any) -> None:
        self._randomness.end_step()

    def __call__(self, x: Array) -> tuple[float, Array]:
        if self._run.calls_left < 1:
            raise BudgetSpent
        loss, gradient = self._randomness.call(lambda: self._call(x), self._run.calls_left > 1, False)
        if isinstance(loss, Tensor):
            if loss.dtype is not gradient.dtype:
                self.epsilon = max(self.epsilon, torch.finfo(loss.dtype).eps)
            loss = loss.item()
        return loss, gradient.cpu().numpy().astype(np.float64).ravel()

    def _call(self, x: Array) -> tuple[Any, Tensor]:
        run, start = self._run, self._run.start
        run.calls += 1
        given = torch.from_numpy(x.astype(self.dtype).reshape(start.shape))
        with np.errstate(**self._errors):
            return run.evaluate(given if start.is_cpu else given.to(start.device))


class HostLine:
    """A `line_search.Line`. `points` has the position and the gradient of each finite trial."""

    def __init__(
        self,
        function: HostFunction,
        run: Run,
        vector: Array,
        slope: float,
        box: list[Array] | None,
        first: float,
    ) -> None:
        self._function, self._run, self._vector, self._box = function, run, vector, box
        self.start = self._best = Trial(0.0, run.loss, slope)
        limit, self.epsilon = run.limits.max_step, function.epsilon
        self.max_step = limit / float(np.abs(vector).max()) if limit else math.inf
        self.first_step = min(1.0, first, self.max_step)
        self.points: dict[float, tuple[Array, Array]] = {}

    def search(self, search: LineSearch) -> Trial | None:
        """If the calls run out, the best trial so far."""
        try:
            trial = search(self)
        except BudgetSpent:
            if not self._best.step:
                raise
            trial = self._best
        return trial if trial and trial.step else None

    def __call__(self, step: float) -> Trial:
        x = self._run.x + step * self._vector
        if self._box:
            wanted, x = x, np.minimum(np.maximum(x, self._box[0]), self._box[1])
            tangent = self._vector * (x == wanted) if step > 1 else self._vector  # the move is within the box
        if self._function.dtype is np.float32:
            x = x.astype(np.float32).astype(np.float64)
        if not math.isfinite(x @ x) and not np.isfinite(x).all():
            return Trial(step, math.inf, math.nan)
        try:
            loss, gradient = self._function(x)
        except Exception as error:
            if not is_numerical(error):
                raise
            return Trial(step, math.inf, math.nan)
        if not self._box:
            slope = float(gradient @ self._vector)
        elif not math.isfinite(slope := float(gradient @ tangent)):  # a held gradient may be infinite
            is_held = (x == np.where(gradient > 0, *self._box)) & ~np.isnan(gradient)
            slope = float(np.where(is_held, 0, gradient) @ tangent)
        if not (math.isfinite(loss) and math.isfinite(slope)):
            return Trial(step, math.inf, math.nan)
        self.points[step], trial = (x, gradient), Trial(step, loss, slope)
        if loss < self._best.loss:
            self._best = trial
        elif not self._best.step and self._is_rough(trial):
            raise Stuck
        return trial

    def _is_rough(self, trial: Trial) -> bool:
        start, size = self.start, abs(self.start.loss)
        explained = 2 * trial.step * max(-start.slope, abs(trial.slope)) + 2 * self.epsilon * size
        return explained < trial.loss - start.loss < _ROUGH * size or trial[1:] == start[1:]
