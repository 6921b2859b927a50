"""How far a point is from the nearest minimum, and how much of that the dtype's rounding hides."""

import math

import torch
from torch import Tensor

from problems.fits import Small

_NEWTON_STEPS, _NEIGHBOURS = 100, 8


def evaluate(problem: Small, x: Tensor) -> tuple[float, Tensor]:
    """The loss and its gradient. Where there is none, the loss is infinite."""
    x = x.detach().requires_grad_()
    try:
        loss = problem.loss(x)
    except ValueError:
        return math.inf, torch.full_like(x, math.nan)
    return loss.item() if loss.isfinite() else math.inf, torch.autograd.grad(loss, x)[0]


def polished(problem: Small, x: Tensor) -> Tensor:
    """By Newton's method in float64, with Marquardt's damping, to which the variables' units are all one."""
    x, damping = x.double(), 1e-10
    low, high = _sides(problem, x)
    loss, gradient = evaluate(problem, x)
    for _ in range(_NEWTON_STEPS):
        free = x != torch.where(gradient > 0, low, high)
        hessian = (
            problem.hessian(x) if problem.hessian else torch.func.jacrev(torch.func.grad(problem.loss))(x)
        )
        hessian = hessian[free][:, free].nan_to_num(0, 0, 0)
        units = hessian.diagonal().abs().clamp_min(1e-300).rsqrt()
        values, vectors = torch.linalg.eigh((hessian * units * units[:, None]).clamp(-1e100, 1e100))
        pull = (units * gradient[free]) @ vectors
        while damping < 1e10:
            trial = x.clone()
            trial[free] -= units * (vectors @ (pull / (values.abs() + damping)))
            if (found := evaluate(problem, trial.clamp_(low, high)))[0] < loss:
                break
            damping *= 100
        else:
            break
        x, (loss, gradient), damping = trial, found, max(damping / 100, 1e-16)
    return x


def rounding(problem: Small, x: Tensor, dtype: torch.dtype) -> float:
    """The most by which the loss in `dtype`, at or next to `x`, differs from the true one at `x`."""
    epsilon, generator = torch.finfo(dtype).eps, torch.Generator().manual_seed(0)
    low, high = _sides(problem, x)
    loss, shifts = evaluate(problem, x)[0], torch.randint(-1, 2, (_NEIGHBOURS, len(x)), generator=generator)
    points = (x + x * epsilon * shifts * ((low < x) & (x < high))).clamp(low, high).to(dtype)
    errors = [abs(evaluate(problem, point)[0] - loss) for point in points]
    return max([epsilon * abs(loss), *filter(math.isfinite, errors)])


def _sides(problem: Small, x: Tensor) -> list[Tensor]:
    return [torch.as_tensor(side).to(x) for side in problem.bounds or (-math.inf, math.inf)]
