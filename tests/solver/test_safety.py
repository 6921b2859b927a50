"""Every closure-based optimizer on a grid of problems, and under faults."""

import math

import pytest
import torch
from helpers import DESCENT, FIXED_STEP, SEARCHING, Quadratic, Regression, flat, rosenbrock, run
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_sso import LQNSSO, ProjectiveGD
from torch_sso._vector import allocation

PROBLEMS = {
    "quadratic": lambda x: Quadratic(4)(x),
    "log-cosh": lambda x: (torch.arange(1, 5) * (x - 1).cosh().log()).sum(),
    "barrier": lambda x: (x - x.log()).sum() - 4,
}


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("name", [*SEARCHING, *FIXED_STEP])
def test_every_optimizer_solves_every_problem(name, problem):
    x = torch.tensor([0.3, 2.0, 0.5, 3.0], dtype=torch.float64, requires_grad=True)
    run(DESCENT[name]([x], max_iter=400), lambda: PROBLEMS[problem](x))
    assert PROBLEMS[problem](x) < (1e-12 if name in SEARCHING else 2e-2)


@pytest.mark.parametrize("name", [name for name in SEARCHING if not name.startswith(("gd", "projected"))])
def test_rosenbrock(name):
    x = torch.tensor([-1.2, 1.0], dtype=torch.float64, requires_grad=True)
    run(DESCENT[name]([x], max_iter=1500), lambda: rosenbrock(x))
    assert rosenbrock(x) < 1e-4


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "variant, power", [*(("adaptive", p) for p in (-20, -8, 8, 20)), ("published", -8), ("published", 8)]
)
def test_the_scale_of_the_loss_does_not_matter(power, variant, dtype):
    problem = Quadratic(12, 100.0, dtype)
    optimizer = LQNSSO([problem.x], variant=variant, history_size=20)
    run(optimizer, lambda: 10.0**power * problem(), 8)
    assert problem.error() < 300 * torch.finfo(dtype).eps and optimizer.report.converged


def test_slopes_carry_on_below_the_float32_floor():
    problem = Quadratic(20, 100.0, torch.float32)
    run(LQNSSO([problem.x]), lambda: problem() + 1e4, 5)
    assert problem.error() < 1e-4


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "shape", [torch.square, torch.abs, torch.exp, torch.neg, lambda x: -x * x], ids=range(5)
)
def test_losses_that_run_to_the_ends_of_the_dtype(shape, dtype):
    x = torch.randn(12, dtype=dtype, requires_grad=True)
    weights = torch.arange(1, 13, dtype=dtype)
    start = (weights @ shape(x)).item()
    run(LQNSSO([x], history_size=5), lambda: weights @ shape(x), 50)
    assert x.isfinite().all() and -math.inf < weights @ shape(x) < start


def test_a_steep_start_is_not_mistaken_for_convergence():
    x = torch.full((3,), 40.0, requires_grad=True)
    run(LQNSSO([x], max_iter=300), lambda: (x.exp() - x).sum())
    assert x.abs().max() < 1e-4


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_minimum_at_zero_counts_as_converged(dtype):
    x = torch.randn(12, dtype=dtype, requires_grad=True)
    optimizer = LQNSSO([x])
    run(optimizer, lambda: (torch.arange(1, 13) * x * x).sum(), 20)
    assert optimizer.report.converged and optimizer.report.evaluations == 1 and x.abs().max() < 1e-15


def test_a_converged_step_costs_one_call():
    problem = Quadratic(dtype=torch.float32)
    optimizer = LQNSSO([problem.x])
    run(optimizer, lambda: problem() + problem.x.sin().sum(), 6)
    assert run(optimizer, lambda: problem() + problem.x.sin().sum()) == 1
    assert optimizer.report.converged and "Converged" in optimizer.report.advice


@pytest.mark.parametrize("option", ["tolerance_grad", "tolerance_change"])
def test_given_tolerances_are_absolute(option):
    problem = Quadratic(30, 100.0)
    optimizer = LQNSSO([problem.x], max_iter=200, **{option: 1e-3})
    run(optimizer, problem)
    assert optimizer.report.reason == option and 1e-12 < problem().item() < 1e-2


def test_a_wrong_gradient_stops_with_a_reason_and_moves_nothing():
    problem = Quadratic()
    optimizer, start = LQNSSO([problem.x]), problem().item()
    run(optimizer, lambda: 2 * problem().detach() - problem())
    assert optimizer.report.reason == "line_search_failed" and problem().item() <= start * (1 + 1e-14)


def test_nan_everywhere_else_stops_with_a_reason_and_recovers():
    problem, calls = Quadratic(), []
    optimizer, start = LQNSSO([problem.x]), problem.error()
    run(optimizer, lambda: problem() * (math.nan if calls else calls.append(1) or 1))
    assert optimizer.report.reason == "non_finite" and problem.error() == start
    run(optimizer, problem, 2)
    assert problem.error() < 1e-8


