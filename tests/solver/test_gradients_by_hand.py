"""Closures that write `.grad` themselves, in any of autograd's modes."""

import contextlib
import itertools
import weakref

import pytest
import torch

from torch_sso import LQNSSO

MODES = {"grad": contextlib.nullcontext, "no_grad": torch.no_grad, "inference": torch.inference_mode}
WRITES = {
    "assigned": lambda x, gradient: setattr(x, "grad", gradient),
    "copied": lambda x, gradient: x.grad.copy_(gradient),
    "as data": lambda x, gradient: setattr(x.grad, "data", gradient),
    "into data": lambda x, gradient: x.grad.data.copy_(gradient),
}


@pytest.mark.parametrize("write", WRITES)
@pytest.mark.parametrize("outer, inner", list(itertools.product(MODES, MODES)))
def test_the_step_and_the_closure_may_each_be_in_any_mode(outer, inner, write):
    """The minimum is reached exactly, so the last gradients are zeros, as if nothing had been written."""
    x, weights = torch.zeros(5), torch.arange(1.0, 6)
    x.grad, optimizer = torch.zeros(5), LQNSSO([x], max_iter=8)

    def closure():
        with MODES[inner]():
            WRITES[write](x, weights * (x - 1))
            return (weights * (x - 1) ** 2).sum() / 2

    for mode in (outer, "grad", outer, outer, outer):
        with MODES[mode]():
            optimizer.step(closure)
    assert optimizer.report.converged and x.tolist() == [1] * 5


def test_parameters_and_logs_that_were_made_in_inference_mode():
    with torch.inference_mode():
        x, calls = torch.zeros(3), torch.zeros(())
        optimizer = LQNSSO([x])

        def closure():
            x.grad = 2 * (x - 1)
            calls.add_(1)
            return (x - 1).square().sum()

        optimizer.step(closure)
    assert x.tolist() == pytest.approx([1] * 3) and calls == optimizer.report.evaluations


def test_zero_grad_frees_the_last_steps_gradient():
    x, seen = torch.ones(3, requires_grad=True), []
    optimizer = LQNSSO([x], max_iter=1)

    def closure():
        optimizer.zero_grad()
        seen.append(last())
        (loss := x.cosh().sum()).backward()
        return loss

    for _ in range(2):
        last = weakref.ref(torch.zeros(1) if x.grad is None else x.grad)
        optimizer.step(closure)
    assert len(seen) > 2 and all(gradient is None for gradient in seen)
