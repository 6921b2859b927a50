"""Runs one full-batch method on one problem for a fixed number of closure calls."""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.optimize
import torch
from pytorch_optimizer import SOAP
from torch import Tensor

from problems.suite import Built
from torch_sso import LQNSSO

Closure = Callable[[], Tensor]
Solver = Callable[[list[Tensor], Closure], None]
TORCH_OPTIONS: dict[str, Any] = {"line_search_fn": "strong_wolfe", "tolerance_grad": 0, "tolerance_change": 0}


class _OutOfCalls(Exception):
    pass


@dataclass
class Trace:
    """The loss at each closure call, and the seconds from the start until that call returned."""

    losses: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    own_seconds: list[float] = field(default_factory=list)  # spent in the solver before each call

    @property
    def best(self) -> float:
        return min(self.losses)

    def calls_to(self, target: float) -> int:
        return next(call for call, loss in enumerate(self.losses, 1) if loss <= target)


def run(solver: Solver, problem: Built, budget: int) -> Trace:
    params, loss_of = problem
    trace, start = Trace(), time.perf_counter()

    def closure() -> Tensor:
        if len(trace.losses) == budget:
            raise _OutOfCalls
        called = time.perf_counter()
        for param in params:
            param.grad = None
        loss = loss_of()
        loss.backward(inputs=params)
        value, now = loss.item(), time.perf_counter()
        trace.losses.append(value if math.isfinite(value) else math.inf)
        trace.own_seconds.append(called - start - (trace.seconds[-1] if trace.seconds else 0))
        trace.seconds.append(now - start)
        return loss.detach()

    with contextlib.suppress(_OutOfCalls):
        solver(params, closure)
    return trace


def stepping(make: Callable[..., Any], **options: Any) -> Solver:
    """A solver that calls `step` again and again, as a training script does."""

    def solve(params: list[Tensor], closure: Closure) -> None:
        optimizer = make(params, **options)
        while True:
            optimizer.step(closure)

    return solve


def torch_lbfgs(history_size: int) -> Solver:
    return stepping(torch.optim.LBFGS, history_size=history_size, **TORCH_OPTIONS)


def _as_numpy(params: list[Tensor], closure: Closure) -> tuple[np.ndarray, Callable[[np.ndarray], Any]]:
    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        torch.nn.utils.vector_to_parameters(torch.tensor(x, dtype=params[0].dtype), params)
        loss = closure().item()
        return loss, torch.cat([p.grad.flatten() for p in params if p.grad is not None]).double().numpy()

    return torch.nn.utils.parameters_to_vector(params).detach().double().numpy().copy(), evaluate


def scipy_lbfgsb(params: list[Tensor], closure: Closure, bounds: Any = None) -> None:
    start, evaluate = _as_numpy(params, closure)
    options: Any = {"maxcor": 10, "ftol": 0, "gtol": 0, "maxiter": 10**9, "maxfun": 10**9}
    scipy.optimize.minimize(evaluate, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)


def cg_descent(params: list[Tensor], closure: Closure) -> None:
    import pycgdescent

    start, evaluate = _as_numpy(params, closure)
    last: dict[bytes, Any] = {}

    def both(gradient: np.ndarray, x: np.ndarray) -> float:
        # It asks for the value and the gradient separately; one point counts as one call.
        key = x.tobytes()
        if key not in last:
            last.clear()
            last[key] = evaluate(x)
        loss, gradient[:] = last[key]
        return loss

    def jac(gradient: np.ndarray, x: np.ndarray) -> None:
        both(gradient, x)

    pycgdescent.minimize(lambda x: both(np.empty_like(x), x), start, jac=jac, funjac=both, tol=0.0)


def soap(lr: float, budget: int) -> Solver:
    """pytorch_optimizer's SOAP without weight decay, with a cosine decay over the budget."""

    def solve(params: list[Tensor], closure: Closure) -> None:
        optimizer = SOAP(params, lr, weight_decay=0.0)
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, budget)
        while True:
            closure()
            optimizer.step()
            scheduler.step()

    return solve


BASELINE = torch_lbfgs(100)
SOLVERS: dict[str, Solver] = {
    "LQNSSO": stepping(LQNSSO),
    "LQNSSO, metric off": stepping(LQNSSO, metric=False),
    "LQNSSO, published, history 2": stepping(LQNSSO, variant="published", history_size=2),
    "torch LBFGS, history 10": torch_lbfgs(10),
    "SciPy L-BFGS-B, history 10": scipy_lbfgsb,
    "CG_DESCENT": cg_descent,
}


def ratios(method: Trace, baseline: Trace) -> tuple[float, float]:
    """Calls and seconds to the higher of the two best losses, over the baseline's.

    A method that ends above the baseline's loss is charged the whole budget.
    """
    target = max(method.best, baseline.best)
    target += 1e-5 * abs(target)
    theirs, ours = baseline.calls_to(target), method.calls_to(target)
    seconds = method.seconds[ours - 1]
    if method.best > baseline.best + 1e-5 * abs(baseline.best):
        ours = len(baseline.losses)
        seconds = method.seconds[-1] * ours / len(method.losses)
    return ours / theirs, seconds / baseline.seconds[theirs - 1]
