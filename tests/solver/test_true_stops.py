"""Badly scaled fits and noisy losses: the stop comes at the minimum, soon, and says so."""

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from helpers import Regression, run

from torch_sso import LQNSSO, minimize
from torch_sso._solver.quadratic import Probe, minimum

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def finish(optimizer, loss_of, steps=100):
    calls = 0
    while steps and (not calls or optimizer.report.reason in ("max_iter", "max_eval")):
        calls, steps = calls + run(optimizer, loss_of), steps - 1
    return calls


@DTYPES
@pytest.mark.parametrize("options", [{}, {"max_iter": 1}, {"bounds": (0, None)}, {"max_eval": 25}], ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_each_entry_is_found_whatever_its_size(seed, options, dtype):
    torch.manual_seed(seed)
    units, mix = (10 ** torch.linspace(-4, 6, 4))[torch.randperm(4)].to(dtype), torch.randn(9, 4).to(dtype)
    x = (units * (0.5 + torch.rand(4))).requires_grad_()
    optimizer = LQNSSO([x], **options)
    finish(optimizer, lambda: 1 + (mix @ (x / units - 1)).square().sum(), 500)
    assert optimizer.report.converged
    assert (x / units).tolist() == pytest.approx([1] * 4, abs=30 * torch.finfo(dtype).eps ** 0.5)


@DTYPES
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_an_entry_far_from_its_huge_value_is_not_overlooked(start, dtype):
    x = torch.tensor([3.0, start], dtype=dtype, requires_grad=True)
    optimizer = LQNSSO([x])
    finish(optimizer, lambda: 1 + (x[0] - 1) ** 2 + (x[1] / 1e6 - 1) ** 2)
    assert optimizer.report.converged and x.tolist() == pytest.approx([1, 1e6], rel=0.01)


def test_many_entries_of_two_sizes_and_groups_with_their_own_rates():
    small, large = (torch.full((40,), size, requires_grad=True) for size in (2e-3, 2e5))
    optimizer, weights = LQNSSO([{"params": [small], "lr": 0.1}, {"params": [large]}]), 1 + torch.rand(40)
    finish(optimizer, lambda: 1 + weights @ ((small / 1e-3 - 1) ** 2 + (large / 1e5 - 1) ** 2))
    assert optimizer.report.converged and optimizer.report.loss < 1.0001


@pytest.mark.parametrize("seed", range(6))
def test_a_minimum_under_a_noisy_likelihood_is_convergence(seed):
    torch.manual_seed(seed)
    sample, w = 40 + 2 * torch.randn(200), torch.zeros(2, requires_grad=True)
    optimizer = LQNSSO([w])
    finish(optimizer, lambda: -torch.distributions.Gamma(*w.exp()).log_prob(sample).mean())
    assert optimizer.report.converged and (w[0] - w[1]).exp().item() == pytest.approx(
        sample.mean().item(), 1e-3
    )


@pytest.mark.parametrize("weight", [1e8, 1e12])
def test_a_penalty_whose_terms_cancel_ends_soon_and_no_higher_than_scipy(weight):
    """The acyclicity penalty of Zheng and others' NOTEARS."""
    data = torch.randn(100, 5).double() @ torch.ones(5, 5).double().triu()

    def loss_at(parts):
        w = (parts[:25] - parts[25:]).view(5, 5) * (1 - torch.eye(5))
        cycles = torch.linalg.matrix_exp(w * w).trace() - 5
        return (
            (data - data @ w).square().mean() + weight * cycles**2 + weight**0.5 * cycles + parts.sum() / 50
        )

    def for_scipy(at):
        gradient, loss = torch.func.grad_and_value(loss_at)(torch.tensor(at))
        return loss.item(), gradient.numpy()

    start = torch.cat([0.5 * torch.ones(5, 5).triu(1).flatten(), torch.zeros(25)]).double()
    theirs = scipy.optimize.minimize(for_scipy, start, jac=True, bounds=[(0, None)] * 50)
    x = start.clone().requires_grad_()
    optimizer = LQNSSO([x], bounds=(0, None), max_iter=10_000)
    assert run(optimizer, lambda: loss_at(x)) < 600
    assert optimizer.report.converged and optimizer.report.loss <= theirs.fun * (1 + 1e-6)


@pytest.mark.parametrize("max_iter", [1, 20])
def test_no_step_ends_higher_for_going_by_the_slopes(max_iter):
    model = Regression(width=12)
    optimizer, losses = LQNSSO(model.parameters(), max_iter=max_iter), []

    def loss_of():
        """Its gradient is exact, and its value has a noise of a hundredth."""
        loss = model()
        return loss + 0.01 * loss.detach() * (1e7 * loss.detach().double().log()).sin().float()

    for _ in range(300 // max_iter):
        run(optimizer, loss_of)
        losses.append(loss_of().item())
    assert losses == pytest.approx(sorted(losses, reverse=True), rel=1e-6)


def test_separated_classes_end_at_a_loss_of_zero():
    x, w = torch.randn(50, 3), torch.zeros(3, 3, requires_grad=True)
    labels, optimizer = (x @ torch.randn(3, 3)).argmax(1), LQNSSO([w])
    assert finish(optimizer, lambda: F.cross_entropy(x @ w, labels)) < 200
    assert optimizer.report.converged and optimizer.report.loss < 1e-6


def test_a_converged_closure_that_clamps_costs_a_few_calls_and_follows_a_wider_range():
    x, target, top = torch.zeros(12, requires_grad=True), torch.linspace(-1, 3, 12), [1.0]
    optimizer, rows = LQNSSO([x]), torch.randn(40, 12)

    def loss_of():
        x.data.clamp_(-2, top[0])
        return (rows @ (x - target)).square().sum()

    finish(optimizer, loss_of)
    assert run(optimizer, loss_of) <= 5 and optimizer.report.converged and x.max() == 1
    top[0] = 5.0
    finish(optimizer, loss_of)
    torch.testing.assert_close(x.detach(), target, atol=1e-4, rtol=0)


@pytest.mark.parametrize("seed", range(5))
def test_the_probes_of_a_quadratic_give_its_minimum(seed):
    random = np.random.default_rng(seed)
    root, gradient, steps = random.normal(size=(8, 5)), random.normal(size=5), random.uniform(0.01, 1, 5)
    hessian, parts = root.T @ root, np.diag(-gradient)
    probes = [
        Probe(step, -step * part @ gradient, parts @ hessian @ part * step, False)
        for step, part in zip(steps, parts)
    ]
    found, newton = minimum(probes, 1e-16), -np.linalg.solve(hessian, gradient)
    assert found.gain == pytest.approx(-gradient @ newton / 2) == found.most_gain
    assert found.steps @ parts == pytest.approx(newton)


@DTYPES
def test_the_first_trial_does_not_depend_on_the_origin(dtype):
    moves = []
    for origin in (0.0, 500.0):
        x, seen = torch.full((30,), origin, dtype=dtype, requires_grad=True), []
        run(
            LQNSSO([x], max_iter=1),
            lambda x=x, o=origin, s=seen: s.append(x.detach() - o) or (x - o - 2).cosh().sum(),
        )
        moves.append(seen[1])
    torch.testing.assert_close(*moves, atol=1e-4, rtol=0)


@pytest.mark.parametrize("inside, tilt", [(torch.float64, 1e-6), (torch.float32, 1e-5)])
def test_a_point_high_up_a_curved_valley_is_no_minimum_in_float32(inside, tilt):
    """Forward differences err by more than its curvature, and in float32 its walls' slopes round to 0."""

    def valley(x):
        a, b, c = x.to(inside)
        return ((a * b * c - 12) ** 2 + (a**3 + b - c**2 - 7) ** 2 + tilt * (a - 1.2) ** 2).float()

    for start in 2 + torch.rand(4, 3):
        result = minimize(valley, start, max_eval=500)
        assert result.loss < 2 * tilt and (not result.converged or abs(result.x[0] - 1.2) < 0.1)
