"""The subgradient method."""

import math
from typing import Any

from torch import Tensor
from typing_extensions import Unpack

from torch_sso._closure.optimizer import DescentOptimizer, LoopOptions, Params
from torch_sso._solver.objective import Point
from torch_sso._solver.rule import Arrival, Direction, Move, Rule, Setting
from torch_sso._vector.flat import FlatView


class Subgradient(DescentOptimizer):
    """`x ← x - lr / √(k + 1) · g / ‖g‖`, for a convex loss with kinks.

    The iterates do not descend, so the optimizer keeps them to itself and the parameters hold the best
    point seen. Losses of different minibatches cannot be compared; there the parameters are the iterate.

    Args:
        params: tensors, or groups of them.
        lr: the length of the first move. The distance to the solution is a good choice.
        **loop: the keywords of the loop, such as `max_iter` and the tolerances, as in `LQNSSO`.

    Example:
        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> def closure():
        ...     (loss := (x - 2).abs().sum()).backward()
        ...     return loss
        >>> _ = Subgradient([x], max_iter=200).step(closure)
        >>> x.detach().round(decimals=2)
        tensor([2., 2.])

    Reference:
        Frangioni, "Deflected gradient methods" (lecture notes, 2018), section 1.3.
    """

    _name = "Subgradient"

    def __init__(self, params: Params, lr: float = 1.0, **loop: Unpack[LoopOptions]) -> None:
        super().__init__(params, lr, None, {}, **loop)

    def _make_rule(self, view: FlatView, options: dict[str, Any]) -> Rule:
        return _SubgradientRule(view)


class _SubgradientRule(Rule):
    saved = ("excursion", "iterations")
    capacity = 2
    descends = False
    keeps_best = True
    iterations = 0

    def reset(self) -> None:
        # While the iterate is not the best point: its offset from that point, and its unit subgradient.
        self.excursion: list[Tensor] = []

    def begin(self, point: Point, setting: Setting) -> None:
        if setting.arrival is not Arrival.RESUMED:
            self.reset()

    def propose(self, point: Point, setting: Setting) -> Direction:
        length = 1 / math.sqrt(self.iterations + 1)
        if not self.excursion:
            return self.along(point.gradient / point.gradient_norm * -length, point)
        offset, unit = self.excursion
        return self.along(offset / setting.lr - length * unit, point)

    def observe(self, move: Move, setting: Setting) -> None:
        old, new, direction, step = move
        self.iterations += 1
        wanders = new.loss >= old.loss and new.gradient_norm and not setting.changed
        self.excursion = [step * direction.vector, new.gradient / new.gradient_norm] if wanders else []
