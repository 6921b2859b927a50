"""Each problem's point, with its residuals and their linear model."""

import copy

import torch
from torch import Tensor

from torch_sso._solver.criteria import active_set
from torch_sso.fitting._normal_matrix import Inverse, Rank, by_cholesky, inverted
from torch_sso.fitting._robust import Loss
from torch_sso.minimization._batch.rows import Positions, are_finite, dot, norm, times


class Points(Positions):
    """`residuals` and `jacobian` are the function's. `misfit` and `slopes` are those under the robust loss.

    All are held in the widest dtype. What `at` adds is below.
    """

    jacobian: Tensor
    loss: Tensor
    gradient: Tensor
    gram: Tensor
    norms: Tensor  # of the Jacobian's columns
    is_finite: Tensor
    active: Tensor
    _misfit: Tensor
    _slopes: Tensor

    def __init__(
        self, x: Tensor, sides: list[Tensor] | None, residuals: Tensor, loss: Loss, epsilon: float
    ) -> None:
        super().__init__(x, sides)
        self.residuals, self._loss, self.epsilon = residuals, loss, epsilon
        self.hessian: Tensor | None = None
        self.first_norm = norm(residuals)

    @property
    def misfit(self) -> Tensor:
        return self._misfit if self._loss.is_robust else self.residuals

    @property
    def slopes(self) -> Tensor:
        return self._slopes if self._loss.is_robust else self.jacobian

    def at(self, x: Tensor, residuals: Tensor, jacobian: Tensor, hessian: Tensor | None = None) -> "Points":
        new = copy.copy(self)
        new.x, new.residuals, new.jacobian, new.hessian = x, residuals, jacobian, hessian
        if self._loss.is_robust:
            new._misfit, new._slopes = (
                self._loss.residuals(residuals),
                self._loss.jacobian(residuals, jacobian),
            )
        new.loss, new.gradient = dot(new.misfit, new.misfit) / 2, times(new.misfit, new.slopes.mT)
        new.gram = torch.bmm(new.slopes, new.slopes.mT)
        new.norms = new.gram.diagonal(0, 1, 2).sqrt()
        new.is_finite = are_finite(new.loss + new.norms.sum(1))
        new.active = torch.zeros_like(x, dtype=torch.bool)
        if self.has_box:
            new.active = active_set(x, new.gradient, self.low, self.high) | (self.low == self.high)
        return new

    def take_back(self, rows: Tensor, old: "Points") -> None:
        for name, value in vars(self).items():
            if isinstance(value, Tensor) and value is not (before := getattr(old, name)):
                value[rows] = before.index_select(0, rows)

    def at_bounds(self, x: Tensor) -> Tensor:
        return (x == self.low) | (x == self.high) if self.has_box else torch.zeros_like(x, dtype=torch.bool)

    def promises(self, step: Tensor) -> Tensor:
        """The gains by the linear model and by the Hessian, stacked. The second may be NaN."""
        fall, change = -dot(step, self.gradient), times(step, self.slopes)
        bend = dot(change, change)
        return (
            fall
            - torch.stack([bend, bend if self.hessian is None else dot(step, times(step, self.hessian))]) / 2
        )

    def inverse(self, damping: Tensor, is_fixed: Tensor) -> tuple[Inverse, Rank]:
        return inverted(self.slopes, self.gram, damping, is_fixed, self.epsilon)

    def newton(self, damping: Tensor, is_fixed: Tensor) -> tuple[Inverse, Tensor]:
        """With the Hessian in place of JᵀJ. Also return where that is clearly positive definite."""
        assert self.hessian is not None
        root, _, is_sound = by_cholesky(self.hessian, damping, is_fixed, self.epsilon)
        return Inverse(root), is_sound
