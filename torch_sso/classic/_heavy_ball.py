"""Polyak's heavy ball."""

import math
from typing import Any

from typing_extensions import Unpack

from torch_sso import _checks
from torch_sso._closure.optimizer import DescentOptimizer, LoopOptions, Params
from torch_sso._solver.objective import Point
from torch_sso._solver.rule import Direction, Move, Rule, Setting
from torch_sso._vector.flat import FlatView


class HeavyBall(DescentOptimizer):
    """`x ← x - lr g + momentum (x - previous x)`. The loss may rise on the way.

    Args:
        params: tensors, or groups of them.
        lr: the factor on the gradient.
        momentum: the factor on the last move, in [0, 1).
        **loop: the keywords of the loop, such as `max_iter` and the tolerances, as in `LQNSSO`.

    Example:
        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> def closure():
        ...     (loss := (x - 2).square().sum()).backward()
        ...     return loss
        >>> _ = HeavyBall([x], lr=0.4, momentum=0.1).step(closure)
        >>> x.detach().round(decimals=2)
        tensor([2., 2.])

    Reference:
        Frangioni, "Deflected gradient methods" (lecture notes, 2018), section 1.1.1.
    """

    _name = "HeavyBall"

    def __init__(self, params: Params, lr: float, momentum: float = 0.9, **loop: Unpack[LoopOptions]) -> None:
        super().__init__(params, lr, None, {"momentum": momentum}, **loop)

    @classmethod
    def optimal(cls, params: Params, mu: float, lipschitz: float, **loop: Unpack[LoopOptions]) -> "HeavyBall":
        """The fastest setting for a quadratic whose Hessian has eigenvalues from `mu` (μ) to `lipschitz` (L).

        The error then shrinks by (√L - √μ) / (√L + √μ) per iteration.
        """
        low = math.sqrt(_checks.number("mu", mu, positive=True))
        high = math.sqrt(_checks.number("lipschitz", lipschitz, positive=True))
        if low > high:
            raise ValueError(f"mu ({mu}) is the smallest curvature and cannot exceed lipschitz ({lipschitz})")
        return cls(params, 4 / (high + low) ** 2, ((high - low) / (high + low)) ** 2, **loop)

    def _make_rule(self, view: FlatView, options: dict[str, Any]) -> Rule:
        return _HeavyBallRule(view)


class _HeavyBallRule(Rule):
    saved = ("move",)
    capacity = 1
    descends = False

    def reset(self) -> None:
        self.move = self.view.zeros()

    def propose(self, point: Point, setting: Setting) -> Direction:
        inertia = setting.options["momentum"] / setting.lr
        return self.along(inertia * self.move - point.gradient, point)

    def observe(self, move: Move, setting: Setting) -> None:
        self.move = move.step * move.direction.vector
