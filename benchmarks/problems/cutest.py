"""The small bound-constrained problems of CUTEst, in Gratton and Toint's S2MPJ translation."""

import torch
from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load, s2mpj_select
from torch import Tensor

from problems.bounded import Sides
from problems.suite import Built


def names() -> list[str]:
    """Those of up to 30 variables. The first, the third and so on were used in choosing the method."""
    return sorted(s2mpj_select({"ptype": "b", "maxdim": 30, "oracle": 1}))


def load(name: str) -> tuple[Built, Sides]:
    problem = s2mpj_load(name)
    bounds = torch.tensor(problem.xl), torch.tensor(problem.xu)
    x = torch.tensor(problem.x0).clamp(*bounds).requires_grad_()

    def loss() -> Tensor:
        at = x.detach().numpy().copy()
        return problem.fun(at) + (x - x.detach()) @ torch.tensor(problem.grad(at))

    return ([x], loss), bounds
