"""The projected gradient method."""

from typing import Any

from torch import Tensor
from typing_extensions import Unpack

from torch_sso._closure.optimizer import DescentOptimizer, LoopOptions, Params
from torch_sso._solver.objective import Point
from torch_sso._solver.rule import Direction, Rule, Setting
from torch_sso._vector.flat import FlatView, all_params, distinct
from torch_sso.constrained._rule import ConstrainedRule, Projection


class ProjectedGradient(DescentOptimizer):
    """`x ← P(x - α g)`, where P projects onto the constraint set. An infeasible start is projected first.

    Args:
        params: tensors, or groups of them with the same `lr`.
        constraint: a set from `torch_sso.constrained`, or a function that returns the projection of a
            tensor. It is given a single parameter in its own shape, and several as one flat vector.
        lr: a fixed α. None takes α from the curvature last met (Barzilai and Borwein), and backtracks
            towards x until the loss falls.
        **loop: the keywords of the loop, such as `max_iter` and the tolerances, as in `LQNSSO`.
            `tolerance_grad` applies to the projected gradient.

    Example:
        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> def closure():
        ...     (loss := (x - 2).square().sum()).backward()
        ...     return loss
        >>> _ = ProjectedGradient([x], lambda x: x.clamp(0, 1)).step(closure)
        >>> x.detach().round(decimals=2)
        tensor([1., 1.])

    Reference:
        Nocedal and Wright, "Numerical Optimization", section 16.7.
    """

    _name = "ProjectedGradient"
    _identity = ("line_search_fn",)
    _supports_shards = False
    _pickled = (*DescentOptimizer._pickled, "_constraint")

    def __init__(
        self, params: Params, constraint: Projection, lr: float | None = None, **loop: Unpack[LoopOptions]
    ) -> None:
        if not callable(constraint) or isinstance(constraint, type):
            raise TypeError(
                f"constraint must be a set such as Simplex(), or a projection; got {constraint!r}"
            )
        self._constraint = constraint
        super().__init__(params, 1.0 if lr is None else lr, "armijo" if lr is None else None, {}, **loop)

    def _make_rule(self, view: FlatView, options: dict[str, Any]) -> Rule:
        return _ProjectedRule(
            view,
            distinct(all_params(self.param_groups)),
            self._constraint,
            searches=options["line_search_fn"] is not None,
        )


class _ProjectedRule(ConstrainedRule):
    def __init__(self, view: FlatView, params: list[Tensor], constraint: Projection, searches: bool) -> None:
        super().__init__(view, params, constraint)
        self.descends = searches
        self._shape = view.tensors()[0].shape if len(view.params) == 1 else (view.length,)

    def project(self, x: Tensor) -> None:
        result = self.projection(x.view(self._shape))
        if not isinstance(result, Tensor) or result.numel() != len(x):
            got = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(f"The projection must return a tensor of shape {tuple(self._shape)}, got {got}.")
        x.copy_(result.reshape(-1))

    def propose(self, point: Point, setting: Setting) -> Direction:
        rate = setting.lr
        if self.descends:
            rate *= self.with_step(self.downhill(point), point, setting).step
            # From much further out, rounding would hide where the point came from.
            rate = min(rate, 1e4 * max(setting.x_norm, 1.0) / point.gradient_norm)
        # A shorter reach would round to no move at all, which would pass for a stationary point.
        reach = max(rate, 64 * self.view.limits.eps * setting.x_norm / point.gradient_norm)
        target = point.x - reach * point.gradient
        self.project(target)
        direction = self.along(target.sub_(point.x).div_(reach), point)
        direction.step, direction.max_step = rate / setting.lr, rate
        return direction
