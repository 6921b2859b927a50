"""The ways to keep tensors within bounds. Each takes the parameters, the closure and the bounds."""

from typing import Any

import scipy.optimize
import torch
import torchmin
from threadpoolctl import threadpool_limits
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from peers.solvers import BASELINE, Closure, scipy_lbfgsb
from problems.bounded import Sides
from torch_sso import LQNSSO


def _flat(params: list[Tensor], bounds: Sides) -> list[Tensor]:
    return [
        torch.cat([torch.as_tensor(side, dtype=p.dtype).expand_as(p).flatten() for p in params])
        for side in bounds
    ]


def ours(params: list[Tensor], closure: Closure, bounds: Sides) -> None:
    optimizer = LQNSSO(params, bounds=bounds)
    while optimizer.report is None or optimizer.report.reason == "max_iter":
        optimizer.step(closure)


def with_scipy(params: list[Tensor], closure: Closure, bounds: Sides) -> None:
    low, high = (side.double().numpy() for side in _flat(params, bounds))
    with threadpool_limits(1, "blas"):  # faster, as its threads would otherwise compete with torch's
        scipy_lbfgsb(params, closure, scipy.optimize.Bounds(low, high))


def with_pytorch_minimize(params: list[Tensor], closure: Closure, bounds: Sides) -> None:
    def loss(x: Tensor) -> Tensor:
        """The closure's value and gradient, as a function that autograd can differentiate."""
        vector_to_parameters(x.detach().clone(), params)
        value = closure()
        return value + (x - x.detach()) @ torch.cat([p.grad.flatten() for p in params if p.grad is not None])

    def is_stuck(x: Tensor) -> bool:
        """After an iteration that does not move, all later ones are the same. Each loops over x in Python."""
        previous, visited[0] = visited[0], x.clone()
        return torch.equal(x, previous)

    options: Any = {"gtol": 0, "ftol": 0}
    start, sides = parameters_to_vector(params).detach(), tuple(_flat(params, bounds))
    visited = [start.clone()]
    torchmin.minimize_constr(
        loss, start, method="l-bfgs-b", bounds=sides, max_iter=10**9, options=options, callback=is_stuck
    )


def with_clamping(params: list[Tensor], closure: Closure, bounds: Sides) -> None:
    sides = [torch.as_tensor(side, dtype=params[0].dtype) for side in bounds]

    def clamping() -> Tensor:
        for param in params:
            param.detach().clamp_(*sides)
        return closure()

    BASELINE(params, clamping)
