"""Gradients through the results of `minimize` and `least_squares`."""

import pytest
import torch
from torch.autograd import gradcheck

from torch_sso import least_squares, minimize

T = torch.linspace(0, 3, 6).double()


def by_minimize(fun, *given, **options):
    return minimize(lambda *own: fun(*own).square().sum(-1) / 2, *given, **options)


SOLVERS = pytest.mark.parametrize("solve", [least_squares, by_minimize])
LOOSE = {"eps": 1e-3, "atol": 1e-4, "fast_mode": True}  # the solutions themselves are rounded


def decay(p, seen):
    return p[..., :1] * (-p[..., 1:] * T).exp() - seen


def data(*batch):
    return (2 * (-T).exp() + 0.1 * torch.randn(*batch, 6)).requires_grad_()


@SOLVERS
@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("top", [9.0, 1.5])
def test_arguments_and_bounds(top, batch, solve):
    def outputs(seen, high):
        fit = solve(decay, torch.ones(*batch, 2).double(), (seen,), bounds=(0, high), batched=bool(batch))
        return fit.x, fit.loss, *[fit.residuals for _ in range(solve is least_squares)]

    assert gradcheck(outputs, (data(*batch), torch.tensor([top, 9.0]).double().requires_grad_()), **LOOSE)


@SOLVERS
def test_what_the_function_closes_over_and_names(solve):
    def rate(root):
        seen = root * 2
        return solve(lambda p: p["a"] * (-p["k"] * T).exp() - seen, {"a": 1.0, "k": 1.0}).x["k"]

    assert gradcheck(rate, data(), **LOOSE)


def test_a_robust_loss():
    assert gradcheck(
        lambda seen: least_squares(decay, [1, 1], (seen,), loss="cauchy", f_scale=0.2).x, data(), **LOOSE
    )


@pytest.mark.parametrize("size", [5, 600], ids=["dense", "conjugate gradients"])
def test_a_ridge_penalty_with_random_numbers_in_the_loss(size):
    penalty, seen = torch.tensor(0.5).double().requires_grad_(), []

    def loss(x):
        seen.append(weights := 1 + torch.rand(size).double())
        return weights @ (x - 1).square() + penalty * x @ x

    found = minimize(loss, torch.zeros(size).double()).x
    gradients = (
        torch.autograd.grad(x.square().sum(), penalty) for x in (found, seen[0] / (seen[0] + penalty))
    )
    torch.testing.assert_close(*gradients, rtol=1e-5, atol=0)


@SOLVERS
def test_it_costs_nothing_unless_a_gradient_is_wanted(solve):
    for seen, mode in (
        (data().detach(), torch.enable_grad),
        (data(), torch.no_grad),
        (data(), torch.inference_mode),
    ):
        calls = []
        with mode():
            fit = solve(lambda p, calls=calls, seen=seen: calls.append(1) or decay(p, seen), [1, 1])
        assert not fit.x.requires_grad and len(calls) == fit.evaluations and fit.converged


class Opaque(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.slope = x.exp()
        return ctx.slope.clone()

    @staticmethod
    def backward(ctx, gradient):
        return gradient * ctx.slope


def test_what_cannot_be_differentiated_says_so():
    seen = data()
    fit = minimize(lambda x: (Opaque.apply(x) + (x - seen).square()).sum(), torch.zeros(6).double())
    with pytest.raises(RuntimeError, match="second derivatives"):
        fit.x.sum().backward()
    fit = least_squares(decay, [1, 1], (seen,))
    with pytest.raises(RuntimeError, match="stderr cannot be differentiated"):
        fit.stderr.sum().backward()
    with pytest.raises(RuntimeError, match="only once"):
        torch.autograd.grad(fit.x.sum(), seen, create_graph=True)
    with pytest.warns(UserWarning, match="has not converged"):
        least_squares(decay, [1, 1], (seen,), max_eval=4).x.sum().backward()
