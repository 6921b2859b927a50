import copy
import math
import re

import numpy as np
import pytest
import scipy.optimize
import torch
from dense_references import box_minimum
from helpers import BOUNDED, Bumpy, Quadratic, Regression, closure_of, flat, rosenbrock, run
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from torch_sso import LQNSSO, ProjectiveGD
from torch_sso.classic import ConjugateGradient
from torch_sso.lqnsso._step.box_model import BoxModel
from torch_sso.lqnsso._subspace.curvature import InverseHessian


def random_box(size):
    """With open sides and fixed entries."""
    low = torch.randn(size, dtype=torch.float64) - 0.5
    high = low + torch.rand_like(low) * (torch.rand(size) > 0.1)
    return low.masked_fill(torch.rand(size) < 0.2, -math.inf), high.masked_fill(
        torch.rand(size) < 0.2, math.inf
    )


def watched(loss_of, params, low, high):
    """The loss, which refuses to be computed outside the bounds, compared exactly."""

    def loss():
        assert all(((p.double() >= low) & (p.double() <= high)).all() for p in params)
        return loss_of()

    return loss


@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 2, 7, 40]),
    st.sampled_from(["definite", "singular", "zero multipliers"]),
    st.sampled_from([10, 100]),
)
def test_quadratics_end_at_the_kkt_point_that_scipy_finds(seed, size, kind, history):
    torch.manual_seed(seed)
    low, high = random_box(size)
    rows = torch.randn(size // 2 + 1 if kind == "singular" else 2 * size, size, dtype=torch.float64)
    target = 3 * torch.randn(len(rows), dtype=torch.float64)
    if kind == "zero multipliers":
        target = rows @ torch.randn_like(low).clamp(low, high)
    x = torch.randn_like(low, requires_grad=True)

    def loss_at(x):
        return (rows @ x - target).square().sum()

    optimizer = LQNSSO([x], bounds=(low, high), history_size=history, max_iter=1000, tolerance_grad=1e-8)
    run(optimizer, watched(lambda: loss_at(x), [x], low, high))
    found, gradient = x.detach(), torch.func.grad(loss_at)(x.detach())
    assert (found - (found - gradient).clamp(low, high)).abs().max() < 1e-6 and optimizer.report.converged
    theirs = scipy.optimize.minimize(
        lambda x: [value.numpy() for value in torch.func.grad_and_value(loss_at)(torch.tensor(x))][::-1],
        np.zeros(size),
        jac=True,
        bounds=list(zip(low.tolist(), high.tolist())),
        options={"ftol": 0, "gtol": 1e-9},
    )
    assert optimizer.report.loss == pytest.approx(theirs.fun, abs=1e-8)
    if kind != "singular":
        np.testing.assert_allclose(found, theirs.x, atol=1e-5)


@pytest.mark.parametrize("history", [12, 100])
def test_each_direction_is_the_best_of_a_dense_models_rounds(history, monkeypatch):
    """It covers the face's products too, as entries come and go and the basis grows and is compressed."""
    problem, fast, rounds_made = Bumpy(30), BoxModel.minimum, []
    optimizer = LQNSSO([problem.x], bounds=(-0.08, 0.1), history_size=history, max_iter=25)

    def checked(self, gradient, coordinates, low, high):
        rule = optimizer._driver.rule
        expected, share, _, rounds = box_minimum(
            rule.space, gradient, ~rule.stepper.active_set.mask, low, high
        )
        best, has_grown = fast(self, gradient, coordinates, low, high)
        assert (best.move - expected).norm() < 1e-6 * expected.norm() and best.share == pytest.approx(share)
        rounds_made.append(rounds)
        return best, has_grown

    monkeypatch.setattr(BoxModel, "minimum", checked)
    run(optimizer, problem)
    assert len(rounds_made) > 15 and max(rounds_made) > 1


@given(
    st.sampled_from([torch.float16, torch.bfloat16, torch.float32, torch.float64]),
    st.sampled_from(["strong_wolfe", "armijo", "brent", "goldstein"]),
    st.dictionaries(
        st.integers(0, 40), st.sampled_from([math.nan, math.inf, 1e30, KeyboardInterrupt, OverflowError])
    ),
    st.booleans(),
)
def test_no_call_is_outside_the_bounds_whatever_goes_wrong(dtype, search, faults, batches):
    model, calls = Regression(dtype), iter(range(10**6))
    params = list(model.parameters())
    groups = [{"params": params[:2], "lr": 0.3}, {"params": params[2:]}]
    optimizer = LQNSSO(groups, bounds=(-0.1, 0.3), line_search_fn=search, minibatch=batches)

    def loss(step):
        fault = faults.get(next(calls), 0.0)
        if isinstance(fault, type):
            raise fault
        return model(slice(step % 2 * batches, None, 2)).double() + fault

    for step in range(6):
        try:
            run(optimizer, watched(lambda step=step: loss(step), params, -0.1, 0.3))
        except (KeyboardInterrupt, OverflowError, ValueError) as error:
            assert not isinstance(error, ValueError) or "not finite at the start" in str(error)
        assert watched(model, params, -0.1, 0.3)().isfinite()


def test_the_report_and_the_tolerance_use_the_projected_gradient():
    x = torch.tensor([5.0, -5.0, 0.5], dtype=torch.float64, requires_grad=True)
    optimizer = LQNSSO([x], bounds=(0, 1), tolerance_grad=0.6)
    assert run(optimizer, lambda: 9 * x[1] - 9 * x[0] + x[2] ** 2 / 2) == 1
    assert x.tolist() == [1, 0, 0.5]
    assert (optimizer.report.reason, optimizer.report.gradient_norm) == ("tolerance_grad", 0.5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("power", [-12, 0, 12])
def test_it_converges_whatever_the_scale_of_the_loss(power, dtype):
    x = torch.tensor([-1.2, 1.0], dtype=dtype, requires_grad=True)
    optimizer = LQNSSO([x], bounds=(None, torch.tensor([0.5, math.inf])))
    run(optimizer, lambda: 10.0**power * rosenbrock(x), 6)
    assert x[0] == 0.5 and abs(x[1] - 0.25) < 1e-6 and optimizer.report.converged


@pytest.mark.parametrize("width", [1e-9, 1e9])
def test_it_converges_whatever_the_size_of_the_box(width):
    problem = Quadratic(30)
    optimizer = LQNSSO([problem.x], bounds=(0, width), max_iter=200)
    run(optimizer, lambda: problem(problem.x / width))
    assert optimizer.report.converged and optimizer.report.gradient_norm * width < 1e-10


def test_a_linear_loss_reaches_its_corner_quickly():
    x, costs = torch.zeros(100, dtype=torch.float64, requires_grad=True), torch.logspace(-3, 3, 100).double()
    assert run(LQNSSO([x], bounds=(-5, 5), max_iter=200), lambda: costs @ x) < 60 and (x == -5).all()


def test_bounds_out_of_reach_leave_the_path_as_it_is():
    free, bounded = Bumpy(), Bumpy()
    run(LQNSSO([free.x]), free)
    run(LQNSSO([bounded.x], bounds=(-100, 100)), bounded)
    assert torch.equal(free.x, bounded.x)


def test_an_infinite_gradient_may_press_against_a_bound():
    x = torch.tensor([0.5, 3.0], dtype=torch.float64, requires_grad=True)
    optimizer = LQNSSO([x], bounds=(0, None))
    run(optimizer, lambda: x[0].sqrt() + (x[1] - 1) ** 2, 2)
    assert x.tolist() == pytest.approx([0, 1]) and optimizer.report.converged


def test_a_nan_gradient_at_a_bound_is_not_hidden():
    x = torch.zeros(2, requires_grad=True)
    with pytest.raises(ValueError, match="gradient is not finite"):
        run(LQNSSO([x], bounds=(-1, 0)), lambda: (x * x).sqrt().sum())


def test_groups_broadcasting_and_maximize():
    a, b, c, frozen = (torch.zeros(2, 3, requires_grad=i < 3) for i in range(4))
    groups = [
        {"params": [a], "bounds": (np.array([-1, 4, 0]), torch.tensor([[4.0], [9.0]])), "lr": 0.01},
        {"params": [b, frozen]},
        {"params": [c], "bounds": None},
    ]
    run(
        LQNSSO(groups, bounds=(0.1, 0.1), maximize=True),
        lambda: -sum((p - 5).square().sum() for p in (a, b, c)),
        3,
    )
    torch.testing.assert_close(a, torch.tensor([[4.0] * 3, [5.0] * 3]))
    torch.testing.assert_close(c, torch.full_like(c, 5))
    assert (b == 0.1).all() and not frozen.any()


def test_a_first_groups_bounds_are_its_own():
    a, b = (torch.zeros(1, requires_grad=True) for _ in range(2))
    run(
        LQNSSO([{"params": [a], "bounds": (0, 1)}, {"params": [b]}]),
        lambda: ((a - 3) ** 2 + (b - 3) ** 2).sum(),
    )
    assert [a.item(), b.item()] == pytest.approx([1, 3])


def test_bounds_may_change_between_steps():
    x, high = torch.zeros(3, requires_grad=True), torch.ones(3)
    optimizer = LQNSSO([x])
    group = optimizer.param_groups[0]

    def end():
        run(optimizer, lambda: (x - 5).square().sum())
        return pytest.approx(x.tolist())

    assert end() == [5, 5, 5]
    group["bounds"] = (None, high)
    assert end() == [1, 1, 1]
    high.data[1] = 2
    assert end() == [1, 2, 1]
    group["bounds"] = (3, 2)
    with pytest.raises(ValueError, match="above the high"):
        end()
    assert x.tolist() == [1, 2, 1]
    group["bounds"] = None
    assert end() == [5, 5, 5]


def test_the_last_steps_start_is_not_revisited_outside_tighter_bounds():
    x = torch.tensor([9.0, 8.0], requires_grad=True)
    optimizer = LQNSSO([x], bounds=(0, 10))
    run(optimizer, lambda: (x - 1).square().sum())
    optimizer.param_groups[0]["bounds"] = (0, 5)
    optimizer.load_state_dict(optimizer.state_dict())
    run(optimizer, watched(lambda: (x - 2).square().sum(), [x], 0, 5))
    assert optimizer.report.objective_changed and x.tolist() == pytest.approx([2, 2])


def test_free_parameters_keep_their_metric():
    def final_loss(**options):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(3, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 1))
        x, factor = torch.randn(100, 3), torch.zeros((), requires_grad=True)
        groups = [{"params": model.parameters()}, {"params": [factor], "bounds": (0, None)}]
        optimizer = LQNSSO(groups, max_iter=150, **options)
        run(optimizer, lambda: (model(x)[:, 0] - x.sum(1).sin()).square().mean() * (1 + factor))
        assert factor == 0
        return optimizer.report.loss

    assert final_loss() < final_loss(metric=False) / 4
    with pytest.warns(UserWarning, match="metric=True has no effect"):
        run(LQNSSO((model := Regression()).parameters(), bounds=(0, 1), metric=True), model)


@pytest.mark.parametrize("name", BOUNDED)
def test_minibatches_are_fitted_and_no_step_raises_its_loss(name):
    model = Regression()
    optimizer = BOUNDED[name](model.parameters(), minibatch=True)
    run(optimizer, model)
    best = copy.deepcopy(model)
    for step in range(200):
        before = optimizer.step(closure_of(optimizer, lambda step=step: model(slice(step % 4, None, 4))))
        assert optimizer.report.loss <= before
    start = best().item()
    run(BOUNDED[name](best.parameters()), best, 5)
    assert model() - best() < 0.2 * (start - best())


def test_a_backward_before_the_step():
    problem = Quadratic()
    optimizer, twin = LQNSSO([problem.x], bounds=(-0.3, 0.3), max_iter=1), Quadratic()
    problem.x.data.clamp_(-0.25, 0.25)
    for _ in range(40):
        optimizer.zero_grad()
        loss = watched(problem, [problem.x], -0.3, 0.3)()
        loss.backward()
        optimizer.step(lambda loss=loss: loss)
    run(LQNSSO([twin.x], bounds=(-0.3, 0.3)), twin, 2)
    torch.testing.assert_close(problem.x, twin.x, atol=1e-6, rtol=0)


def test_a_wrapper_does_not_jump_outside():
    x = torch.zeros(2, 2, dtype=torch.float64, requires_grad=True)
    optimizer = ProjectiveGD(
        LQNSSO([x], 1e-3, 1, line_search_fn="armijo", bounds=(None, 0.1)), 2, 3, max_jump=50
    )
    for _ in range(30):
        run(optimizer, lambda: (x - 1).square().sum())
        assert x.max() <= 0.1
    assert optimizer.report.total_jumps and x.min() == 0.1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(3))
