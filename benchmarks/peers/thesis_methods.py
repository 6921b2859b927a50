"""The methods that the thesis compares, all with Brent's search, and one run of any of them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from torch_sso import LQNSSO
from torch_sso._closure.optimizer import DescentOptimizer
from torch_sso._solver.objective import Point
from torch_sso._solver.rule import Direction, Move, Rule, SearchingRule, Setting
from torch_sso._vector.flat import FlatView
from torch_sso.classic import ConjugateGradient
from torch_sso.line_search import Brent


class _TwoLoopRule(SearchingRule):
    def reset(self) -> None:
        super().reset()
        self.pairs: list[tuple[Tensor, Tensor, float]] = []

    def propose(self, point: Point, setting: Setting) -> Direction:
        vector, weights = -point.gradient, []
        for move, change, curvature in reversed(self.pairs):
            weights.append((move @ vector).item() / curvature)
            vector.sub_(change, alpha=weights[-1])
        for move, change, curvature in self.pairs:
            vector.add_(move, alpha=weights.pop() - (change @ vector).item() / curvature)
        return self.with_step(self.along(vector, point), point, setting)

    def observe(self, move: Move, setting: Setting) -> None:
        old, new, direction, step = move
        super().observe(move, setting)
        shift, change = step * direction.vector, new.gradient - old.gradient
        if (curvature := (shift @ change).item()) > 0:
            self.pairs = [*self.pairs, (shift, change, curvature)][-setting.options["history_size"] :]


class ThesisLBFGS(DescentOptimizer):
    """L-BFGS from an identity matrix, as in the thesis. torch's own takes no other line search."""

    _name = "ThesisLBFGS"

    def __init__(self, params: Any, history_size: int, line_search_fn: Any, **loop: Any) -> None:
        super().__init__(params, 1.0, line_search_fn, {"history_size": history_size}, **loop)

    def _make_rule(self, view: FlatView, options: dict[str, Any]) -> Rule:
        return _TwoLoopRule(view)


METHODS: dict[str, Callable[..., Any]] = {
    "CG": ConjugateGradient,
    "BPCG": partial(ConjugateGradient, variant="beale_powell"),
    **{f"L-BFGS({m})": partial(ThesisLBFGS, history_size=m) for m in (2, 3, 5)},
    **{f"L-QNSSO({m})": partial(LQNSSO, history_size=m, variant="published") for m in (2, 3, 5)},
}


class History(NamedTuple):
    """The lowest loss after each iteration, and the closure calls made until then."""

    losses: list[float]
    calls: list[int]

    def after_iterations(self, count: int) -> float:
        return self.losses[min(count, len(self.losses) - 1)]

    def after_calls(self, count: int) -> float:
        return min(loss for loss, calls in zip(self.losses, self.calls) if calls <= count)


def minimise(
    method: str, evaluate: Callable[[Tensor], tuple[float, Tensor]], start: Tensor, iterations: int
) -> History:
    """`evaluate` gives the loss and the gradient. The run ends early where rounding stops it."""
    x, calls, history = start.clone(), 0, History([evaluate(start)[0]], [0])

    def closure() -> float:
        nonlocal calls
        calls += 1
        loss, x.grad = evaluate(x)
        return loss

    def search(line: Any) -> Any:
        trial = Brent()(line)
        if trial:
            history.losses.append(min(trial.loss, history.losses[-1]))
            history.calls.append(calls)
        return trial

    METHODS[method]([x], line_search_fn=search, max_iter=iterations, tolerance_grad=0).step(closure)
    return history
