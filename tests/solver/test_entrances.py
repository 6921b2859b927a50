"""`minimize`, its batch and LQNSSO agree, and none of them claims to have converged away from a minimum."""

import itertools

import pytest
import scipy.optimize
import torch
from helpers import rosenbrock, run

from torch_sso import LQNSSO, minimize


def single(loss, start, bounds=None):
    found = minimize(loss, start, bounds=bounds)
    return found.x, found.converged


def batched(loss, start, bounds=None):
    found = minimize(lambda rows: loss(rows[0])[None], start[None], bounds=bounds, batched=True)
    return found.x[0], bool(found.converged)


def optimizer(loss, start, bounds=None):
    x = start.clone().requires_grad_()
    run(method := LQNSSO([x], bounds=bounds, max_iter=2000), lambda: loss(x))
    return x.detach(), method.report.converged


ENTRANCES = pytest.mark.parametrize("solve", [single, batched, optimizer])


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


def convex(kind, size, dtype):
    rows, seen = torch.randn(3 * size + 5, size, dtype=dtype), torch.randn(3 * size + 5, dtype=dtype)
    penalty = {
        "squares": torch.square,
        "robust": lambda r: (1 + r**2).sqrt(),
        "Poisson": lambda r: r.exp() - r,
    }
    return lambda x: penalty[kind]((rows @ x) / size**0.5 - seen).sum()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["squares", "robust", "Poisson"])
def test_they_agree_on_a_grid(kind, dtype):
    for size, bounds in itertools.product([1, 3, 12, 40], [None, (0, None), (-0.1, 0.2)]):
        loss, start = convex(kind, size, dtype), torch.randn(size, dtype=dtype)
        points, claims = zip(*(solve(loss, start, bounds) for solve in (single, batched, optimizer)))
        losses = [loss(x).item() for x in points]
        assert all(claims) and max(losses) <= min(losses) * (1 + 200 * torch.finfo(dtype).eps), (size, bounds)


TIMES = torch.linspace(0.1, 4, 12).double()
SCALED = {
    "bowl": (lambda x: 1 + (x - double(1, -2, 3)).square() @ double(1, 30, 900), double(2, 1, 1)),
    "valley": (lambda x: 1 + rosenbrock(x), double(-1.2, 1)),
    "decay": (lambda x: 1 + (x[0] * (-x[1] * TIMES).exp() - 3 * (-TIMES).exp()).square().sum(), double(1, 2)),
}


@ENTRANCES
@pytest.mark.parametrize("name", SCALED)
def test_other_units_never_make_a_false_claim(name, solve):
    """Each minimum is 1."""
    (loss, start), claims = SCALED[name], []
    mixed = 10 ** (16 * torch.rand(len(start)).double() - 8)
    for units, weight in itertools.product([1e-8, 1.0, 1e8, mixed], [1e-8, 1.0, 1e8]):
        x, converged = solve(lambda x, u=units, w=weight: w * loss(x / u), start * units)
        assert not converged or loss(x / units) < 1 + 1e-6, (units, weight)
        claims.append(converged)
    assert sum(claims) >= 9


@ENTRANCES
@pytest.mark.parametrize("unit", [1e13, 1e16])
def test_an_unknown_in_huge_units_is_found(unit, solve):
    x, converged = solve(lambda x: (x / unit - 1).square().sum(), double(1))
    assert converged and x.item() == pytest.approx(unit)


@ENTRANCES
def test_saturation_curves_end_at_their_minimum(solve):
    """The rate tends to run out to where the curve is a constant."""
    for height, rate in (double(800, 0.5) + double(1200, 2) * torch.rand(10, 2)).tolist():
        seen = height * (1 - (-rate * TIMES).exp()) + 20 * torch.randn(12)

        def residuals(x, seen=seen):
            return x[0] * (1 - (-x[1] * TIMES).exp()) - seen

        x, converged = solve(lambda x, residuals=residuals: residuals(x).square().sum(), double(500, 1))
        best = scipy.optimize.least_squares(residuals, [height, rate], x_scale="jac", xtol=1e-12, ftol=1e-12)
        assert converged and x.tolist() == pytest.approx(best.x, rel=1e-4)


@ENTRANCES
@pytest.mark.parametrize("height, start", [(200, (1, 2)), (2000, (1, 1))])
def test_a_run_that_lands_on_a_plateau_comes_back(height, start, solve):
    """From so low a height, the rate runs out to 30 or more before the height is found."""
    times = double(1, 2, 3, 5, 7, 10)
    seen = height * (1 - (-times / 2).exp()) * (1 + 0.03 * times.sin())
    x, converged = solve(lambda x: (x[0] * (1 - (-x[1] * times).exp()) - seen).square().sum(), double(*start))
    assert converged and x.tolist() == pytest.approx([height, 0.5], rel=0.06)


@ENTRANCES
def test_a_ratio_whose_terms_grow_without_end_has_not_converged(solve):
    x, converged = solve(lambda x: 1 + (x[0] / (x[0] + 1) - 2).square().sum(), double(1))
    assert x.item() > 1e6 and not converged


@ENTRANCES
def test_an_unknown_that_never_matters_is_no_failure(solve):
    x, converged = solve(lambda x: 1 + (x[0] - 3).cosh() + 0 * x[1], double(0, 5))
    assert converged and x.tolist() == pytest.approx([3, 5])


@pytest.mark.parametrize("solve", [single, optimizer])
def test_a_nan_gradient_at_a_bound_is_refused(solve):
    with pytest.raises(ValueError, match="gradient is not finite"):
        solve(lambda p: torch.xlogy(1 - p, 1 - p).sum(), double(1, 1), (0, 1))


def test_a_nan_gradient_at_a_bound_ends_that_problem_of_a_batch():
    starts = double(1, 0.5)[:, None]
    found = minimize(lambda p: torch.xlogy(1 - p, 1 - p).sum(1), starts, bounds=(0, 1), batched=True)
    assert list(found.reason) == ["non_finite", "precision"] and "finite" in found.advice[0]


def test_a_list_is_float64_and_two_pairs_are_read_in_the_only_valid_way():
    found = minimize(lambda x: (x - 7.1).square().sum(), [0.1, 0.1], bounds=[(0, 10), (0, 5)])
    assert found.x.tolist() == pytest.approx([7.1, 5], abs=1e-12) and found.advice
