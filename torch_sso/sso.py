"""SubspaceOptimizer: the general scheme of sequential subspace optimization."""

from typing import Any

from typing_extensions import Unpack

from torch_sso._closure.optimizer import DescentOptimizer, LoopOptions, Params, SearchOption
from torch_sso._solver.rule import Rule
from torch_sso._vector.flat import FlatView
from torch_sso.subspace._rule import AssembledRule
from torch_sso.subspace._spans import PastSteps, Subspace
from torch_sso.subspace._step_rules import StepRule, SymmetricSecant


class SubspaceOptimizer(DescentOptimizer):
    """Chooses a subspace, chooses a step inside it, and searches along that step.

    This is a workbench; for speed use `LQNSSO`. A step that is not downhill is replaced by the gradient.

    Args:
        params: tensors, or groups of them.
        subspace: one from `torch_sso.subspace`, or a function from a `Path` to a list of vectors. None
            means `PastSteps(3)`.
        step_rule: one from `torch_sso.subspace`, or a function from a `LocalProblem` to a step in its
            coordinates. None means `SymmetricSecant()`.
        line_search_fn: as in `LQNSSO`, except that "strong_wolfe" uses c2 = 0.1 and None takes the step
            as it is.
        lr: the first trial step of each search.
        history_size: how many past steps the parts see. None means the subspace's `size`, or 3.
        **loop: the keywords of the loop, such as `max_iter` and the tolerances, as in `LQNSSO`.

    Example:
        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> def closure():
        ...     (loss := (x - 2).square().sum()).backward()
        ...     return loss
        >>> _ = SubspaceOptimizer([x], PastSteps(2), SymmetricSecant()).step(closure)
        >>> x.detach().round(decimals=2)
        tensor([2., 2.])

    Reference:
        Senov, "Methods of optimization and parameter estimation in multidimensional problems with
        arbitrary noise" (2020), Algorithm 1.
    """

    _name = "SubspaceOptimizer"
    _supports_shards = False
    _pickled = (*DescentOptimizer._pickled, "_subspace", "_step_rule")

    def __init__(
        self,
        params: Params,
        subspace: Subspace | None = None,
        step_rule: StepRule | None = None,
        line_search_fn: SearchOption = "strong_wolfe",
        *,
        lr: float = 1.0,
        history_size: int | None = None,
        **loop: Unpack[LoopOptions],
    ) -> None:
        self._subspace = PastSteps() if subspace is None else subspace
        self._step_rule = SymmetricSecant() if step_rule is None else step_rule
        for name, part in (("subspace", self._subspace), ("step_rule", self._step_rule)):
            if not callable(part) or isinstance(part, type):
                raise TypeError(
                    f"{name} must be a function or an instance from torch_sso.subspace, got {part!r}"
                )
        if history_size is None:
            history_size = _history_for(self._subspace)
        super().__init__(params, lr, line_search_fn, {"history_size": history_size}, **loop)

    def _check_options(self, options: dict[str, Any], edits: dict[str, Any]) -> None:
        if options["history_size"] is None:
            edits["history_size"] = _history_for(self._subspace)

    def _make_rule(self, view: FlatView, options: dict[str, Any]) -> Rule:
        return AssembledRule(view, self._subspace, self._step_rule, options["history_size"])

    def _wolfe_curvature(self, options: dict[str, Any]) -> float:
        return 0.1


def _history_for(subspace: Subspace) -> int:
    return max(getattr(subspace, "size", 3), 1)
