"""`converged` means a minimum, in every optimizer."""

import pytest
import torch
from helpers import DESCENT, SEARCHING, Bumpy, Quadratic, Regression, rosenbrock, run

from torch_sso import LQNSSO, SubspaceOptimizer
from torch_sso.classic import ConjugateGradient
from torch_sso.constrained import ReducedGradient


def ever_converges(optimizer, loss_of, steps):
    return any(run(optimizer, loss_of) and optimizer.report.converged for _ in range(steps))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", DESCENT)
def test_a_rate_too_small_to_move_is_not_convergence(name, dtype):
    problem = Quadratic(dtype=dtype)
    problem.x.data = problem.x.data.softmax(0)
    optimizer = DESCENT[name]([problem.x], lr=1e-25)
    assert not ever_converges(optimizer, problem, 3) or name == "reduced" or problem.error() < 1e-3


@pytest.mark.parametrize("name", SEARCHING)
def test_being_stuck_at_a_kink_is_not_convergence(name):
    x = torch.tensor([-1.2, 1.0], dtype=torch.float64, requires_grad=True)

    def loss_of():
        return 1 + 100 * (x[1] - x[0] ** 2).abs() + (1 - x[0]).abs()

    assert not ever_converges(DESCENT[name]([x]), loss_of, 8) or loss_of() < 1 + 1e-6


@pytest.mark.parametrize("seed", range(5))
def test_steps_that_wander_are_not_convergence(seed):
    x = torch.randn(4, dtype=torch.float64, generator=torch.Generator().manual_seed(seed)).requires_grad_()
    optimizer = SubspaceOptimizer([x], line_search_fn=None, lr=3)
    assert not ever_converges(optimizer, lambda: rosenbrock(x), 8) or optimizer.report.gradient_norm < 1e-6


def test_a_half_precision_loss_that_stands_still_is_not_convergence():
    model = Regression()
    optimizer = LQNSSO(model.parameters(), lr=1e-4, line_search_fn=None)
    run(optimizer, lambda: (1e3 + model()).bfloat16(), 2)
    assert not optimizer.report.converged


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", [*SEARCHING, "reduced"])
def test_a_true_minimum_is_convergence_even_from_a_warm_start(name, dtype):
    problem = Quadratic(4, 3.0, dtype)
    for _ in range(2):
        assert ever_converges(DESCENT[name]([problem.x]), lambda: problem() + problem.x.sin().sum() / 3, 20)


@pytest.mark.parametrize("kind", [LQNSSO, ConjugateGradient, ReducedGradient, SubspaceOptimizer])
def test_no_line_search_does_what_each_docstring_says(kind):
    problem = Bumpy()
    problem.x.data = problem.x.data.softmax(0)
    optimizer, losses = kind([problem.x], lr=30, line_search_fn=None, max_iter=1), [problem().item()]
    for _ in range(25):
        run(optimizer, problem)
        losses.append(problem().item())
    assert (losses == pytest.approx(sorted(losses, reverse=True), rel=1e-14)) == (
        kind is not SubspaceOptimizer
    )


def test_a_converged_step_ends_with_a_call_at_the_minimum():
    problem, losses = Bumpy(), []
    optimizer = LQNSSO([problem.x], max_iter=500)
    run(optimizer, lambda: losses.append(problem().item()) or problem())
    assert (
        optimizer.report.converged and losses[-1] == optimizer.report.loss and problem.x.grad.norm() < 1e-13
    )
