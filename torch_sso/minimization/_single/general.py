"""A run of the optimizer LQNSSO, from the start or from where the dense method got stuck."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sso._vector.transfer import as_tensor
from torch_sso.lqnsso import LQNSSO
from torch_sso.lqnsso._rule import AdaptiveRule
from torch_sso.lqnsso._subspace import Subspace
from torch_sso.minimization._single.run import Run
from torch_sso.report import StepReport, StopReason


class General:
    """Makes one step with no limit on its iterations."""

    def __init__(self, run: Run, sides: list[Tensor] | None) -> None:
        self._run, start = run, run.start
        self._x = as_tensor(start if run.x is None else run.x).to(start, copy=True).view_as(start)
        self._before, self._sides = run.iterations, sides

    def descend(self) -> StopReason:
        run = self._run
        self._optimizer = optimizer = LQNSSO(
            [self._x],
            max_iter=sys.maxsize,
            bounds=self._sides and tuple(self._sides),
            metric=False,
            minibatch=False,
            callback=self._after_iteration,
            **run.limits._replace(max_eval=run.calls_left)._asdict(),
        )
        optimizer._rebind([self._x]).surveys_first = run.x is not None
        optimizer.step(self._closure)
        self._note(optimizer.report)
        return optimizer.report.reason

    def model(self) -> Callable[[Tensor], Tensor] | None:
        """The product with its inverse Hessian, if it has learned any."""
        descent = self._optimizer._descent
        if not (descent and isinstance(descent.rule, AdaptiveRule) and descent.rule.space.calibrated):
            return None
        return _Model(descent.rule.space)

    def _closure(self) -> Any:
        self._run.calls += 1
        loss, self._x.grad = self._run.evaluate(self._x.detach().clone())
        return loss.detach() if isinstance(loss, Tensor) else loss

    def _after_iteration(self, report: StepReport) -> bool:
        self._note(report)
        return self._run.should_stop()

    def _note(self, report: StepReport) -> None:
        run, descent = self._run, self._optimizer._descent
        assert descent and descent.entry.gradient is not None
        gradient = descent.entry.gradient
        run.x, run.gradient = (
            self._x,
            torch.view_as_complex(gradient.view(-1, 2)) if self._x.is_complex() else gradient,
        )
        run.loss, run.iterations = report.loss, self._before + report.iterations


class _Model:
    """H = γI + RᵀMR, for the basis's stored rows R. It keeps nothing else of the run, so it pickles."""

    def __init__(self, space: Subspace) -> None:
        self._scale, self._rows = space.model.unexplored_scale, list(space.basis.batches(0, len(space.basis)))
        factor, matrix = space.basis.factor, space.model.matrix()
        rows, learned = map(as_tensor, (factor, matrix - self._scale * np.eye(len(matrix))))
        self._middle = rows.T @ learned @ rows

    def __call__(self, vector: Tensor) -> Tensor:
        flat = (torch.view_as_real(vector).flatten() if vector.is_complex() else vector).to(self._rows[0])
        weights = self._middle @ torch.cat([rows @ flat for rows in self._rows]).cpu().double()
        shares = weights.to(flat).split([len(rows) for rows in self._rows])
        product = sum((share @ rows for share, rows in zip(shares, self._rows)), self._scale * flat)
        return torch.view_as_complex(product.view(-1, 2)) if vector.is_complex() else product
