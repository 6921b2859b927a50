import math

import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import Quadratic, flat, run
from hypothesis import given
from hypothesis import strategies as st

from torch_sso.constrained import (
    AffineSet,
    Ball,
    Box,
    Hyperplane,
    ProjectedGradient,
    ReducedGradient,
    Simplex,
)

ROWS = np.array([[1.0, 2, 0, -1, 0, 1], [0, 1, 1, 1, -2, 0]])
SETS = {
    "ball": (
        Ball(0.7, 0.1),
        {
            "constraints": {
                "type": "ineq",
                "fun": lambda x: 0.49 - (x - 0.1) @ (x - 0.1),
                "jac": lambda x: 0.2 - 2 * x,
            }
        },
    ),
    "box": (Box(-0.3, [0.5] * 5 + [math.inf]), {"bounds": [(-0.3, 0.5)] * 5 + [(-0.3, None)]}),
    "hyperplane": (Hyperplane(ROWS[0], 2.0), {"constraints": scipy.optimize.LinearConstraint(ROWS[0], 2, 2)}),
    "affine": (
        AffineSet(np.vstack([ROWS, ROWS.sum(0)]), [1, 2, 3]),
        {"constraints": scipy.optimize.LinearConstraint(ROWS, [1, 2], [1, 2])},
    ),
    "simplex": (
        Simplex(),
        {"constraints": scipy.optimize.LinearConstraint(np.ones(6), 1, 1), "bounds": [(0, None)] * 6},
    ),
}
vectors = st.lists(st.floats(-100, 100), min_size=6, max_size=6).map(
    lambda v: torch.tensor(v, dtype=torch.float64)
)


@pytest.mark.parametrize("name", SETS)
@given(vectors, vectors)
def test_projections_are_idempotent_non_expansive_and_variational(name, x, y):
    project = SETS[name][0]
    near, other = project(x), project(y)
    torch.testing.assert_close(project(near), near)
    assert (near - other).norm() <= (x - y).norm() + 1e-10
    assert (x - near) @ (other - near) <= 1e-9


def solved_by_scipy(problem, description):
    return scipy.optimize.minimize(
        lambda x: (problem(torch.tensor(x)).item(), problem.gradient(torch.tensor(x)).numpy()),
        np.zeros(6),
        jac=True,
        method="SLSQP",
        options={"ftol": 1e-15, "maxiter": 1000},
        **description,
    ).x


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "name, method", [*((n, m) for n in SETS for m in ("search", "fixed")), ("simplex", "reduced")]
)
def test_iterates_stay_feasible_and_solutions_match_scipy(name, method, seed):
    problem, (project, description) = Quadratic(6, seed=seed), SETS[name]
    expected = solved_by_scipy(problem, description)

    def loss_of():
        assert (project(problem.x.detach()) - problem.x).norm() < 1e-12
        return problem()

    if method == "reduced":
        optimizer = ReducedGradient([problem.x])
    else:
        optimizer = ProjectedGradient([problem.x], project, 0.1 if method == "fixed" else None)
    run(optimizer, loss_of, 25)
    np.testing.assert_allclose(problem.x.detach(), expected, atol=1e-6)
    assert method == "fixed" or optimizer.report.converged


def test_a_component_at_zero_returns_although_its_raw_gradient_is_positive():
    x = torch.tensor([1.0, 0.0, 0.0], dtype=torch.float64, requires_grad=True)
    run(ReducedGradient([x]), lambda: x @ x + 5 * x.sum() + 9 * x[2], 2)
    assert x.tolist() == pytest.approx([0.5, 0.5, 0.0]) and x[2] == 0


@pytest.mark.parametrize("make", [ReducedGradient, lambda params: ProjectedGradient(params, Simplex())])
def test_several_float32_parameters_share_one_constraint(make):
    params, costs = (
        [torch.randn(20, 5, requires_grad=True), torch.randn(30, requires_grad=True)],
        torch.rand(130),
    )
    run(make(params), lambda: (torch.cat([p.flatten() for p in params]) - costs).square().sum(), 20)
    torch.testing.assert_close(flat(params), Simplex()(costs), atol=1e-4, rtol=0)


