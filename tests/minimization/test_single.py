"""`minimize` on one problem."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from helpers import Bumpy, Quadratic, rosenbrock, run

from torch_sso import LQNSSO, minimize

SIZES = pytest.mark.parametrize("size", [6, 120], ids=["dense", "limited"])


@SIZES
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_converges_and_leaves_the_start_and_other_gradients_alone(size, dtype):
    problem, weight, calls = Quadratic(size, dtype=dtype), torch.ones((), requires_grad=True), []
    start = problem.x.detach().view(2, -1).clone().requires_grad_()
    result = minimize(lambda x, w: calls.append(x) or 1 + w * problem(x.flatten()), start, (weight,))
    assert torch.equal(start.flatten(), problem.x) and start.grad is None and weight.grad is None
    assert result.converged is True and result.evaluations == len(calls) - 1 > result.iterations > 0
    torch.testing.assert_close(result.x, problem.solution.view(2, -1), atol=1e-4, rtol=0)
    torch.testing.assert_close(
        result.gradient.flatten(), problem.gradient(result.x.flatten()), atol=1e-5, rtol=0
    )
    assert result.loss == 1 + problem(result.x.flatten()) and result.x.requires_grad  # as the weight does


@pytest.mark.parametrize("seed", range(3))
def test_the_dense_method_makes_the_optimizers_trials(seed):
    problem, ours, theirs = Bumpy(seed=seed), [], []
    minimize(lambda x: ours.append(x.detach()) or problem(x), problem.x)
    run(LQNSSO([problem.x]), lambda: theirs.append(problem.x.detach().clone()) or problem())
    torch.testing.assert_close(ours[:18], theirs[:18], atol=1e-7, rtol=0)


@SIZES
@pytest.mark.parametrize("seed", range(4))
def test_bounds_hold_in_every_call_and_the_minimum_is_scipys(seed, size):
    torch.manual_seed(seed)
    rows, targets, low = (
        torch.randn(2 * size, size).double(),
        torch.randn(2 * size).double(),
        -torch.rand(size).double() / 9,
    )

    def loss(x):
        assert (low <= x).all() and (x <= 0.05).all()
        return (rows @ x - targets).square().sum()

    result = minimize(loss, torch.ones(size).double(), bounds=(low, 0.05))
    expected = scipy.optimize.lsq_linear(rows, targets, (low, 0.05), "bvls").x
    assert result.converged and result.x.tolist() == pytest.approx(expected, abs=1e-7)


def test_a_far_bound_does_not_spoil_the_way_past_a_saddle():
    def wood(x):
        a, b, c, d = x
        valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
        return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)

    result = minimize(wood, np.array([-3.0, -1, -3, -1]), bounds=(-10, 10))
    assert result.loss < 1e-20 and result.evaluations < 150


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_badly_scaled_fit_is_handed_to_the_survey(dtype):
    t = torch.linspace(0, 3e3, 30, dtype=dtype)
    seen = 1e6 * (-1e-3 * t).exp()
    result = minimize(lambda p: 1e4 + F.mse_loss(p[0] * (-p[1] * t).exp(), seen), t.new_tensor([6e5, 2e-3]))
    assert result.converged and result.x.tolist() == pytest.approx([1e6, 1e-3], rel=1e-4)


@SIZES
def test_the_inverse_hessian_is_symmetric_positive_and_near_a_quadratics(size):
    problem = Quadratic(size, 3.0)
    result = pickle.loads(pickle.dumps(minimize(lambda x: 1 + problem(x), problem.x)))
    dense, vector = result.inverse_hessian.to_dense(), torch.randn(size).double()
    torch.testing.assert_close(dense @ vector, result.inverse_hessian @ vector)
    torch.testing.assert_close(dense, dense.T)
    values = torch.linalg.eigvals(dense @ problem.matrix).real
    assert values.min() > 0.2 and values.max() < 5
    with pytest.raises(ValueError, match="shape of x"):
        result.inverse_hessian @ torch.ones(size + 1)


@SIZES
@pytest.mark.parametrize(
    "option, value, reason",
    [
        ("max_eval", 1, "max_eval"),
        ("max_eval", 7, "max_eval"),
        ("tolerance_grad", 0.1, "tolerance_grad"),
        ("tolerance_change", 0.1, "tolerance_change"),
        ("tolerance_relative", 0.01, "tolerance_change"),
        ("callback", lambda result: next(iter(())), "callback"),
    ],
)
def test_each_limit_ends_it_at_a_point_with_that_loss(option, value, reason, size):
    problem = Bumpy(size)
    result = minimize(problem, problem.x, **{option: value})
    assert result.reason == reason and result.converged == reason.startswith("tolerance")
    assert result.loss == problem(result.x) <= problem() and (
        option != "max_eval" or result.evaluations == value
    )


@SIZES
def test_max_step_holds(size):
    problem, accepted, reaches = Bumpy(size), [], []

    def loss(x):
        reaches.extend((x - last).abs().max().item() for last in accepted[-1:])
        return problem(x)

    accepted.append(problem.x)
    minimize(loss, problem.x, max_step=0.05, max_eval=40, callback=lambda result: accepted.append(result.x))
    assert max(reaches) == pytest.approx(0.05)


@pytest.mark.parametrize("raises", [False, True])
def test_a_trial_outside_the_domain_is_too_long_a_step(raises):
    def loss(x):
        return 100 * x - (torch.linalg.cholesky(x.view(1, 1)).log().sum() * 2 if raises else x.log())

    assert minimize(loss, torch.tensor(0.5)).x.item() == pytest.approx(0.01, rel=1e-3)
    with pytest.raises(torch.linalg.LinAlgError if raises else ValueError, match="finite"):
        minimize(loss, torch.tensor(-1.0))


def test_an_unbounded_loss_and_a_kink_end_finite_and_unconverged():
    for loss in (lambda x: x.sum(), lambda x: 1 + (x - 0.3).abs().sum() + x[0] * x[1] / 7):
        result = minimize(loss, torch.ones(2), max_eval=400)
        assert result.x.isfinite().all() and not result.converged


@SIZES
def test_all_calls_get_the_same_random_numbers(size):
    result = minimize(lambda x: (x - torch.randn(size)).cosh().sum(), torch.zeros(size))
    torch.manual_seed(0)
    torch.testing.assert_close(result.x, torch.randn(size), atol=1e-3, rtol=0)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("start", [[0, 0], np.zeros(2), torch.zeros(2, dtype=torch.bfloat16)], ids=type)
def test_other_starts_in_any_mode(start, mode):
    with mode():
        assert minimize(lambda x, y: (x - y).square().sum(), start, 2).x.tolist() == pytest.approx([2, 2])


def test_complex_entries():
    result = minimize(lambda z: (z * z - 2j).abs().square().sum(), torch.tensor([1 + 0.5j]))
    assert result.x.item() == pytest.approx(1 + 1j, abs=1e-5) and result.gradient.is_complex()
    assert result.loss.dtype == torch.float32 and (result.inverse_hessian @ result.x).is_complex()


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(
    "loss, message",
    [
        (lambda x: x**2, r"shape \(3, 2\).*for each row"),
        (lambda x: x.sum().item(), "float, without a graph"),
        (lambda x: x.detach().sum(1), "without a graph"),
        (lambda x: torch.ones(3 if x.ndim == 2 else 1, requires_grad=True), "does not reach x|for each row"),
    ],
)
def test_a_bad_function_gets_an_error_that_names_the_cause(loss, message, batched):
    with pytest.raises(ValueError, match=message):
        minimize(loss, torch.ones(3, 2), batched=batched)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"x0": [torch.ones(2), torch.ones(3)]}, "use the optimizer"),
        ({"x0": torch.ones(0)}, "no entries"),
        ({"fun": torch.ones(())}, "without calling"),
        ({"max_eval": 0}, "max_eval must"),
        ({"bounds": (1, 0)}, "above the high"),
        ({"callback": 3}, "callback must"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(**{"fun": rosenbrock, "x0": torch.zeros(2), **arguments})


@pytest.mark.parametrize("batched, shown", [(False, " calls"), (True, "3/3")])
def test_the_bar_shows_only_when_asked_for(batched, shown, capsys):
    for progress in (False, True):
        minimize(
            lambda x: (x - 1).cosh().sum(-1),
            torch.rand(3, 2)[slice(None) if batched else 0],
            batched=batched,
            progress=progress,
        )
        assert (shown in capsys.readouterr().err) == progress
