"""Minimising a function to the end: one problem, or many independent ones at once."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal, TypedDict, overload

import torch
from torch import Tensor
from typing_extensions import Unpack

from torch_sso._vector.bound_forms import Bounds
from torch_sso.minimization import _batch, _single
from torch_sso.minimization._implicit import Dependencies
from torch_sso.minimization._named import unnamed
from torch_sso.minimization._problem import Limits, Problem, check_callback
from torch_sso.minimization._progress import Bar
from torch_sso.minimization._result import BatchResult, InverseHessian, Result

__all__ = ["BatchResult", "InverseHessian", "Result", "minimize"]


class _Options(TypedDict, total=False):
    bounds: Bounds | Mapping[Any, Any] | None
    max_eval: int | None
    tolerance_grad: float | None
    tolerance_change: float | None
    tolerance_relative: float | None
    max_step: float | None
    history_size: int | None
    progress: bool


@overload
def minimize(
    fun: Callable[..., Tensor],
    x0: Any,
    args: Any = (),
    *,
    batched: Literal[False] = False,
    callback: Callable[[Result], Any] | None = None,
    **options: Unpack[_Options],
) -> Result: ...


@overload
def minimize(
    fun: Callable[..., Tensor],
    x0: Any,
    args: Any = (),
    *,
    batched: Literal[True],
    callback: Callable[[BatchResult], Any] | None = None,
    **options: Unpack[_Options],
) -> BatchResult: ...


@overload
def minimize(
    fun: Callable[..., Tensor],
    x0: Any,
    args: Any = (),
    *,
    batched: bool,
    callback: Callable[[Any], Any] | None = None,
    **options: Unpack[_Options],
) -> Result | BatchResult: ...


def minimize(
    fun: Callable[..., Tensor],
    x0: Any,
    args: Any = (),
    *,
    bounds: Bounds | Mapping[Any, Any] | None = None,
    batched: bool = False,
    max_eval: int | None = None,
    tolerance_grad: float | None = None,
    tolerance_change: float | None = None,
    tolerance_relative: float | None = None,
    max_step: float | None = None,
    history_size: int | None = None,
    callback: Callable[[Any], Any] | None = None,
    progress: bool = False,
) -> Result | BatchResult:
    """Run LQNSSO on `fun(x, *args)` until it converges. Autograd gives the gradient.

    Args:
        fun: returns the loss of `x`, which has the shape, dtype and device of `x0`. Batched, it gets the rows
            of the unfinished problems, and returns one loss for each.
        x0: the start, which is left as it is. An array or a list becomes a tensor. A dict of them gives
            `fun` and the result a dict too.
        args: further arguments of `fun`. Batched, their tensors and arrays have one row for each problem.
        bounds: in any of LQNSSO's forms. Batched, a side broadcasts to `x0`, so it may differ by problem.
            For a dict, a pair (low, high) for each name that has any.
        batched: whether the first dimension of `x0` counts independent problems.
        max_eval: the most calls for a problem. None means 15,000, and for small ones in a batch,
            1,000 and 100 for each unknown.
        tolerance_grad: stop when no gradient entry is larger. None stops at the dtype's precision.
        tolerance_change: stop when the loss or the entries change by less. None as above.
        tolerance_relative: SciPy's `ftol`, as in LQNSSO. None as above.
        max_step: the most that any entry may move in one trial.
        history_size: how many past steps to keep. None keeps a dense matrix for a small problem.
        callback: called with the result so far after each iteration, or batched, after each call. It ends the
            run by raising StopIteration.
        progress: whether to show a bar.

    Example:
        >>> result = minimize(lambda x: (x - 2).cosh().sum(), torch.zeros(3))
        >>> result.x.round(decimals=3), result.converged
        (tensor([2., 2., 2.]), True)
        >>> targets = torch.tensor([1.0, 4.0, 9.0])
        >>> roots = minimize(lambda x, y: (x**2 - y) ** 2, torch.full((3,), 2.5), (targets,), batched=True)
        >>> roots.x.round(decimals=3)
        tensor([1., 2., 3.])
    """
    check_callback(callback)
    limits = Limits.of(
        max_eval=max_eval,
        tolerance_grad=tolerance_grad,
        tolerance_change=tolerance_change,
        tolerance_relative=tolerance_relative,
        max_step=max_step,
        history_size=history_size,
    )
    wants_gradients = torch.is_grad_enabled()
    with torch.inference_mode(False):
        fun, x0, bounds, by_name = unnamed(fun, x0, bounds, batched)

        def named(result: Any) -> Any:
            return replace(result, x=by_name(result.x), gradient=by_name(result.gradient))

        with torch.no_grad():
            inputs = Dependencies(Problem.of(fun, x0, args, bounds), bounds, wants_gradients)
            start = inputs.problem.start
            watch = None if callback is None else lambda result: callback(named(result))
            count = len(start) if batched and start.dim() else None
            with Bar(count) if progress else contextlib.nullcontext() as bar:
                result = (_batch.solve if batched else _single.solve)(inputs.problem, limits, watch, bar)
        if inputs.exist and start.numel():
            converged = torch.as_tensor(result.converged, device=start.device)
            x, change = inputs.attached(result.x, lambda loss: loss, converged)
            result = replace(result, x=x, loss=result.loss + change.to(result.loss))
        return named(result)  # type: ignore[no-any-return]
