"""The small bound-constrained problems of CUTEst, in Gratton and Toint's S2MPJ translation."""

import torch
from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load, s2mpj_select
from torch import Tensor

from problems.bounded import Sides
from problems.fits import Small
from problems.suite import Built


def names() -> list[str]:
    """Those of up to 30 variables. The first, the third and so on were used in choosing the method."""
    return sorted(s2mpj_select({"ptype": "b", "maxdim": 30, "oracle": 1}))


def small(name: str) -> Small:
    """S2MPJ computes in float64, so in float32 the loss and the gradient are rounded once, at the end."""
    problem = s2mpj_load(name)
    bounds = torch.tensor(problem.xl), torch.tensor(problem.xu)

    def loss(x: Tensor) -> Tensor:
        at = x.detach().double().numpy().copy()
        value, gradient = (torch.tensor(each(at), dtype=x.dtype) for each in (problem.fun, problem.grad))
        return value + (x - x.detach()) @ gradient

    def hessian(x: Tensor) -> Tensor:
        return torch.tensor(problem.hess(x.numpy().copy()))

    return Small(torch.tensor(problem.x0).clamp(*bounds), loss, bounds, hessian)


def load(name: str) -> tuple[Built, Sides]:
    start, loss, bounds, _ = small(name)
    assert bounds
    x = start.requires_grad_()
    return ([x], lambda: loss(x)), bounds
