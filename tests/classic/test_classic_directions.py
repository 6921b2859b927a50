"""Each classical method against its formula, iteration by iteration, on a loss that is not quadratic."""

import math
from functools import partial

import pytest
import torch
from helpers import Bumpy, assert_same_vector, last_curvature, run, walk

from torch_sso.classic import AcceleratedGradient, ConjugateGradient, GradientDescent, HeavyBall
from torch_sso.line_search import StrongWolfe


@pytest.mark.parametrize("variant", ["fletcher_reeves", "polak_ribiere"])
def test_two_term_conjugate_gradients(variant):
    problem = Bumpy()
    make = partial(ConjugateGradient, variant=variant)
    points, directions, firsts = walk(problem, make, 15, StrongWolfe(0.4))
    g = [problem.gradient(x) for x in points]
    assert_same_vector(directions[0], -g[0])
    for k in range(1, 15):
        numerator = g[k] @ g[k] if variant == "fletcher_reeves" else g[k] @ (g[k] - g[k - 1])
        d = -g[k] + numerator / (g[k - 1] @ g[k - 1]) * directions[k - 1]
        d = d if d @ g[k] < 0 else -g[k]
        assert_same_vector(directions[k], d)
        assert firsts[k] == pytest.approx(-(d @ g[k]) / (d @ d) / last_curvature(problem, points[: k + 1]))


@pytest.mark.parametrize("size, curvature", [(12, 0.1), (12, 0.4), (30, 0.3), (4, 0.01)])
def test_beale_powell(size, curvature):
    problem, count = Bumpy(size), min(3 * size, 30)
    points, d, _ = walk(
        problem, partial(ConjugateGradient, variant="beale_powell"), count, StrongWolfe(curvature)
    )
    g = [problem.gradient(x) for x in points]
    restart, third_terms = None, 0

    def conjugate_to(j, k):
        return g[k] @ (g[j + 1] - g[j]) / (d[j] @ (g[j + 1] - g[j])) * d[j]

    for k in range(1, count):
        expected, square = -g[k] + conjugate_to(k - 1, k), g[k] @ g[k]
        goes_on = restart is not None and abs(g[k] @ g[k - 1]) < 0.2 * square and k - 1 - restart < size
        if goes_on and 0.8 * square <= -(expected + conjugate_to(restart, k)) @ g[k] <= 1.2 * square:
            expected, third_terms = expected + conjugate_to(restart, k), third_terms + 1
        else:
            restart = k - 1
        assert_same_vector(d[k], expected, 1e-5)
    assert 0 < third_terms < count - 2


def test_a_direction_almost_orthogonal_to_the_gradient_is_kept():
    curvatures = torch.tensor([1.0, 1e10], dtype=torch.float64)
    x = torch.tensor([1.0, 1e-15], dtype=torch.float64, requires_grad=True)
    run(ConjugateGradient([x], max_iter=2, line_search_fn="brent"), lambda: curvatures @ x.square())
    assert x.norm() < 1e-3


@pytest.mark.parametrize("step_rule", ["constant", "diminishing", "exact", "goldstein"])
def test_gradient_descent(step_rule):
    problem = Bumpy()
    points, _, _ = walk(problem, partial(GradientDescent, lr=0.02, step_rule=step_rule), 10)
    for k, (x, after) in enumerate(zip(points, points[1:])):
        g = problem.gradient(x)
        step = ((x - after) @ g / (g @ g)).item()
        assert_same_vector(after - x, -step * g)
        if step_rule == "exact":
            assert abs(problem.gradient(after) @ g) < 1e-7 * (g @ g)
        elif step_rule == "goldstein":
            assert 0.25 <= (problem(x) - problem(after)) / (step * g @ g) <= 0.75
        else:
            assert step == pytest.approx(0.02 / math.sqrt(k + 1 if step_rule == "diminishing" else 1))


def test_heavy_ball():
    problem = Bumpy()
    x, _, _ = walk(problem, partial(HeavyBall, lr=0.02, momentum=0.7), 10)
    for before, now, after in zip([x[0], *x], x, x[1:]):
        assert_same_vector(after - now, -0.02 * problem.gradient(now) + 0.7 * (now - before))


def test_accelerated_gradient_is_algorithm_1_1_one_beta_behind():
    problem = Bumpy()
    ys, _, _ = walk(problem, partial(AcceleratedGradient, lr=0.02), 10)
    gammas = [1.0]
    for _ in range(10):
        gammas.append((math.sqrt(4 * gammas[-1] ** 2 + gammas[-1] ** 4) - gammas[-1] ** 2) / 2)
    betas = [new * (1 / old - 1) for old, new in zip(gammas, gammas[1:])]
    xs = [ys[0], *(y - 0.02 * problem.gradient(y) for y in ys)]
    for k in range(1, 11):  # the notes have betas[k] here
        assert_same_vector(ys[k], xs[k] + betas[k - 1] * (xs[k] - xs[k - 1]), 1e-12)
