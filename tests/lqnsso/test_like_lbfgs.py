"""What scripts and libraries written for torch.optim.LBFGS do."""

import contextlib
import copy
import inspect
import math
from decimal import Decimal
from functools import partial
from operator import attrgetter

import numpy as np
import pytest
import torch
from helpers import DESCENT, EVERY, Bumpy, Quadratic, Regression, closure_of, flat, rosenbrock, run
from scipy.optimize import lsq_linear

from torch_sso import LQNSSO


def test_libraries_take_it_for_an_lbfgs():
    optimizer = LQNSSO([torch.zeros(1)])
    torch.optim.lr_scheduler.StepLR(optimizer, 1)
    assert isinstance(optimizer, torch.optim.LBFGS)
    assert inspect.signature(LQNSSO.step) == inspect.signature(torch.optim.LBFGS.step)
    assert (
        inspect.signature(LQNSSO([torch.zeros(1)]).step).parameters["closure"].default
        is inspect.Parameter.empty
    )


def test_the_counts_run_during_the_step_and_a_converged_step_adds_one():
    problem, seen = Quadratic(), []
    optimizer = LQNSSO([problem.x], max_iter=100)
    run(optimizer, lambda: seen.append(tuple(optimizer.state[problem.x].values())) or problem())
    assert seen[:3] == [(0, 0), (1, 1), seen[2]] and [calls for _, calls in seen] == list(range(len(seen)))
    run(optimizer, problem, 2)
    counts, report = dict(optimizer.state[problem.x]), optimizer.report
    run(optimizer, problem)
    assert optimizer.state[problem.x] == {name: count + 1 for name, count in counts.items()}
    assert optimizer.report.total_iterations == report.total_iterations < counts["n_iter"]
    optimizer.load_state_dict(optimizer.state_dict())
    assert optimizer.state[problem.x]["n_iter"] == counts["n_iter"] + 1


@pytest.mark.parametrize("in_group", [False, True])
def test_maximize_follows_the_path_of_the_negated_loss(in_group):
    up, down = Regression(width=30), Regression(width=30)
    options = {"maximize": True, "max_iter": 12.0}
    optimizer = (
        LQNSSO([{"params": up.parameters(), **options}]) if in_group else LQNSSO(up.parameters(), **options)
    )
    run(optimizer, lambda: -up(), 2)
    run(LQNSSO(down.parameters(), max_iter=12), down, 2)
    assert (
        torch.equal(flat(up.parameters()), flat(down.parameters())) and optimizer.report.loss == -up().item()
    )


@pytest.mark.parametrize("tolerance", [-1, -math.inf])
def test_negative_tolerances_are_never_met(tolerance):
    problem = Quadratic()
    optimizer = LQNSSO([problem.x], max_iter=100, tolerance_grad=tolerance, tolerance_change=tolerance)
    run(optimizer, lambda: 1 + problem())
    assert problem.error() < 1e-14 and optimizer.report.reason in ("precision", "tolerance_grad")


class Floatable:
    def __init__(self, value):
        self.value = value

    def __float__(self):
        return self.value


@pytest.mark.parametrize("kind", [np.float32, np.array, lambda v: np.array([v]), Decimal, Floatable])
def test_the_loss_may_be_whatever_float_takes(kind):
    problem = Quadratic()
    optimizer = LQNSSO([problem.x])
    closure = closure_of(optimizer, problem)
    optimizer.step(lambda: kind(closure().item()))
    assert problem.error() < 1e-5


