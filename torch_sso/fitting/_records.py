"""What finished fits leave behind, in the order of `x0`, with their covariances."""

import math

import torch
from torch import Tensor

from torch_sso.fitting._normal_matrix import inverted
from torch_sso.fitting._points import Points
from torch_sso.fitting._robust import Loss
from torch_sso.minimization._batch.rows import choose


class Records:
    """`fields` has a tensor for each of the result's, with a row for each of `count` problems."""

    def __init__(self, count: int, loss: Loss, absolute_sigma: bool) -> None:
        self._count, self._loss, self._absolute_sigma = count, loss, absolute_sigma
        self.fields: dict[str, Tensor] = {}

    def write(self, ids: Tensor, points: Points, reason: Tensor, iterations: Tensor, calls: int) -> None:
        values = {name: getattr(points, name) for name in ("x", "loss", "gradient", "residuals", "jacobian")}
        values.update(reason=reason, iterations=iterations, evaluations=torch.full_like(reason, calls))
        for name, value in {**values, **self._errors(points)}.items():
            value = value.to(points.dtype) if value.is_floating_point() else value
            if name not in self.fields:
                self.fields[name] = value.new_empty(self._count, *value.shape[1:])
            self.fields[name][ids] = value

    def _errors(self, points: Points) -> dict[str, Tensor]:
        """The covariance is s²(JᵀJ)⁻¹, over the unknowns that are not at a bound."""
        at_bound, jacobian = points.at_bounds(points.x), choose(points.is_finite, points.jacobian, 0)
        gram = torch.bmm(jacobian, jacobian.mT)
        inverse, rank = inverted(jacobian, gram, torch.zeros_like(points.x), at_bound, points.epsilon)
        covariance, is_unknown = torch.bmm(inverse.root.mT, inverse.root), at_bound | rank.undetermined
        if self._loss.is_robust or not self._absolute_sigma:
            variance = self._loss.variance(points.residuals, jacobian.shape[2] - rank.value)
            covariance, is_unknown = (
                covariance * variance[:, None, None],
                is_unknown | ~variance.isfinite()[:, None],
            )
        covariance.masked_fill_(is_unknown[:, None] | is_unknown[:, :, None], math.nan)
        stderr = covariance.diagonal(0, 1, 2).masked_fill_(is_unknown, math.inf).sqrt()
        return {
            "covariance": covariance,
            "stderr": stderr,
            "at_bound": at_bound,
            "undetermined": rank.undetermined,
        }
