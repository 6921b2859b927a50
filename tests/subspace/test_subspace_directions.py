"""Every subspace with every step rule against dense formulas, on a loss that is not quadratic."""

from functools import partial
from itertools import combinations_with_replacement

import pytest
import torch
from helpers import Bumpy, assert_same_vector, last_curvature, walk

from torch_sso import SubspaceOptimizer
from torch_sso.line_search import StrongWolfe
from torch_sso.subspace import (
    Corrective,
    DirectReconstruction,
    ExactNewton,
    GradientHistory,
    HessianRegression,
    Nemirovski,
    PastSteps,
    SymmetricSecant,
)


def spanning_vectors(subspace, xs, gs):
    steps = [b - a for a, b in zip(xs, xs[1:])][::-1]
    if isinstance(subspace, GradientHistory):
        return gs[-subspace.size :]
    if isinstance(subspace, PastSteps):
        return [gs[-1], *steps[: subspace.size]]
    weights = [1.0]
    while len(weights) < len(gs):
        weights.append(0.5 + (0.25 + weights[-1] ** 2) ** 0.5)
    return [gs[-1], *steps[: subspace.size], xs[-1] - xs[0], sum(w * g for w, g in zip(weights, gs))]


def newton(hessian, g):
    values, vectors = torch.linalg.eigh(hessian)
    return -vectors @ (vectors.T @ g / values.abs())


def plain_step(rule, problem, xs, D, history):
    """The step in the coordinates of D's columns."""
    scale, identity = 1 / last_curvature(problem, xs), torch.eye(D.shape[1], dtype=D.dtype)
    g, past = problem.gradient(xs[-1]) @ D, xs[-history - 1 : -1]
    Z = torch.stack([x - xs[-1] for x in past]) @ D
    if isinstance(rule, Corrective):
        step = plain_step(rule.rule, problem, xs, D, history)
        along = -(step @ g) / (g @ g)
        across = step / along + g
        across = across * (rule.max_deflection * g.norm() / across.norm()).clamp(max=1)
        size = along.abs() if rule.lipschitz is None else 1 / rule.lipschitz / (1 + across @ across / (g @ g))
        return size * (across - g)
    if isinstance(rule, ExactNewton):
        return newton(D.T @ problem.hessian(xs[-1]) @ D, g)
    if isinstance(rule, HessianRegression):
        units = [torch.outer(a, b) + torch.outer(b, a) for a, b in combinations_with_replacement(identity, 2)]
        design = torch.stack([(Z @ unit * Z).sum(1) / 2 for unit in units], 1)
        rises = torch.stack([problem(x) - problem(xs[-1]) for x in past]) - Z @ g
        squares = Z.square().sum(1, keepdim=True)
        entries = torch.linalg.lstsq(design / squares, rises[:, None] / squares).solution
        return newton(sum(entry * unit for entry, unit in zip(entries, units)), g)
    G = torch.stack([problem.gradient(x) for x in past]) @ D - g
    solved = G.T @ torch.linalg.solve(G @ G.T, Z)
    unexplored = identity - G.T @ torch.linalg.solve(G @ G.T, G)
    if isinstance(rule, DirectReconstruction):
        return -(solved + scale * unexplored) @ g
    inverse = solved + unexplored @ solved.T + scale * unexplored
    return -(inverse + inverse.T) / 2 @ g


def compare(subspace, rule, history, first):
    problem, used = Bumpy(), 0
    make = partial(SubspaceOptimizer, subspace=subspace, step_rule=rule, history_size=history)
    points, directions, _ = walk(problem, make, 14, StrongWolfe(0.5))
    for k in range(first, 14):
        xs = points[: k + 1]
        gs = [problem.gradient(x) for x in xs]
        columns = torch.stack([v / v.norm() for v in spanning_vectors(subspace, xs, gs)], 1)
        left, values, _ = torch.linalg.svd(columns, full_matrices=False)
        D = left[:, values > 1e-10]
        expected = D @ plain_step(rule, problem, xs, D, history)
        used += bool(expected @ gs[-1] < 0)
        assert_same_vector(directions[k], expected if expected @ gs[-1] < 0 else -gs[-1], 1e-5)
    assert used >= 6


@pytest.mark.parametrize("subspace", [GradientHistory(3), PastSteps(2), Nemirovski(1)], ids=repr)
@pytest.mark.parametrize(
    "rule",
    [
        ExactNewton(),
        SymmetricSecant(),
        DirectReconstruction(),
        Corrective(ExactNewton(), 0.3),
        Corrective(SymmetricSecant(), 0.6, lipschitz=20.0),
    ],
    ids=repr,
)
def test_directions_match_the_dense_formulas(subspace, rule):
    compare(subspace, rule, history=2, first=1)


@pytest.mark.parametrize(
    "subspace, history", [(PastSteps(1), 4), (GradientHistory(2), 3), (Nemirovski(0), 7)], ids=repr
)
def test_hessian_regression_matches_least_squares(subspace, history):
    compare(subspace, HessianRegression(), history, first=history)
