"""Nesterov's accelerated gradient."""

import math
from typing import Any

from typing_extensions import Unpack

from torch_sso._closure.optimizer import DescentOptimizer, LoopOptions, Params
from torch_sso._solver.objective import Point
from torch_sso._solver.rule import Direction, Move, Rule, Setting
from torch_sso._vector.flat import FlatView


class AcceleratedGradient(DescentOptimizer):
    """`x ← y - lr ∇f(y)`, then `y ← x + β (x - previous x)`, with β rising towards 1.

    On a convex loss, `lr = 1 / L` gives an error of order 1 / k². The parameters hold y, the point
    where the gradient is taken, so an iteration costs one closure call. The loss may rise on the way.
    The first β, which is 0, goes to the second move; the notes spend it on the first, which has no momentum.

    Args:
        params: tensors, or groups of them.
        lr: at most 1 / L, where L is the largest curvature.
        **loop: the keywords of the loop, such as `max_iter` and the tolerances, as in `LQNSSO`.

    Example:
        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> def closure():
        ...     (loss := (x - 2).square().sum()).backward()
        ...     return loss
        >>> _ = AcceleratedGradient([x], lr=0.4).step(closure)
        >>> x.detach().round(decimals=2)
        tensor([2., 2.])

    Reference:
        Frangioni, "Deflected gradient methods" (lecture notes, 2018), Algorithm 1.1.
    """

    _name = "AcceleratedGradient"

    def __init__(self, params: Params, lr: float, **loop: Unpack[LoopOptions]) -> None:
        super().__init__(params, lr, None, {}, **loop)

    def _make_rule(self, view: FlatView, options: dict[str, Any]) -> Rule:
        return _AcceleratedRule(view)


class _AcceleratedRule(Rule):
    saved = ("lead", "weight")
    capacity = 1
    descends = False

    def reset(self) -> None:
        self.lead = self.view.zeros()  # y - x
        self.weight = 1.0  # γ

    def _next_weights(self) -> tuple[float, float]:
        square = self.weight**2
        weight = (math.sqrt(4 * square + square**2) - square) / 2
        return weight, weight * (1 / self.weight - 1)

    def propose(self, point: Point, setting: Setting) -> Direction:
        _, beta = self._next_weights()
        return self.along(beta / setting.lr * self.lead - (1 + beta) * point.gradient, point)

    def observe(self, move: Move, setting: Setting) -> None:
        self.weight, _ = self._next_weights()
        self.lead = move.step * (move.direction.vector + move.old.gradient)
