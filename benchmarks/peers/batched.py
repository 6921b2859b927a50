"""The ways to solve a batch of independent problems. Each has its own default tolerances."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox
import jax
import numpy as np
import optimistix
import scipy.optimize
import torch
from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched
from threadpoolctl import threadpool_limits
from torch import Tensor

from problems.families import Batch
from torch_sso import minimize

jax.config.update("jax_enable_x64", True)
SCIPYS: dict[str, Any] = {"tolerance_relative": 1e7 * np.finfo(float).eps, "tolerance_grad": 1e-5}


class Solved(NamedTuple):
    losses: Any
    evaluations: Any = None


def ours(batch: Batch, **options: Any) -> Solved:
    result = minimize(batch.loss, batch.start, batch.args, bounds=batch.bounds, batched=True, **options)
    return Solved(result.loss.numpy(), result.evaluations.numpy())


def _evaluate(batch: Batch, at: Any, args: list[Tensor]) -> tuple[Any, Any]:
    x = torch.tensor(at, requires_grad=True)
    losses = batch.loss(x, *args)
    return losses.detach().numpy(), torch.autograd.grad(losses.sum(), x)[0].numpy()


def _pairs(batch: Batch) -> Any:
    return batch.bounds and torch.stack(batch.bounds, 1).tolist()


def scipy_loop(batch: Batch) -> Solved:
    def evaluate(at: Any, *args: Tensor) -> tuple[float, Any]:
        losses, gradients = _evaluate(batch, at[None], list(args))
        return losses[0], gradients[0]

    bounds: Any = batch.bounds and scipy.optimize.Bounds(*(side.numpy() for side in batch.bounds))
    with threadpool_limits(1, "blas"):
        results = [
            scipy.optimize.minimize(
                evaluate, start, tuple(arg[None] for arg in args), "L-BFGS-B", True, bounds=bounds
            )
            for start, *args in zip(batch.start, *batch.args)
        ]
    return Solved(*np.array([(result.fun, result.nfev) for result in results]).T)


def with_botorch(batch: Batch) -> Solved:
    def evaluate(at: Any, batch_indices: list[int]) -> tuple[Any, Any]:
        return _evaluate(batch, at, [arg[batch_indices] for arg in batch.args])

    with threadpool_limits(1, "blas"):
        _, losses, _ = fmin_l_bfgs_b_batched(
            evaluate, batch.start.numpy(), _pairs(batch), pass_batch_indices=True
        )
    return Solved(np.array(losses))


def compiled_optimistix() -> Callable[[Batch], Solved]:
    """BFGS, or L-BFGS on large problems. It compiles at its first call, and has no bounds."""

    @equinox.filter_jit
    def solve(loss: Callable[..., Any], starts: Any, all_args: Any) -> Any:
        def one_loss(x: Any, args: Any) -> Any:
            return loss(x[None], *(arg[None] for arg in args), xp=jax.numpy)[0]

        def one(start: Any, args: Any) -> Any:
            solver: Any = (optimistix.BFGS if len(start) <= 64 else optimistix.LBFGS)(1e-5, 1e-5)
            return one_loss(
                optimistix.minimise(one_loss, solver, start, args, max_steps=2000, throw=False).value, args
            )

        return jax.vmap(one)(starts, all_args)

    return lambda batch: Solved(
        np.array(solve(batch.loss, batch.start.numpy(), [arg.numpy() for arg in batch.args]))
    )


def least_squares_loop(batch: Batch) -> Solved:
    """In NumPy, with differences for the Jacobian: MINPACK's method, or with bounds SciPy's own."""

    def residuals(p: Any, seen: Any) -> Any:
        assert batch.residuals
        return batch.residuals(p[None], seen, np)[0]

    options: Any = {"bounds": [side.numpy() for side in batch.bounds]} if batch.bounds else {"method": "lm"}
    rows = zip(batch.start.numpy(), batch.args[0].numpy())
    with threadpool_limits(1, "blas"):
        return Solved(
            np.array(
                [2 * scipy.optimize.least_squares(residuals, p, args=(y,), **options).cost for p, y in rows]
            )
        )


def levenberg_marquardt(batch: Batch) -> Solved:
    """Batched, with forward-mode Jacobians. It holds entries at their bounds, and drops finished problems."""
    residuals, x, (seen,) = batch.residuals, batch.start, batch.args
    assert residuals
    low, high = (torch.as_tensor(side).to(x) for side in batch.bounds or (-np.inf, np.inf))
    losses, ids = batch.loss(x, seen), torch.arange(len(x))
    damping, units = torch.full_like(losses, 1e-3), torch.eye(x.shape[1], dtype=x.dtype)

    def linearised(x: Tensor, seen: Tensor) -> Any:
        def along(unit: Tensor) -> Any:
            return torch.func.jvp(lambda p: residuals(p, seen), (x,), (unit.expand_as(x),))

        return torch.vmap(along, out_dims=(None, 1))(units)  # type: ignore[arg-type]

    for _ in range(200):
        errors, jacobian = linearised(x, seen)
        gradient = (jacobian * errors[:, None]).sum(2)
        is_free = x != torch.where(gradient > 0, low, high)
        matrix = jacobian @ jacobian.mT
        matrix = matrix * is_free[:, None] * is_free[:, :, None] + damping[:, None, None] * matrix * units
        trial = (x - torch.linalg.solve_ex(matrix, gradient * is_free)[0]).clamp(low, high)
        fall = losses[ids] - batch.loss(trial, seen)
        x, damping = (
            torch.where(fall[:, None] > 0, trial, x),
            torch.where(fall > 0, damping / 10, damping * 10),
        )
        losses[ids] -= fall.where(fall > 0, 0)
        goes_on = ~(fall.abs() <= 1e-8 * losses[ids])
        x, seen, damping, ids = (each[goes_on] for each in (x, seen, damping, ids))
        if not len(ids):
            break
    return Solved(losses.numpy())
