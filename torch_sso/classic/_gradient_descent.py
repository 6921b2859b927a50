"""Gradient descent."""

import math
from typing import Any, Literal

from typing_extensions import Unpack

from torch_sso import _checks
from torch_sso._closure.optimizer import DescentOptimizer, LoopOptions, Params
from torch_sso._solver.objective import Point
from torch_sso._solver.rule import Direction, Move, Rule, SearchingRule, Setting
from torch_sso._vector.flat import FlatView

_SEARCHES = {"constant": None, "diminishing": None, "exact": "brent", "goldstein": "goldstein"}


class GradientDescent(DescentOptimizer):
    """`x ← x - η g`.

    Args:
        params: tensors, or groups of them.
        lr: the step, or for the two searches a factor on their first trial.
        step_rule: "constant" (η = lr), "diminishing" (η = lr / √(k + 1)), "exact" (Brent's search) or
            "goldstein" (the Goldstein-Armijo conditions). None means "constant" if `lr` is given, and
            otherwise "goldstein".
        **loop: the keywords of the loop, such as `max_iter` and the tolerances, as in `LQNSSO`.

    Example:
        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> def closure():
        ...     (loss := (x - 2).square().sum()).backward()
        ...     return loss
        >>> _ = GradientDescent([x], lr=0.4).step(closure)
        >>> x.detach().round(decimals=2)
        tensor([2., 2.])

    Reference:
        Nocedal and Wright, "Numerical Optimization", chapter 3.
    """

    _name = "GradientDescent"
    _identity = ("step_rule",)

    def __init__(
        self,
        params: Params,
        lr: float | None = None,
        step_rule: Literal["constant", "diminishing", "exact", "goldstein"] | None = None,
        **loop: Unpack[LoopOptions],
    ) -> None:
        if step_rule is None:
            step_rule = "goldstein" if lr is None else "constant"
        _checks.choice("step_rule", step_rule, _SEARCHES)
        super().__init__(
            params, 1.0 if lr is None else lr, _SEARCHES[step_rule], {"step_rule": step_rule}, **loop
        )

    def _check_options(self, options: dict[str, Any], edits: dict[str, Any]) -> None:
        _checks.choice("step_rule", options["step_rule"], _SEARCHES)
        if "step_rule" in edits:
            edits["line_search_fn"] = _SEARCHES[options["step_rule"]]

    def _make_rule(self, view: FlatView, options: dict[str, Any]) -> Rule:
        return _Searched(view) if _SEARCHES[options["step_rule"]] else _Scheduled(view)


class _Searched(SearchingRule):
    def propose(self, point: Point, setting: Setting) -> Direction:
        return self.with_step(self.downhill(point), point, setting)


class _Scheduled(Rule):
    saved = ("iterations",)
    descends = False
    iterations = 0

    def propose(self, point: Point, setting: Setting) -> Direction:
        direction = self.downhill(point)
        if setting.options["step_rule"] == "diminishing":
            direction.step = 1 / math.sqrt(self.iterations + 1)
        return direction

    def observe(self, move: Move, setting: Setting) -> None:
        self.iterations += 1
