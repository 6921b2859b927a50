"""LQNSSO as a method of `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from torch_sso._loop.callbacks import is_told_to_stop
from torch_sso._warn import warn
from torch_sso.minimization._problem import Limits, Problem
from torch_sso.minimization._result import Result
from torch_sso.minimization._single import solve_with
from torch_sso.report import StopReason

_FTOL, _GTOL = 1e7 * np.finfo(float).eps, 1e-5  # L-BFGS-B's
_WITHOUT_EFFECT = {"maxls", "iprint", "workers"}
_MESSAGES = {
    StopReason.TOLERANCE_GRAD: "CONVERGENCE: the projected gradient is within gtol",
    StopReason.TOLERANCE_CHANGE: "CONVERGENCE: the relative fall of the loss is within ftol",
    StopReason.PRECISION: "CONVERGENCE: rounding hides any further gain",
    # Libraries look for these two in L-BFGS-B's words.
    StopReason.MAX_ITER: "STOP: TOTAL NO. OF ITERATIONS REACHED LIMIT",
    StopReason.MAX_EVAL: "STOP: TOTAL NO. OF F,G EVALUATIONS EXCEEDS LIMIT",
    StopReason.CALLBACK: "STOP: the callback raised StopIteration",
    StopReason.NON_FINITE: "ABNORMAL: the loss or its gradient is not finite",
}
_STUCK = "ABNORMAL: no step lowers the loss, which may have a kink, be noisy or disagree with its gradient"
_STATUS = {StopReason.MAX_ITER: 1, StopReason.MAX_EVAL: 1, StopReason.CALLBACK: 99}


def scipy_method(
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
    eps: Any = 1e-8,
    finite_diff_rel_step: Any = None,
    disp: Any = None,
    **others: Any,
) -> scipy.optimize.OptimizeResult:
    """Pass this as the `method` of `scipy.optimize.minimize`, in place of "L-BFGS-B".

    It takes that method's bounds, callback and options, and `max_step`. With a gradient and no tolerance, it
    goes on until rounding stops it. The result also has the `reason`.

    Example:
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=scipy_method).x.round(6)
        array([1., 1.])
    """
    _check_others(others)
    problem = Problem.of(
        fun, torch.from_numpy(np.array(x0, dtype=float, ndmin=1)), args, _as_scipy_reads(bounds)
    )
    function = _Function(problem, jac, eps, finite_diff_rel_step)
    ftol, gtol = (tol if each is None else each for each in (ftol, gtol))
    if jac is None:  # differences are too rough to find the minimum as far as rounding allows
        ftol, gtol = _FTOL if ftol is None else ftol, _GTOL if gtol is None else gtol
    calls = max(int(min(maxfun, 2**53) / function.cost), 1)
    limits = Limits.of(
        max_eval=calls, tolerance_grad=gtol, tolerance_relative=ftol, max_step=max_step, history_size=maxcor
    )
    watch = _Watch(callback, maxiter)
    try:
        result = solve_with(function, problem, limits, watch if callback or maxiter < calls else None)
    except ValueError:
        if function.calls != function.cost or function.is_finite:
            raise
        return _translated(function.failure(), StopReason.NON_FINITE, function)
    reason = StopReason.MAX_ITER if watch.has_run_out else result.reason
    translated = _translated(result, reason, function)
    if disp:
        print(translated)
    return translated


def _check_others(others: dict[str, Any]) -> None:
    if others.pop("constraints", None):
        raise ValueError("scipy_method keeps to bounds, but not to constraints. Use SLSQP or trust-constr.")
    if unused := [
        name for name, value in others.items() if value is not None and name not in _WITHOUT_EFFECT
    ]:
        warn(f"scipy_method makes no use of {', '.join(unused)}.")


def _as_scipy_reads(bounds: Any) -> Any:
    """Here two pairs are not ambiguous."""
    if bounds is None or isinstance(bounds, scipy.optimize.Bounds):
        return bounds
    pairs = [(-np.inf if low is None else low, np.inf if high is None else high) for low, high in bounds]
    return scipy.optimize.Bounds(*np.array([[np.asarray(side).item() for side in pair] for pair in pairs]).T)


class _Function:
    """`cost` is the calls of `fun` for one loss and gradient."""

    def __init__(
        self, problem: Problem, jac: Callable[..., Any] | None, step: Any, relative_step: Any
    ) -> None:
        self._problem, self._jac, self._steps = problem, jac, (step, relative_step)
        self.calls, self.cost = 0, 1 if jac else 1 + problem.start.numel()
        self._last: tuple[float, Tensor] = (0.0, problem.start[:0])

    def __call__(self, x: Tensor) -> tuple[float, Tensor]:
        at = x.numpy()
        loss = self._loss(at.copy())
        gradient = self._jac(at, *self._problem.args) if self._jac else self._differences(at, loss)
        gradient = np.array(gradient, dtype=float)
        if gradient.size != at.size:
            raise TypeError(f"The gradient has {gradient.size} entries, but x has {at.size}.")
        self._last = loss, torch.from_numpy(gradient.ravel())
        return self._last

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self._last[0]) and self._last[1].isfinite().all())

    def failure(self) -> Result:
        """For a start that is not finite."""
        x, (loss, gradient) = self._problem.start, self._last
        return Result(x, x.new_tensor(loss), gradient, StopReason.NON_FINITE, False, 0, 1)

    def _loss(self, x: np.ndarray[Any, Any]) -> float:
        self.calls += 1
        loss = self._problem.fun(x, *self._problem.args)
        if not isinstance(loss, float) and np.size(loss := np.asarray(loss)) != 1:
            raise TypeError(f"fun must return one number, got the shape {loss.shape}.")
        return loss if isinstance(loss, float) else float(loss.item())

    def _differences(self, x: np.ndarray[Any, Any], loss: float) -> list[float]:
        """Forwards, or backwards where a bound leaves more room for that."""
        step, relative = self._steps
        steps = np.maximum(
            step if relative is None else relative * np.maximum(np.abs(x), 1), 1e-11 * np.abs(x)
        )
        low, high = (
            (side.numpy() for side in self._problem.sides) if self._problem.sides else (-np.inf, np.inf)
        )
        ends = np.clip(np.where((x + steps > high) & (x - low > high - x), x - steps, x + steps), low, high)
        changes = [
            self._loss(np.where(np.arange(len(x)) == index, ends, x)) - loss for index in range(len(x))
        ]
        return [change / length if length else 0.0 for change, length in zip(changes, (ends - x).tolist())]


class _Watch:
    """Calls back as SciPy does, which takes no notice of what is returned, and counts the iterations."""

    def __init__(self, callback: Callable[..., Any] | None, most: float) -> None:
        self._callback, self._most, self.has_run_out = callback, most, False
        try:
            self._wants_result = bool(callback) and set(inspect.signature(callback).parameters) == {  # type: ignore[arg-type]
                "intermediate_result"
            }
        except ValueError:  # a built-in, such as a list's append
            self._wants_result = False

    def __call__(self, result: Result) -> bool:
        if is_told_to_stop(self._call_back, result):
            return True
        self.has_run_out = result.iterations >= self._most
        return self.has_run_out

    def _call_back(self, result: Result) -> None:
        x = result.x.numpy()
        if self._callback and self._wants_result:
            self._callback(intermediate_result=scipy.optimize.OptimizeResult(x=x, fun=result.loss.item()))
        elif self._callback:
            self._callback(x)


class _Operator(LinearOperator):
    """With `todense`, as L-BFGS-B's has."""

    def __init__(self, result: Result) -> None:
        super().__init__(np.dtype(float), (len(result.x),) * 2)
        self._result = result

    def _matvec(self, vector: Any) -> Any:
        return (self._result.inverse_hessian @ torch.from_numpy(np.ravel(vector).astype(float))).numpy()

    def _adjoint(self) -> "_Operator":
        return self

    def todense(self) -> Any:
        return self._result.inverse_hessian.to_dense().numpy()


def _translated(result: Result, reason: StopReason, function: _Function) -> scipy.optimize.OptimizeResult:
    return scipy.optimize.OptimizeResult(
        x=result.x.numpy(),
        fun=result.loss.item(),
        jac=result.gradient.numpy(),
        hess_inv=_Operator(result),
        nit=result.iterations,
        nfev=function.calls,
        njev=result.evaluations,
        success=result.converged,
        status=0 if result.converged else _STATUS.get(reason, 2),
        message=_MESSAGES.get(reason, _STUCK),
        reason=reason,
    )
