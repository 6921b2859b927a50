import math

import pytest
import torch
from helpers import Quadratic, conjugate_gradient_path, run

from torch_sso.classic import AcceleratedGradient, ConjugateGradient, GradientDescent, HeavyBall, Subgradient


def test_gradient_descent_has_its_known_rates():
    problem, rate = Quadratic(8, 10.0), 9 / 11
    start = problem.error()
    run(GradientDescent([problem.x], lr=2 / 11, max_iter=40), problem)
    assert 0.05 * rate**40 < problem.error() / start <= rate**40
    problem = Quadratic(8, 10.0)
    optimizer = GradientDescent([problem.x], step_rule="exact", max_iter=1)
    for _ in range(20):
        x, loss = problem.x.detach().clone(), problem().item()
        run(optimizer, problem)
        g = problem.gradient(x)
        torch.testing.assert_close(problem.x.detach(), x - (g @ g) / (g @ problem.matrix @ g) * g)
        assert problem().item() <= rate**2 * loss


def test_diminishing_steps_follow_one_over_root_k():
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    run(GradientDescent([x], 0.5, "diminishing", max_iter=3), x.sum, 2)
    assert x.item() == pytest.approx(-sum(0.5 / math.sqrt(k + 1) for k in range(6)))


def test_heavy_ball_is_sgd_with_momentum_and_has_the_optimal_rate():
    ours, theirs = Quadratic(), Quadratic()
    run(HeavyBall([ours.x], 0.02, 0.8, max_iter=30), ours)
    run(torch.optim.SGD([theirs.x], 0.02, 0.8), theirs, 30)
    torch.testing.assert_close(ours.x, theirs.x)
    problem = Quadratic(8, 400.0)
    optimizer = HeavyBall.optimal([problem.x], 1.0, 400.0, max_iter=100)
    run(optimizer, problem)
    halfway = problem.error()
    run(optimizer, problem)
    assert (problem.error() / halfway) ** 0.01 == pytest.approx(19 / 21, rel=0.01)


def test_accelerated_gradient_one_beta_behind_the_notes_converges_as_one_over_k_squared():
    problem, lipschitz = Quadratic(50, 1e4), 1e4
    optimizer = AcceleratedGradient([problem.x], 1 / lipschitz, max_iter=1)
    x = y = problem.x.detach().clone()
    bound, gamma = 2 * lipschitz * problem.error() ** 2, 1.0
    for k in range(1, 200):
        run(optimizer, problem)
        previous, x = x, y - problem.gradient(y) / lipschitz
        last, gamma = gamma, (math.sqrt(4 * gamma**2 + gamma**4) - gamma**2) / 2
        y = x + gamma * (1 / last - 1) * (x - previous)
        torch.testing.assert_close(problem.x.detach(), y)
        assert problem().item() <= bound / (k + 1) ** 2


@pytest.mark.parametrize("variant", ["polak_ribiere", "fletcher_reeves", "beale_powell"])
def test_conjugate_gradients_end_in_n_steps(variant):
    problem = Quadratic(10, 30.0)
    optimizer = ConjugateGradient([problem.x], variant=variant, line_search_fn="brent", max_iter=1)
    for expected in conjugate_gradient_path(problem, 10):
        run(optimizer, problem)
        torch.testing.assert_close(problem.x.detach(), expected, atol=1e-6, rtol=0)
    assert problem.error() < 1e-6


def test_subgradient_keeps_the_best_of_the_plain_iterates():
    matrix, target = torch.randn(12, 4, dtype=torch.float64), torch.randn(12, dtype=torch.float64)
    x = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    optimizer, iterate = Subgradient([x], max_iter=3), x.detach().clone()
    losses = [target.abs().sum().item()]
    for k in range(60):
        g = (matrix @ iterate - target).sign() @ matrix
        iterate = iterate - g / g.norm() / math.sqrt(k + 1)
        losses.append((matrix @ iterate - target).abs().sum().item())
        if k % 3 == 2:
            run(optimizer, lambda: (matrix @ x - target).abs().sum())
            assert (matrix @ x - target).abs().sum().item() == pytest.approx(min(losses))
    assert losses != sorted(losses, reverse=True)


@pytest.mark.parametrize(
    "make, name",
    [
        (lambda p: GradientDescent(p, step_rule="newton"), "step_rule"),
        (lambda p: HeavyBall(p, 0.1, 1.0), "momentum"),
        (lambda p: HeavyBall.optimal(p, 2.0, 1.0), "mu"),
        (lambda p: ConjugateGradient(p, variant="x"), "variant"),
        (lambda p: Subgradient(p, lr=-1), "lr"),
    ],
)
def test_bad_arguments_are_named(make, name):
    with pytest.raises(ValueError, match=name):
        make([torch.zeros(1, requires_grad=True)])
