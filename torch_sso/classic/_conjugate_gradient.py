"""Nonlinear conjugate gradients."""

from typing import Any, Literal

from torch import Tensor
from typing_extensions import Unpack

from torch_sso import _checks
from torch_sso._closure.optimizer import DescentOptimizer, LoopOptions, Params, SearchOption
from torch_sso._solver.objective import Point
from torch_sso._solver.rule import Direction, Move, Rule, SearchingRule, Setting
from torch_sso._vector.flat import FlatView


class ConjugateGradient(DescentOptimizer):
    """Searches along `d = -g + β · previous d`, and along `-g` whenever that is not downhill.

    Args:
        params: tensors, or groups of them.
        lr: a factor on the first trial of each search.
        variant: "polak_ribiere" or "fletcher_reeves" chooses β. "beale_powell" adds a third term that
            keeps conjugacy across restarts, and restarts by Powell's tests (0.2, 0.8, 1.2).
        line_search_fn: as in `LQNSSO`. "strong_wolfe" uses c2 = 0.1.
        **loop: the keywords of the loop, such as `max_iter` and the tolerances, as in `LQNSSO`.

    Example:
        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> def closure():
        ...     (loss := (x - 2).square().sum()).backward()
        ...     return loss
        >>> _ = ConjugateGradient([x]).step(closure)
        >>> x.detach().round(decimals=2)
        tensor([2., 2.])

    Reference:
        Senov, "Methods of optimization and parameter estimation in multidimensional problems with
        arbitrary noise" (2020), section 1.2.3.
    """

    _name = "ConjugateGradient"
    _always_descends = True
    _identity = ("variant",)

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        variant: Literal["polak_ribiere", "fletcher_reeves", "beale_powell"] = "polak_ribiere",
        line_search_fn: SearchOption = "strong_wolfe",
        **loop: Unpack[LoopOptions],
    ) -> None:
        super().__init__(params, lr, line_search_fn, {"variant": variant}, **loop)

    def _check_options(self, options: dict[str, Any], edits: dict[str, Any]) -> None:
        _checks.choice("variant", options["variant"], ("polak_ribiere", "fletcher_reeves", "beale_powell"))

    def _make_rule(self, view: FlatView, options: dict[str, Any]) -> Rule:
        return _ConjugateRule(view)

    def _wolfe_curvature(self, options: dict[str, Any]) -> float:
        return 0.1


class _ConjugateRule(SearchingRule):
    saved = ("curvature", "heading", "anchor", "since_restart")
    capacity = 3

    def reset(self) -> None:
        super().reset()
        self._restart()

    def _restart(self) -> None:
        self.heading: Tensor | None = None
        self.anchor: list[Tensor] = []  # Beale's restart direction, and the change in gradient along it
        self.since_restart = 0

    def begin(self, point: Point, setting: Setting) -> None:
        if setting.changed:
            self._restart()

    def propose(self, point: Point, setting: Setting) -> Direction:
        if self.heading is not None:
            direction = self.along(self.heading, point)
            if self.is_downhill(direction, point):
                return self.with_step(direction, point, setting)
            self._restart()
        return self.with_step(self.downhill(point), point, setting)

    def observe(self, move: Move, setting: Setting) -> None:
        old, new, direction, _ = move
        super().observe(move, setting)
        variant = setting.options["variant"]
        if variant == "beale_powell":
            self._beale_powell(old, new, direction.vector)
            return
        partner = new.gradient if variant == "fletcher_reeves" else new.gradient - old.gradient
        (overlap,) = self.view.dots((new.gradient, partner))
        self.heading = overlap / old.gradient_norm / old.gradient_norm * direction.vector - new.gradient

    def _beale_powell(self, old: Point, new: Point, last: Tensor) -> None:
        gradient, change, square = (
            new.gradient,
            new.gradient - old.gradient,
            new.gradient_norm * new.gradient_norm,
        )
        overlap, along_last, leftover = self.view.dots(
            (gradient, change), (last, change), (gradient, old.gradient)
        )
        if not along_last > 0:
            self._restart()
            return
        self.heading = overlap / along_last * last - gradient
        self.since_restart += 1
        if self.anchor and abs(leftover) < 0.2 * square and self.since_restart < self.view.dimension:
            anchor, anchor_change = self.anchor
            overlap, along_anchor = self.view.dots((gradient, anchor_change), (anchor, anchor_change))
            heading = self.heading + overlap / along_anchor * anchor
            if 0.8 * square <= -self.view.dots((heading, gradient))[0] <= 1.2 * square:
                self.heading = heading
                return
        self.anchor, self.since_restart = [last, change], 0
