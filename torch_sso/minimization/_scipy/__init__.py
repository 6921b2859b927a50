"""LQNSSO as a method of `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.optimize import Bounds, OptimizeResult

from torch_sso._solver.criteria import is_small_fall
from torch_sso._vector.matrices import Array
from torch_sso._warn import warn
from torch_sso.minimization._problem import Limits, Problem
from torch_sso.minimization._result import Result
from torch_sso.minimization._scipy.differences import Differences
from torch_sso.minimization._scipy.function import NumPyFunction
from torch_sso.minimization._scipy.result import translated
from torch_sso.minimization._single import Run
from torch_sso.report import StopReason

_FTOL, _GTOL = 1e7 * np.finfo(float).eps, 1e-5  # L-BFGS-B's
_WITHOUT_EFFECT = {"iprint", "workers"}


class SciPyMethod(str):
    """The type of `scipy_method`.

    Its options are L-BFGS-B's `ftol`, `gtol`, `maxiter`, `maxfun`, `maxcor`, `eps`, `finite_diff_rel_step`
    and `disp`, and our `max_step`. Any other gets a warning, and constraints are refused.

    It is also the string "L-BFGS-B", because libraries look at a method's name to see whether it takes bounds
    and gradients. SciPy itself asks first whether a method can be called.
    """

    def __reduce__(self) -> str:
        return "scipy_method"

    def __repr__(self) -> str:
        return "torch_sso.scipy_method"

    def __call__(
        self,
        fun: Callable[..., Any],
        x0: Any,
        args: tuple[Any, ...] = (),
        *,
        jac: Callable[..., Any] | None = None,
        bounds: Any = None,
        callback: Callable[..., Any] | None = None,
        tol: float | None = None,
        ftol: float | None = None,
        gtol: float | None = None,
        maxiter: float = 15_000,
        maxfun: float = 15_000,
        maxcor: int | None = None,
        max_step: float | None = None,
        eps: Any = None,
        finite_diff_rel_step: Any = None,
        disp: Any = None,
        **others: Any,
    ) -> OptimizeResult:
        """Minimise `fun`, with the arguments and the options that SciPy gives to L-BFGS-B, and `max_step`."""
        _check_others(others)
        start = np.array(x0, ndmin=1).ravel()
        start = start.astype(np.float32 if start.dtype == np.float32 else np.float64)
        low, high = _sides(bounds, len(start))
        given = None if bounds is None else (torch.from_numpy(low), torch.from_numpy(high))
        problem = Problem.of(fun, torch.from_numpy(start), args, given)
        differences = Differences(low, high, start.dtype, eps, finite_diff_rel_step)
        function = NumPyFunction(problem, jac, differences, maxfun)
        ftol, gtol = (tol if each is None else each for each in (ftol, gtol))
        verifies = jac is None and ftol is None and gtol is None and not differences.fixed.all()
        if jac is None:  # forward differences are too rough to go on until rounding stops them
            ftol, gtol = _FTOL if ftol is None else ftol, _GTOL if gtol is None else gtol
        limits = Limits.of(
            tolerance_grad=gtol, tolerance_relative=ftol, max_step=max_step, history_size=maxcor
        )
        as_scipy = _Callback(callback, maxiter)
        observer = as_scipy if callback or maxiter < maxfun else None
        with Run(function, problem, limits._replace(max_eval=2**62)) as run:
            result = run.finish(observer)
            reason = result.reason
            if verifies and reason not in (StopReason.MAX_EVAL, StopReason.CALLBACK, StopReason.NON_FINITE):
                differences.refine()
                result, reason = _verified(result, run.resume(observer), differences)
        found = translated(result, StopReason.MAX_ITER if as_scipy.has_run_out else reason, function)
        if disp:
            print(found)
        return found


scipy_method = SciPyMethod("L-BFGS-B")
"""Pass this as the `method` of `scipy.optimize.minimize`, in place of "L-BFGS-B".

It takes that method's bounds, callback and options, and `max_step`. With no tolerance, it goes on until
rounding stops it. The result also has the `reason`.

Example:
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=scipy_method).x.round(6)
    array([1., 1.])
"""


def _verified(rough: Result, fine: Result, differences: Differences) -> tuple[Result, StopReason]:
    """L-BFGS-B's tolerances are met far from the minimum of a badly scaled fit, so the run has gone on.

    Their verdict stands if that has brought nothing, however it has ended.
    """
    if not differences.have_seen_a_change:
        return fine, StopReason.STALLED
    scale = abs(rough.loss.item()) or 1.0
    is_same = is_small_fall(rough.loss.item() / scale, fine.loss.item() / scale, 1e-6)
    stands = rough.converged and is_same and not fine.converged and fine.reason is not StopReason.CALLBACK
    return fine, rough.reason if stands else fine.reason


def _check_others(others: dict[str, Any]) -> None:
    if others.pop("constraints", None):
        raise ValueError("scipy_method keeps to bounds, but not to constraints. Use SLSQP or trust-constr.")
    if not others.pop("maxls", 1) > 0:
        raise ValueError("maxls must be positive.")
    if unused := [
        name for name, value in others.items() if value is not None and name not in _WITHOUT_EFFECT
    ]:
        warn(f"scipy_method makes no use of {', '.join(unused)}.")


def _sides(bounds: Any, size: int) -> tuple[Array, Array]:
    """Two pairs are not ambiguous here, and NaN is an open side, as None is."""
    if bounds is None:
        bounds = Bounds()
    elif not isinstance(bounds, Bounds):
        bounds = Bounds(*np.array([[np.asarray(side).item() for side in pair] for pair in bounds], float).T)
    low, high = (np.asarray(side, float) for side in (bounds.lb, bounds.ub))
    if not {low.shape, high.shape} <= {(), (1,), (size,)}:
        raise ValueError(f"The number of bounds is not compatible with x0: {len(low)}, for {size} entries.")
    return np.fmax(low, np.full(size, -np.inf)), np.fmin(high, np.full(size, np.inf))


class _Callback:
    """Calls back as SciPy does, and ends the run after the `most` iterations."""

    def __init__(self, callback: Callable[..., Any] | None, most: float) -> None:
        self._callback, self._most, self.has_run_out = callback, most, False
        try:
            names = set(inspect.signature(callback).parameters) if callback else set()
        except ValueError:  # a built-in, such as a list's append
            names = set()
        self._wants_result = names == {"intermediate_result"}

    def __call__(self, result: Result) -> None:
        x = result.x.double().numpy()
        if self._callback and self._wants_result:
            self._callback(intermediate_result=OptimizeResult(x=x, fun=result.loss.item()))
        elif self._callback:
            self._callback(x)
        if result.iterations >= self._most:
            self.has_run_out = True
            raise StopIteration