def test_a_long_run_along_bounds_keeps_a_sound_model(dtype, seed):
    """Along this chain one entry after another reaches its bound, and stays there."""
    torch.manual_seed(seed)
    x = (0.1 * torch.randn(50) - 1.2).to(dtype).requires_grad_()
    optimizer = LQNSSO([x], bounds=(-1.5, torch.tensor([0.9, 2.0]).repeat(25)))

    def loss():
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    while optimizer.report is None or optimizer.report.reason == "max_iter":
        run(optimizer, loss)
        values = np.linalg.eigvalsh(optimizer._driver.rule.space.model.matrix())
        assert (values > 1e-10 * values.max(initial=0)).all() and optimizer.report.total_evaluations < 500
    assert optimizer.report.converged and x[:46:2].min() > 0.89


def test_stiffening_adds_to_the_models_hessian():
    rng, model = np.random.default_rng(0), InverseHessian(0.5)
    model.grow(6)
    for step in rng.normal(size=(3, 6)):
        model.update(step, np.arange(1, 7) * step)
    root, before = rng.normal(size=(6, 2)), np.linalg.inv(model.matrix())
    model.stiffen(root @ root.T)
    np.testing.assert_allclose(np.linalg.inv(model.matrix()), before + root @ root.T, atol=1e-12)
    assert np.linalg.eigvalsh(model.parts).min() > -1e-12


