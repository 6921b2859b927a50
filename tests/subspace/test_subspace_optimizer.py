import pytest
import torch
from helpers import Quadratic, conjugate_gradient_path, rosenbrock, run

from torch_sso import SubspaceOptimizer
from torch_sso.subspace import (
    Corrective,
    DirectReconstruction,
    ExactNewton,
    GradientHistory,
    HessianRegression,
    LocalProblem,
    Nemirovski,
    PastSteps,
    SymmetricSecant,
)

RULES = [ExactNewton(), SymmetricSecant(), DirectReconstruction(), HessianRegression()]


def local_quadratic(points):
    hessian, gradient = Quadratic(3).matrix, torch.randn(3, dtype=torch.float64)
    offsets = torch.randn(points, 3, dtype=torch.float64)
    losses = offsets @ gradient + (offsets @ hessian * offsets).sum(1) / 2
    return LocalProblem(gradient, offsets, offsets @ hessian, losses, 0.3, lambda: hessian)


@pytest.mark.parametrize("rule", RULES, ids=repr)
def test_each_rule_recovers_the_newton_step_with_its_minus_sign(rule):
    problem = local_quadratic(6)
    torch.testing.assert_close(rule(problem), -torch.linalg.solve(problem.hessian(), problem.gradient))


def test_regression_recovers_the_hessian_with_its_factors():
    problem = local_quadratic(6)
    torch.testing.assert_close(HessianRegression().hessian(problem), problem.hessian())


def test_the_secant_solution_solves_its_equations_and_is_symmetric_off_quadratics():
    problem = local_quadratic(2)
    inverse = SymmetricSecant().inverse_hessian(problem)
    torch.testing.assert_close(problem.gradient_changes @ inverse, problem.offsets)
    problem.gradient_changes.add_(torch.randn(2, 3))
    inverse = SymmetricSecant().inverse_hessian(problem)
    assert torch.equal(inverse, inverse.T)


@pytest.mark.parametrize("subspace", [PastSteps(1), PastSteps(3), Nemirovski(), GradientHistory(8)], ids=repr)
def test_exact_newton_needs_no_search_to_follow_conjugate_gradients(subspace):
    problem = Quadratic(8, 30.0)
    optimizer = SubspaceOptimizer([problem.x], subspace, ExactNewton(), None, max_iter=1)
    for expected in conjugate_gradient_path(problem, 8):
        run(optimizer, problem)
        torch.testing.assert_close(problem.x.detach(), expected, atol=1e-6, rtol=0)


def test_user_parts_see_the_path_in_a_true_orthonormal_basis():
    x, gradients, points, seen = torch.randn(9, dtype=torch.float64, requires_grad=True), [], [], []

    def subspace(path):
        gradients.append(path.gradient.clone())
        points.append(x.detach().clone())
        weights = [1.0]
        while len(weights) < len(gradients):
            weights.append(0.5 + (0.25 + weights[-1] ** 2) ** 0.5)
        torch.testing.assert_close(path.weighted_gradients, sum(w * g for w, g in zip(weights, gradients)))
        torch.testing.assert_close(path.displacement, points[-1] - points[0])
        return GradientHistory(4)(path)

    def step_rule(problem):
        # Lengths and angles of the last four gradients survive only in an orthonormal basis of their span.
        inside = torch.cat([problem.gradient[None], problem.gradient + problem.gradient_changes[:3]])
        whole = torch.stack(gradients[:-5:-1])
        torch.testing.assert_close(inside @ inside.T, whole @ whole.T)
        return -problem.gradient

    def search(line):
        seen.append(line(1e-4))
        line(1e-5)
        return seen[-1]

    run(SubspaceOptimizer([x], subspace, step_rule, search, max_iter=7), lambda: rosenbrock(x))
    assert len(seen) == 7 and rosenbrock(x).item() == seen[-1].loss


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize(
    "rule", [*RULES, lambda p: 1e3 * torch.randn_like(p.gradient), lambda p: 0 * p.gradient], ids=range(6)
)
def test_the_safeguard_gives_any_rule_a_linear_rate_at_any_scale(rule, scale):
    problem = Quadratic(8, 10.0)
    guarded = Corrective(rule, max_deflection=0.5, lipschitz=10.0 * scale)
    optimizer = SubspaceOptimizer([problem.x], step_rule=guarded, line_search_fn=None, max_iter=1)
    for _ in range(15):
        before = problem().item()
        run(optimizer, lambda: scale * problem())
        assert problem().item() <= (1 - 1 / (10 * 1.25)) * before


@pytest.mark.parametrize(
    "parts, message",
    [
        ({"subspace": PastSteps}, "subspace"),
        ({"step_rule": "newton"}, "step_rule"),
        ({"subspace": lambda path: [torch.ones(2)]}, "length 8"),
        ({"step_rule": lambda problem: torch.ones(7)}, "shaped like"),
    ],
)
def test_bad_parts_are_named(parts, message):
    problem = Quadratic()
    with pytest.raises((TypeError, ValueError), match=message):
        run(SubspaceOptimizer([problem.x], **parts), problem)


def test_regression_keeps_the_scale_where_it_has_no_data():
    problem = local_quadratic(1)
    problem.offsets.copy_(torch.tensor([[2.0, 0.0, 0.0]]))
    problem.loss_changes.fill_(2 * problem.gradient[0] + 10)
    expected = torch.tensor([5, 1 / 0.3, 1 / 0.3], dtype=torch.float64).diag()
    torch.testing.assert_close(HessianRegression().hessian(problem), expected)
