"""Both constrained methods against their formulas, on a loss that is not quadratic."""

from functools import partial

import pytest
import torch
from helpers import Bumpy, assert_same_vector, last_curvature, walk

from torch_sso.constrained import Box, ProjectedGradient, ReducedGradient
from torch_sso.line_search import StrongWolfe


@pytest.mark.parametrize("lr", [0.05, None])
def test_projected_gradient(lr):
    problem, whole_steps = Bumpy(), 0
    problem.x.data.clamp_(-0.2, 0.3)
    points, _, _ = walk(problem, partial(ProjectedGradient, constraint=Box(-0.2, 0.3), lr=lr), 10)
    for k in range(1, 10):
        rate = lr or 1 / last_curvature(problem, points[: k + 1])
        whole = (points[k] - rate * problem.gradient(points[k])).clamp(-0.2, 0.3) - points[k]
        move = points[k + 1] - points[k]
        assert_same_vector(move, move.norm() / whole.norm() * whole)
        whole_steps += move.norm() == pytest.approx(whole.norm())
    assert whole_steps >= (9 if lr else 5)


def test_reduced_gradient():
    problem = Bumpy()
    problem.x.data = problem.x.data.softmax(0)
    points, directions, _ = walk(problem, ReducedGradient, 14, StrongWolfe())
    for x, direction in zip(points, directions):
        g, largest = problem.gradient(x), x.argmax()
        expected = torch.zeros_like(x)
        for i in range(len(x)):
            if i != largest and (x[i] > 0 or g[i] < g[largest]):
                expected[i] = g[largest] - g[i]
                expected[largest] -= expected[i]
        assert_same_vector(direction, expected)
    assert (points[-1] == 0).any()
