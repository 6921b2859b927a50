"""Evaluations round a point at which the rule has got stuck."""

import math

from torch import Tensor

from torch_sso._solver.criteria import FLOAT32_EPSILON, hidden_gain
from torch_sso._solver.iterate import Iterate
from torch_sso._solver.line import SearchLine
from torch_sso._solver.objective import Point
from torch_sso._solver.rule import Rule, Setting


class Prober:
    """Evaluates moves from the iterate, which is the `point`. Its callers keep to the `limit` on a move."""

    def __init__(self, iterate: Iterate, rule: Rule, setting: Setting, point: Point, noise: float) -> None:
        self.iterate, self.rule, self.point, self.objective = iterate, rule, point, setting.objective
        options = setting.options
        self.setting = setting._replace(x_norm=rule.view.norm(point.x), options={**options, "max_step": None})
        self.limit: float = options.get("max_step") or math.inf
        self.max_calls: float = options["max_eval"] or math.inf
        self.noise = noise

    @property
    def spacing(self) -> float:
        """The relative rounding of x. A function with a float32 loss is likely to round its argument too."""
        return max(self.rule.view.epsilon, min(self.objective.epsilon, FLOAT32_EPSILON))

    @property
    def hidden(self) -> float:
        """The largest gain that rounding could account for."""
        gain: float = hidden_gain(abs(self.point.loss), self.objective.epsilon, self.noise)
        return gain + self.rule.view.limits.tiny

    def __call__(self, move: Tensor) -> Point | None:
        """Return None where the loss is not finite."""
        direction = self.rule.along(move, self.point)
        return SearchLine(self.iterate, self.rule, self.setting, self.point, direction).probe(1.0)