def test_a_model_that_is_no_longer_definite_is_dropped():
    problem = Bumpy(30)
    optimizer = LQNSSO([problem.x], bounds=(-0.08, 0.1), max_iter=3)
    run(optimizer, problem)
    optimizer._driver.rule.space.model.parts[:] *= -1
    run(optimizer, problem)
    assert np.linalg.eigvalsh(optimizer._driver.rule.space.model.matrix()).min() > 0


def test_a_large_problem_resumes_with_its_short_history():
    x, target = torch.zeros(200, 200, requires_grad=True), torch.randn(200, 200)
    optimizer = LQNSSO([x], bounds=(0, 1))

    def loss(x):
        return (x - target).square().sum() + 100 * x.diff().square().sum()

    run(optimizer, lambda: loss(x), 2)
    y, twin = copy.deepcopy((x, optimizer))
    run(optimizer, lambda: loss(x))
    run(twin, lambda: loss(y))
    assert torch.equal(x, y) and len(optimizer._driver.rule.space.basis) < 22


def test_a_checkpoint_brings_its_bounds_and_never_lifts_any():
    problem, high = Quadratic(), torch.linspace(0, 0.2, 8)
    bounded, free = LQNSSO([problem.x], bounds=(-0.1, high), max_iter=2), LQNSSO([problem.x], max_iter=2)
    run(free, problem)
    run(bounded, problem)
    saved = [optimizer.state_dict() for optimizer in (bounded, free)]
    for optimizer, checkpoint in zip((free, bounded), saved):
        optimizer.load_state_dict(checkpoint)
        run(optimizer, watched(problem, [problem.x], -0.1, high), 3)
        assert optimizer.param_groups[0]["bounds"][0] == -0.1


