"""The reduced gradient method on the simplex."""

import math
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from torch_sso._closure.optimizer import DescentOptimizer, LoopOptions, Params, SearchOption
from torch_sso._solver.objective import Point
from torch_sso._solver.rule import Direction, Rule, Setting
from torch_sso._vector.flat import FlatView, all_params, distinct
from torch_sso.constrained._rule import ConstrainedRule
from torch_sso.constrained._sets import Simplex


class ReducedGradient(DescentOptimizer):
    """Minimises over `x ≥ 0, Σx = 1` by trading every component against the largest one.

    Each search is capped where a component reaches zero. An infeasible start is projected first.

    Args:
        params: tensors, or groups of them with the same `lr`. Together they form the point on the simplex.
        lr: a factor on the first trial of each search.
        line_search_fn: as in `LQNSSO`.
        **loop: the keywords of the loop, such as `max_iter` and the tolerances, as in `LQNSSO`.
            `tolerance_grad` applies to the reduced gradient.

    Example:
        >>> x = torch.tensor([1.0, 0.0], requires_grad=True)
        >>> def closure():
        ...     (loss := (x - 2).square().sum()).backward()
        ...     return loss
        >>> _ = ReducedGradient([x]).step(closure)
        >>> x.detach().round(decimals=2)
        tensor([0.5000, 0.5000])

    Reference:
        Liu, "A Demo of Reduced Gradient Descent Optimization" (2020).
    """

    _name = "ReducedGradient"
    _always_descends = True
    _supports_shards = False

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        line_search_fn: SearchOption = "strong_wolfe",
        **loop: Unpack[LoopOptions],
    ) -> None:
        super().__init__(params, lr, line_search_fn, {}, **loop)

    def _make_rule(self, view: FlatView, options: dict[str, Any]) -> Rule:
        return _ReducedRule(view, distinct(all_params(self.param_groups)), Simplex())


class _ReducedRule(ConstrainedRule):
    projection: Simplex

    def project(self, x: Tensor) -> None:
        rounding, total = 4 * torch.finfo(x.dtype).eps, self.projection._total
        # A projection would spread the rounding error of the sum over components that are exactly zero.
        if x.min() < -rounding * total or not abs(x.sum() - total) < 16 * rounding * total:
            x.copy_(self.projection(x))
        if total:
            x.masked_fill_(x <= rounding * x.max(), 0).div_(x.sum() / total)

    def propose(self, point: Point, setting: Setting) -> Direction:
        x, largest = point.x, point.x.argmax()
        vector = point.gradient[largest] - point.gradient
        vector.masked_fill_((x <= 0) & (vector < 0), 0)
        # Equal to gradient · vector, without the cancellation.
        slope = -self.view.dots((vector, vector))[0]
        vector[largest] = -vector.sum()
        room = torch.where(vector < 0, -x / vector, math.inf).min().item()
        return self.with_step(Direction(vector, slope, self.view.norm(vector), max_step=room), point, setting)