def test_a_users_own_projection_need_not_be_convex():
    matrix, x = Quadratic(5).matrix, torch.randn(2, 5, dtype=torch.float64, requires_grad=True)
    optimizer = ProjectedGradient([x], lambda rows: rows / rows.norm(dim=1, keepdim=True))
    run(optimizer, lambda: -(x @ matrix * x).sum(), 10)
    assert (x @ matrix * x).sum(1).tolist() == pytest.approx([10.0, 10.0])


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Ball(-1), "radius"),
        (lambda: Box(1, 0), "empty"),
        (lambda: Box(math.nan, 0), "NaN"),
        (lambda: Box([0, 0], [1, 1, 1]), "entries"),
        (lambda: Hyperplane([0, 0], 1), "zero"),
        (lambda: AffineSet([[1, 1], [2, 2]], [1, 3]), "inconsistent"),
        (lambda: AffineSet([[1, 1]], [1, 3]), "one target per row"),
        (lambda: Ball(1, [0, 0])(torch.zeros(3)), "2 variables"),
        (lambda: ProjectedGradient([torch.zeros(1)], Simplex), "constraint"),
    ],
)
def test_bad_sets_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    "projection, message", [(lambda x: x[:2], "shape"), (lambda x: x * math.nan, "not finite")]
)
def test_a_bad_projection_loses_nothing(projection, message):
    problem = Quadratic()
    before = problem.error()
    with pytest.raises(ValueError, match=message):
        run(ProjectedGradient([problem.x], projection), problem)
    assert problem.error() == before


@pytest.mark.parametrize(
    "lower, upper",
    [(None, 0.2), (0.1, None), (None, None), ([0.0, -1, 0.3], 0.5), ([[0.0], [-0.4]], [0.1, 0.2, math.inf])],
)
def test_a_box_takes_none_and_bounds_that_broadcast(lower, upper):
    x, target = torch.zeros(2, 3, dtype=torch.float64, requires_grad=True), torch.randn(2, 3).double()
    run(ProjectedGradient([x], Box(lower, upper)), lambda: (x - target).square().sum())
    low, high = (-math.inf if lower is None else lower), (math.inf if upper is None else upper)
    np.testing.assert_allclose(x.detach(), np.clip(target.numpy(), low, high), atol=1e-9)


def test_a_balls_center_broadcasts():
    assert Ball(0, [1.0, 2.0])(torch.zeros(3, 2)).tolist() == [[1, 2]] * 3


@pytest.mark.parametrize("name, reduced", [*((name, False) for name in SETS), ("simplex", True)])
def test_frozen_parameters_count_towards_the_constraint(name, reduced):
    problem, (project, description) = Quadratic(6), SETS[name]
    frozen, free = (
        torch.zeros(2, dtype=torch.float64),
        torch.zeros(4, dtype=torch.float64, requires_grad=True),
    )
    optimizer = ReducedGradient([frozen, free]) if reduced else ProjectedGradient([frozen, free], project)
    for values in ([0.3, 0.1], [0.2, 0.4]):
        frozen.copy_(torch.tensor(values, dtype=torch.float64))
        run(optimizer, lambda: problem(torch.cat([frozen, free])), 20)
        bounds = [(value, value) for value in values] + description.get("bounds", [(None, None)] * 6)[2:]
        expected = solved_by_scipy(problem, {**description, "bounds": bounds})
        np.testing.assert_allclose(flat([frozen, free]), expected, atol=1e-6)


@pytest.mark.parametrize("constraint", [Simplex(), Ball(1.0), Hyperplane([1, 0, 0], 1.0)])
def test_frozen_parameters_that_leave_no_room_are_refused(constraint):
    frozen, free = torch.full((1,), 2.0), torch.ones(2, requires_grad=True)
    with pytest.raises(ValueError, match="frozen"):
        run(ProjectedGradient([frozen, free], constraint), free.sum)
    assert free.tolist() == [1, 1]


def test_a_projection_function_cannot_see_frozen_parameters_and_says_so():
    free = torch.ones(2, requires_grad=True)
    with pytest.warns(UserWarning, match="frozen"):
        run(ProjectedGradient([torch.ones(1), free], torch.relu), free.sum)