@pytest.mark.parametrize(
    "bounds, options, error, message",
    [
        ((1, 0), {}, ValueError, "above the high one: (1.0, 0.0)"),
        ((0, torch.tensor([1, -1, 1])), {}, ValueError, "(0.0, -1.0) at index (1,)"),
        ((math.nan, 1), {}, ValueError, "low bound holds NaN"),
        ((0, torch.tensor([1, math.nan, 1])), {}, ValueError, "high bound holds NaN"),
        (
            (torch.zeros(2), None),
            {},
            ValueError,
            "shape (2,), which does not broadcast to a parameter of shape (3,)",
        ),
        ((None, torch.zeros(1, 3)), {}, ValueError, "does not broadcast"),
        ((math.inf, None), {}, ValueError, "No finite"),
        ((1 + 1e-10, 1 + 2e-10), {}, ValueError, "No finite torch.float32 value"),
        ([(0, 1), (2, 3)], {}, TypeError, "SciPy, they are 0 to 1 and 2 to 3"),
        (torch.arange(4).view(2, 2), {}, TypeError, "BoTorch, they are 0 to 2 and 1 to 3"),
        ([0, 1, 2], {}, TypeError, "got a list of length 3"),
        ([], {}, TypeError, "got a list of length 0"),
        (torch.zeros(3, 3), {}, TypeError, "in the shape (3, 3)"),
        ([(0, 1)] * 4, {}, ValueError, "each of the group's 3 entries"),
        (([0, [0, 0], 0], 1), {}, TypeError, "uneven lengths"),
        ((["a", 0, 0], 1), {}, TypeError, "real numbers"),
        (0.0, {}, TypeError, "must be a pair"),
        (("0", 1j), {}, TypeError, "got str"),
        ((0, 1), {"dtype": torch.complex64}, TypeError, "real floating-point parameters"),
        ((0, 1), {"variant": "published"}, ValueError, "takes no bounds"),
    ],
)
def test_bad_bounds_are_refused_before_anything_changes(bounds, options, error, message):
    x = torch.full((3,), 7, dtype=options.get("dtype", torch.float32), requires_grad=True)
    variant, model = options.get("variant", "adaptive"), Regression()
    with pytest.raises(error, match=re.escape(message)):
        LQNSSO([x], bounds=bounds, variant=variant)
    optimizer, start = LQNSSO(model.parameters(), variant=variant), flat(model.parameters())
    with pytest.raises(error, match=re.escape(message)):
        optimizer.add_param_group({"params": [x], "bounds": bounds})
    run(optimizer, model)
    assert (
        (x == 7).all()
        and len(optimizer.param_groups) == 1
        and not torch.equal(start, flat(model.parameters()))
    )


def test_other_optimizers_say_that_they_ignore_bounds():
    with pytest.warns(UserWarning, match="ignores"):
        ConjugateGradient([{"params": [torch.zeros(1, requires_grad=True)], "bounds": (0, 1)}])