WRITERS = {
    "copy": lambda x, kept, g: x.grad.copy_(g),
    "add": lambda x, kept, g: x.grad.zero_().add_(g),
    "data": lambda x, kept, g: x.grad.data.copy_(g),
    "numpy": lambda x, kept, g: np.copyto(x.grad.numpy(), g.numpy()),
    "a kept reference": lambda x, kept, g: kept.copy_(g),
    "a kept reference, assigned": lambda x, kept, g: setattr(x, "grad", kept.copy_(g)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("how", WRITERS)
def test_gradients_written_in_place(how):
    problem, twin = Quadratic(), Quadratic()
    x, unused = problem.x, torch.ones(2, dtype=torch.float64, requires_grad=True)
    x.grad, unused.grad = torch.ones_like(x), torch.ones_like(unused)
    kept, optimizer = x.grad, LQNSSO([x, unused], max_iter=4)

    def closure():
        WRITERS[how](x, kept, problem.gradient(x.detach()))
        return problem()

    for _ in range(2):
        optimizer.step(closure)
    run(LQNSSO([twin.x], max_iter=4), twin, 2)
    torch.testing.assert_close(x, twin.x)
    assert unused.tolist() == [1, 1]


def test_a_tensor_assigned_as_the_gradient_is_never_overwritten():
    x, slope = torch.ones(3), torch.ones(3)

    def closure():
        x.grad = slope
        return x.sum()

    LQNSSO([x], max_iter=2).step(closure)
    assert slope.tolist() == [1, 1, 1] and x.max() < 0


def backward_first(optimizer, loss_of, steps):
    for _ in range(steps):
        optimizer.zero_grad(set_to_none=False)
        loss = loss_of()
        loss.backward()
        optimizer.step(lambda loss=loss: loss)


@pytest.mark.parametrize(
    "loss_at", [rosenbrock, lambda x: (x - 0.01 * x.log()).sum(), lambda x: (20 * x).cosh().sum()]
)
def test_backward_before_the_step_converges_and_resumes(loss_at):
    x, best = (torch.tensor([0.2, 0.9], dtype=torch.float64, requires_grad=True) for _ in range(2))
    optimizer = LQNSSO([x], max_iter=1)
    backward_first(optimizer, lambda: loss_at(x), 3)
    twin, other = copy.deepcopy((x, optimizer))
    backward_first(optimizer, lambda: loss_at(x), 150)
    backward_first(other, lambda: loss_at(twin), 150)
    run(LQNSSO([best]), lambda: loss_at(best), 10)
    assert torch.equal(x, twin) and (x - best).norm() < 1e-6


def test_backward_before_the_step_needs_one_iteration_and_a_fresh_gradient():
    problem = Quadratic()
    with pytest.raises(RuntimeError, match="max_iter=1"):
        backward_first(LQNSSO([problem.x], max_iter=5), problem, 1)
    optimizer = LQNSSO([problem.x], max_iter=1)
    backward_first(optimizer, problem, 1)
    with pytest.raises(RuntimeError, match="no gradient"):
        optimizer.step(problem)


@pytest.mark.parametrize("max_iter", [20, 3])
@pytest.mark.parametrize("seed", range(5))
def test_a_closure_that_clamps_finds_the_bounded_minimum(seed, max_iter):
    torch.manual_seed(seed)
    a, x = torch.randn(40, 20).double(), torch.full((20,), 0.5, dtype=torch.float64, requires_grad=True)
    b = a @ (2 * torch.rand(20).double() - 0.5)

    def loss_of():
        x.data.clamp_(0, 1)
        return (a @ x - b).square().sum()

    calls = run(LQNSSO([x], max_iter=max_iter), loss_of, 60 // max_iter)
    assert loss_of().item() == pytest.approx(
        2 * lsq_linear(a.numpy(), b.numpy(), (0, 1), "bvls").cost, rel=1e-6
    )
    assert calls < 200 + 4 * 60 // max_iter  # each step finds the bounds anew


def test_a_closure_that_normalises_still_descends():
    matrix, x = Quadratic().matrix, torch.randn(8, dtype=torch.float64, requires_grad=True)

    def loss_of():
        x.data /= x.data.norm()
        return x @ matrix @ x / (x @ x)

    assert run(LQNSSO([x]), loss_of, 3) < 150 and loss_of().item() == pytest.approx(1.0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(4))
def test_an_easy_problem_ends_soon_and_at_full_precision(seed, dtype):
    x = torch.randn(200, 20, generator=torch.Generator().manual_seed(seed), dtype=dtype)
    w = torch.zeros(20, dtype=dtype, requires_grad=True)
    optimizer = LQNSSO([w], max_iter=100)
    assert run(optimizer, lambda: torch.nn.functional.softplus(x @ w).mean() + 0.2 * (w - 1) @ (w - 1)) <= 25
    assert optimizer.report.converged and optimizer.report.gradient_norm < 20 * torch.finfo(dtype).eps


NUMERICAL = {
    "cholesky": lambda: torch.linalg.cholesky(-torch.eye(2)),
    "numpy": lambda: np.linalg.inv(np.zeros((2, 2))),
    "parameter": lambda: torch.distributions.Normal(0.0, -1.0),
    "support": lambda: torch.distributions.Exponential(1.0).log_prob(-torch.ones(1)),
    "probability": lambda: torch.nn.functional.binary_cross_entropy(torch.full((1,), 2.0), torch.ones(1)),
    "overflow": lambda: math.exp(1e4),
    "domain": lambda: math.log(-1),
}


@pytest.mark.parametrize("kind", NUMERICAL)
def test_a_numerical_error_at_a_trial_is_too_long_a_step(kind):
    x, raised = torch.zeros(1, dtype=torch.float64, requires_grad=True), []

    def loss_of():
        if x > 0.2:
            raised.append(x.item())
            NUMERICAL[kind]()
        return 1 + (x - 0.1).square().sum()

    run(LQNSSO([x]), loss_of)
    assert raised and x.item() == pytest.approx(0.1)


@pytest.mark.parametrize("search", ["strong_wolfe", None])
@pytest.mark.parametrize("wall", [0.5, 1.0, 1.5], ids=["on entry", "at once", "later"])
def test_it_surfaces_if_no_shorter_step_helps(wall, search):
    x = torch.ones(1, dtype=torch.float64, requires_grad=True)
    with pytest.raises(torch.linalg.LinAlgError):
        run(
            LQNSSO([x], line_search_fn=search),
            lambda: (x > wall and NUMERICAL["cholesky"]()) + (x - 2).square().sum(),
            10,
        )
    assert x.item() == pytest.approx(max(wall, 1))


@pytest.mark.parametrize(
    "error",
    [KeyboardInterrupt(), torch.OutOfMemoryError("nan"), KeyError("inf"), RuntimeError("shape mismatch")],
    ids=repr,
)
def test_other_errors_pass_at_once_and_the_next_step_is_shorter(error):
    x, trials = torch.zeros(1, requires_grad=True), []
    optimizer = LQNSSO([x])

    def loss_of():
        trials.append(x.item())
        if x > 0.5:
            raise error
        return 1 + (x - 0.2).square().sum()

    with pytest.raises(type(error)):
        run(optimizer, loss_of)
    assert trials == [0, 1] and x == 0
    run(optimizer, loss_of)
    assert x.item() == pytest.approx(0.2)


@pytest.mark.parametrize("name", ["adaptive", "cg"])
def test_the_callback_sees_each_iteration_and_stops_only_by_raising(name):
    problem, seen = Bumpy(), []

    def callback(report):
        assert torch.is_grad_enabled() and report.loss == problem().item() and report.reason == "running"
        seen.append((report.iterations, report.total_iterations))
        if report.iterations == 3:
            raise StopIteration
        return True  # as tqdm's update may

    optimizer = DESCENT[name]([problem.x], callback=callback)
    calls = run(optimizer, problem, 2)
    assert seen == [(1, 1), (2, 2), (3, 3), (1, 4), (2, 5), (3, 6)]
    assert optimizer.report.reason == "callback" and optimizer.report.total_evaluations == calls


def precision_flags():
    flags = [backend.matmul.fp32_precision for backend in (torch.backends.cuda, torch.backends.mkldnn)]
    with contextlib.suppress(RuntimeError):
        flags.append(torch.get_float32_matmul_precision())
    return flags


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
@pytest.mark.parametrize(
    "owner, name, on, off",
    [
        ("backends.cuda.matmul", "allow_tf32", True, False),
        ("backends.cuda.matmul", "fp32_precision", "tf32", "none"),
        ("backends.mkldnn.matmul", "fp32_precision", "bf16", "none"),
        ("backends", "fp32_precision", "tf32", "none"),
    ],
    ids=range(4),
)
def test_a_step_leaves_the_precision_flags_as_it_found_them(owner, name, on, off):
    owner, seen = attrgetter(owner)(torch), []
    for steps in (0, 1):
        torch.set_float32_matmul_precision("highest")
        torch.backends.cuda.matmul.fp32_precision = torch.backends.mkldnn.matmul.fp32_precision = "none"
        setattr(owner, name, on)
        problem = Quadratic()
        run(LQNSSO([problem.x]), problem, steps)
        during = precision_flags()
        setattr(owner, name, off)
        seen.append((during, precision_flags()))
    assert seen[0] == seen[1]


@pytest.mark.filterwarnings("ignore:.*duplicate parameters")
@pytest.mark.parametrize("name", [name for name in EVERY if name != "bounded-metric"])  # which has groups
def test_a_parameter_that_is_listed_twice_counts_once_and_resumes(name):
    def end(listed, resumes):
        model = Regression(torch.float64)
        optimizer = EVERY[name](listed(list(model.parameters())))
        run(optimizer, model, 8)
        if resumes:
            saved, optimizer = optimizer.state_dict(), EVERY[name](listed(list(model.parameters())))
            optimizer.load_state_dict(saved)
        run(optimizer, model, 4)
        return flat(model.parameters())

    twice = end(lambda params: params + params[:1], False)
    assert torch.equal(twice, end(lambda params: params + params[:1], True))
    assert "wrapped" in name or torch.equal(twice, end(list, False))  # Adam steps such a parameter twice


def test_torchs_private_helpers_work_on_all_groups():
    x, z = torch.ones(2, requires_grad=True), torch.ones(1, dtype=torch.complex64, requires_grad=True)
    optimizer = LQNSSO([x])
    assert optimizer._params is optimizer.param_groups[0]["params"] and optimizer._numel() == 2
    optimizer.add_param_group({"params": [z]})
    (x @ x + z.imag.sum()).backward()
    assert optimizer._gather_flat_grad().tolist() == [2, 2, 0, 1] and optimizer._numel() == 4
    with torch.no_grad():
        before = optimizer._clone_param()
        optimizer._add_grad(0.5, optimizer._gather_flat_grad())
        assert (x.tolist(), z.item()) == ([2, 2], 1 + 0.5j)
        optimizer._set_param(before)
    assert x.tolist() == [1, 1]


def test_params_may_be_assigned_and_says_so_if_that_was_meant_to_change_the_fit(recwarn):
    class Own(LQNSSO):
        def __init__(self, params):
            self._params = params
            super().__init__(params)

    x, y = (torch.ones(2, requires_grad=True) for _ in range(2))
    optimizer = Own([x])
    optimizer._params, optimizer._numel_cache = [x], None
    assert not recwarn
    with pytest.warns(UserWarning, match="Edit param_groups"):
        optimizer._params = [y]
    run(optimizer, lambda: x @ x + y @ y)
    assert optimizer._params[0] is y and y.tolist() == [1, 1] and x.abs().max() < 1e-3


@pytest.mark.parametrize("sign", [1, -1])
def test_prev_loss_is_the_last_steps_and_other_entries_are_missed_by_name(sign):
    problem = Bumpy()
    optimizer, resumed = LQNSSO([problem.x], max_iter=3, maximize=sign < 0), LQNSSO([problem.x])
    run(optimizer, lambda: sign * problem())
    resumed.load_state_dict(saved := optimizer.state_dict())
    twin = copy.deepcopy(optimizer)
    for state in (saved["state"][0], *(each.state[each._params[0]] for each in (optimizer, resumed, twin))):
        assert (
            "prev_loss" in state and state["prev_loss"] == state.get("prev_loss") == sign * problem().item()
        )
    with pytest.raises(KeyError, match="old_dirs is not in the state"):
        optimizer.state[problem.x]["old_dirs"]


@pytest.mark.filterwarnings("ignore:LQNSSO takes the changing loss")
@pytest.mark.parametrize("minibatch", [True, None])
def test_on_minibatches_prev_loss_is_the_last_batchs(minibatch):
    model = Regression()
    optimizer, resumed = LQNSSO(model.parameters(), minibatch=minibatch), LQNSSO(model.parameters())
    for step in range(20):
        loss = optimizer.step(closure_of(optimizer, partial(model, slice(step % 4, None, 4))))
    resumed.load_state_dict(optimizer.state_dict())
    for each in (optimizer, resumed, copy.deepcopy(optimizer)):
        assert each.state[each._params[0]]["prev_loss"] == loss.item()


@pytest.mark.parametrize("offset", [0.0, 1e3])
def test_the_relative_tolerance_stops_at_the_first_iteration_that_meets_scipys_test(offset):
    problem, losses = Bumpy(30), []
    optimizer = LQNSSO(
        [problem.x], max_iter=99, tolerance_relative=1e-6, callback=lambda r: losses.append(r.loss)
    )
    run(optimizer, lambda: 1e-2 * problem() + offset)
    is_met = [a - b <= 1e-6 * max(abs(a), abs(b), 1) for a, b in zip(losses, losses[1:])]
    assert optimizer.report.reason == "tolerance_change" and is_met.index(True) == len(is_met) - 1


@pytest.mark.parametrize("lr, is_whole", [(0.5, True), (50.0, False)])
def test_without_a_search_the_step_is_lr_unless_that_goes_uphill(lr, is_whole):
    x, trials = torch.ones(1, dtype=torch.float64, requires_grad=True), []
    run(LQNSSO([x], lr, max_iter=1, line_search_fn=None), lambda: trials.append(x.item()) or x @ x)
    assert (x.item() == trials[1]) == is_whole and abs(x.item()) < 1