@given(st.sampled_from(sorted(DESCENT)), st.integers(1, 12))
def test_max_eval_is_never_exceeded(name, budget):
    model = Regression()
    optimizer = DESCENT[name](model.parameters(), max_eval=budget)
    for _ in range(4):
        assert run(optimizer, model) == optimizer.report.evaluations <= budget


def test_a_tight_budget_still_makes_progress():
    x = torch.full((2,), 1e-4, requires_grad=True)
    run(LQNSSO([x], max_eval=2), lambda: 1 + 1e8 * x.square().sum(), 15)
    assert x.abs().max() < 1e-6


@pytest.mark.parametrize("name", SEARCHING)
def test_a_long_run_of_exceptions_does_not_leave_the_steps_too_short_to_move(name):
    model = Regression()
    optimizer, start = SEARCHING[name](model.parameters(), max_iter=3), model().item()
    for _ in range(35):
        with pytest.raises(KeyboardInterrupt):
            optimizer.step(faulty(model, {1: KeyboardInterrupt}))
    run(optimizer, model, 3)
    assert model() < 0.9 * start


def faulty(model, faults):
    calls = iter(range(10**6))

    def closure():
        assert flat(model.parameters()).isfinite().all()
        fault = faults.get(next(calls))
        if isinstance(fault, type):
            raise fault
        loss = model()
        loss.backward()
        if fault == "gradient":
            model.net[0].bias.grad[0] = math.nan
        return loss + fault if isinstance(fault, float) else loss

    return closure


@settings(max_examples=150)
@given(
    st.sampled_from(sorted(SEARCHING)),
    st.dictionaries(
        st.integers(0, 25),
        st.sampled_from([math.nan, math.inf, -math.inf, "gradient", KeyboardInterrupt, MemoryError]),
        max_size=8,
    ),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_faults_at_any_call_never_make_things_worse(name, faults, dtype):
    model = Regression(dtype)
    optimizer, closure = DESCENT[name](model.parameters(), max_iter=4), faulty(model, faults)
    losses = [model().item()]
    for _ in range(6):
        try:
            optimizer.step(closure)
        except (KeyboardInterrupt, MemoryError):
            pass
        except ValueError as error:
            assert "not finite at the start" in str(error)
        losses.append(model().item())
        assert losses[-1] <= losses[-2] * (1 + 1e-6)
    run(optimizer, model)
    assert model().item() < losses[-1]


@pytest.mark.parametrize("call", range(1, 7))
def test_an_exception_leaves_the_last_accepted_point(call):
    model, twin = Regression(), Regression()
    optimizer = LQNSSO(model.parameters())
    with pytest.raises(KeyboardInterrupt):
        optimizer.step(faulty(model, {call: KeyboardInterrupt}))
    assert optimizer.report.reason == "interrupted"
    if optimizer.report.iterations:
        run(LQNSSO(twin.parameters(), max_iter=optimizer.report.iterations), twin)
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))


def test_an_interrupt_inside_a_compression_leaves_a_usable_optimizer(monkeypatch):
    problem = Quadratic(20)
    optimizer = LQNSSO([problem.x], history_size=4)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("torch_sso.lqnsso._subspace.basis.Basis.rotate", interrupt)
        run(optimizer, problem)
    run(optimizer, problem, 4)
    assert problem.error() < 1e-8


@pytest.mark.parametrize("name", FIXED_STEP)
def test_a_rate_that_diverges_leaves_finite_parameters(name):
    problem = Quadratic(dtype=torch.float32)
    run(FIXED_STEP[name]([problem.x], lr=1e4), problem, 5)
    assert problem.x.isfinite().all() and problem().isfinite()


@pytest.mark.parametrize(
    "make, argument",
    [(LQNSSO, "minibatch=True"), (lambda p: ProjectiveGD(torch.optim.SGD(p)), "subspace_dim")],
)
def test_a_history_that_does_not_fit_names_the_argument(monkeypatch, make, argument):
    problem = Quadratic()
    optimizer, start = make([problem.x]), problem.error()
    with monkeypatch.context() as patch, pytest.raises(torch.OutOfMemoryError, match=argument):
        patch.setattr(allocation, "_WORTH_CHECKING", 0)
        patch.setattr(allocation, "_host_bytes_available", lambda: 0)
        run(optimizer, problem)
    assert problem.error() == start
    run(optimizer, problem)
    assert problem.error() < start


def test_an_impossible_allocation_names_the_argument():
    with pytest.raises(torch.OutOfMemoryError, match="history_size"):
        allocation.allocate((2**20, 2**30), torch.float32, torch.device("cpu"), "history_size")
