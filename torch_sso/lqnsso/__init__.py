"""LQNSSO: limited-memory quasi-Newton sequential subspace optimization."""

import inspect
from typing import Any, Literal

import torch
from torch import Tensor

from torch_sso import _checks
from torch_sso._loop.objective import Closure
from torch_sso._loop.optimizer import Callback, DescentOptimizer, Minibatch, Params, SearchOption
from torch_sso._loop.rule import Rule
from torch_sso._vector.flat import FlatView
from torch_sso._vector.matrix_view import local_rows, looks_like_a_network
from torch_sso.lqnsso._adaptive import AdaptiveRule
from torch_sso.lqnsso._metric_rule import MetricRule
from torch_sso.lqnsso._published import PublishedRule

_METRIC_HISTORY = 20  # a shorter one holds too few pairs for a fit


class LQNSSO(DescentOptimizer, torch.optim.LBFGS):
    """A quasi-Newton optimizer that takes the place of `torch.optim.LBFGS`.

    It keeps an orthonormal basis `D` of past gradients and an inverse Hessian `H` inside their span,
    and searches along `-DᵀHDg`. A trial that is not finite is never accepted.

    Args:
        params: tensors, or groups of them. Groups may differ in `lr` only.
        lr: the first trial step of each line search. 0 holds a group still.
        max_iter: iterations per step. None means up to 20, and one on minibatches.
        max_eval: a hard limit on closure calls per step. None sets no limit.
        tolerance_grad: stop when no gradient entry is larger. None stops at the dtype's precision.
            A negative one is never met.
        tolerance_change: stop when the loss or the parameters change by less. None as above.
        history_size: how many vectors to keep. The published variant keeps twice as many, and does
            best with 2 to 5.
        line_search_fn: "strong_wolfe", "armijo", "brent", "goldstein", or a callable as described in
            `torch_sso.line_search`. None takes the step `lr`, shortened only if it fails to descend.
        maximize: raise the closure's value instead of lowering it.
        variant: "published" is Algorithm 4 of the thesis. "adaptive" refines it so that an iteration
            nearly always costs one closure call.
        metric: whether to learn a factor for the rows and one for the columns of each weight matrix, and
            work in their coordinates. None means yes for networks, judged by the parameters' shapes.
        minibatch: whether each step has another batch, and so makes one cautious iteration. None finds out
            within a few steps, and warns if so. "on_change" takes every change of the loss for a new batch.
        callback: called with the report so far after each iteration. It ends the step by returning True or
            raising StopIteration.
        process_group: under DDP, the ranks over which to average the loss.

    Example:
        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = LQNSSO([x])
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = (x[0] - 1) ** 2 + 100 * (x[1] + 2) ** 2
        ...     loss.backward()
        ...     return loss
        >>> optimizer.step(closure).item()
        401.0
        >>> x.detach().round(decimals=3)
        tensor([ 1., -2.])

    Reference:
        Senov, "Methods of optimization and parameter estimation in multidimensional problems with
        arbitrary noise" (2020), section 2.3.2.
    """

    _name = "LQNSSO"
    _always_descends = True
    _identity = ("variant",)
    _format_1_options = {**DescentOptimizer._format_1_options, "metric": False, "maximize": False}

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1.0,
        max_iter: int | None = None,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        history_size: int = 100,
        line_search_fn: SearchOption = "strong_wolfe",
        *,
        maximize: bool = False,
        variant: Literal["adaptive", "published"] = "adaptive",
        metric: bool | None = None,
        minibatch: Minibatch = None,
        callback: Callback | None = None,
        process_group: Any = None,
    ) -> None:
        _checks.choice("variant", variant, ("adaptive", "published"))
        _checks.switch("metric", metric)
        if metric and variant == "published":
            raise ValueError('variant="published" has no metric. Leave metric at None.')
        super().__init__(
            params,
            lr,
            line_search_fn,
            {
                "history_size": history_size,
                "maximize": maximize,
                "variant": variant,
                "metric": metric,
            },
            max_iter=max_iter,
            max_eval=max_eval,
            tolerance_grad=tolerance_grad,
            tolerance_change=tolerance_change,
            process_group=process_group,
            minibatch=minibatch,
            callback=callback,
        )

    def step(self, closure: Closure | None = None) -> Any:
        """Improve the parameters and return the closure's first loss. `report` tells the rest.

        Args:
            closure: computes the loss, calls `backward()` and returns the loss.
        """
        return self._step(closure)

    # Libraries pass a closure if the signature requires one. The default is there for a clear error.
    step.__signature__ = inspect.signature(lambda self, closure: None)  # type: ignore[attr-defined]

    def _make_rule(self, view: FlatView, options: dict[str, Any]) -> Rule:
        size, metric = options["history_size"], options["metric"]
        if options["variant"] == "published":
            return PublishedRule(view, size)
        possible = all(local_rows(param) is not None for param in view.params)
        if metric and not possible:
            raise ValueError("metric=True needs parameters that are whole, or sharded by rows as in FSDP2.")
        if metric is None:
            # Diagonal factors alone cost calls, and so does a lone matrix with the usual L2 penalty. A basis
            # that can hold every direction leaves a metric nothing to add.
            metric = possible and _METRIC_HISTORY <= size < view.dimension and looks_like_a_network(view)
        return MetricRule(view, size) if metric else AdaptiveRule(view, size)

    def _wolfe_curvature(self, options: dict[str, Any]) -> float:
        return 0.9 if options["variant"] == "adaptive" else 0.1
