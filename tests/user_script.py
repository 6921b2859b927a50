"""What a user writes, for the type checker alone: it must pass without a cast."""

import torch
from torch import Tensor
from typing_extensions import assert_type

from torch_sso import LQNSSO, ProjectiveGD, minimize
from torch_sso.classic import ConjugateGradient
from torch_sso.report import JumpOutcome


def closure() -> Tensor:
    return torch.zeros(())


def fit(params: list[Tensor]) -> str:
    optimizer, wrapper = LQNSSO(params), ProjectiveGD(torch.optim.Adam(params))
    assert_type(optimizer.step(closure), Tensor)
    assert_type(ConjugateGradient(params).step(lambda: 1.0), float)
    assert_type(wrapper.step(closure), Tensor)
    assert_type(wrapper.report.reason, JumpOutcome)
    assert_type(minimize(torch.cosh, params[0]).converged, bool)
    assert_type(minimize(torch.cosh, params[0], batched=True).converged, Tensor)
    return optimizer.report.reason.value
