import inspect

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from dense_references import DenseAdaptive, published_direction
from helpers import Quadratic, Regression, closure_of, conjugate_gradient_path, flat, rosenbrock, run
from sklearn.datasets import load_digits
from torch import nn
from torch.overrides import TorchFunctionMode

from torch_sso import LQNSSO
from torch_sso.line_search import Brent, StrongWolfe
from torch_sso.lqnsso._subspace.basis import Basis


def follow(optimizer, model_or_x, loss_of, steps):
    """The position, loss and gradient before each of `steps` iterations, and after the last."""
    closure, path = closure_of(optimizer, loss_of), []
    for _ in range(steps + 1):
        loss = closure().item()
        path.append((flat(model_or_x), loss, flat(param.grad for param in model_or_x)))
        optimizer.step(closure)
    return path


def assert_parallel(a, b, tolerance=1e-6):
    torch.testing.assert_close(a / a.norm(), b / b.norm(), atol=tolerance, rtol=0)


def rows_of(basis):
    return torch.stack([basis.combine(unit).double().clone() for unit in np.eye(len(basis))])


def test_arguments_are_those_of_lbfgs():
    theirs = list(inspect.signature(torch.optim.LBFGS).parameters)[:8]
    assert list(inspect.signature(LQNSSO).parameters)[:8] == theirs


def test_step_returns_the_first_loss_and_keeps_the_counts_of_lbfgs():
    problem = Quadratic()
    optimizer, before = LQNSSO([problem.x], 1, 5, 100, 1e-7, 1e-9, 10, None), problem().item()
    closure = closure_of(optimizer, problem)
    assert optimizer.step(closure).item() == before > problem().item() == optimizer.report.loss
    assert optimizer.state[problem.x] == {"n_iter": 5, "func_evals": closure.calls}
    assert optimizer.state_dict()["state"][0]["n_iter"] == 5


@pytest.mark.parametrize("history_size", [100, 8, 4])
@pytest.mark.parametrize("flattens", [False, True])
def test_adaptive_matches_the_dense_reference(flattens, history_size):
    model, steps = Regression(torch.float64), []
    params = list(model.parameters())
    if flattens:  # a separable classification, whose curvature keeps falling
        params, rows = (
            [torch.zeros(30, dtype=torch.float64, requires_grad=True)],
            torch.randn(20, 30).double(),
        )

        def model():
            return F.softplus(rows @ params[0]).mean()

    def search(line):
        trial = StrongWolfe()(line)
        steps.append((trial.step, line.first_step))
        return trial

    path = follow(
        LQNSSO(params, max_iter=1, history_size=history_size, line_search_fn=search, metric=False),
        params,
        model,
        20,
    )
    reference = DenseAdaptive(path[0][2], history_size)
    for (x, loss, gradient), (next_x, next_loss, next_gradient), (step, _) in zip(path, path[1:], steps):
        direction = reference.direction(gradient)
        if reference.last_move is not None:
            torch.testing.assert_close(next_x - x, step * direction, atol=1e-7, rtol=1e-5)
        reference.observe(next_x - x, step, gradient, next_gradient, loss - next_loss)


@pytest.mark.parametrize("history_size", [1, 2, 3, 5])
def test_published_matches_algorithm_4(history_size):
    model, lengths = Regression(torch.float64), []
    params = list(model.parameters())

    def search(line):
        lengths.append(Brent()(line))
        return lengths[-1]

    optimizer = LQNSSO(
        params, max_iter=1, history_size=history_size, line_search_fn=search, variant="published"
    )
    xs, _, gradients = zip(*follow(optimizer, params, model, 10))
    for t in range(1, 10):
        previous = (xs[t] - xs[t - 1]) / lengths[t - 1].step
        expected = published_direction(xs[: t + 1], gradients[: t + 1], previous, history_size)
        assert_parallel(xs[t + 1] - xs[t], expected)


@pytest.mark.parametrize("history_size", [1, 2, 3, 6, 100])
@pytest.mark.parametrize("variant", ["adaptive", "published"])
def test_exact_search_follows_conjugate_gradients_and_ends_in_n_steps(variant, history_size):
    problem = Quadratic(10, 30.0)
    optimizer = LQNSSO(
        [problem.x], max_iter=1, history_size=history_size, line_search_fn="brent", variant=variant
    )
    for expected in conjugate_gradient_path(problem, 10):
        run(optimizer, problem)
        torch.testing.assert_close(problem.x.detach(), expected, atol=1e-6, rtol=0)
    assert problem.error() < 1e-6


@pytest.mark.parametrize("dtype, tolerance", [(torch.float64, 1e-8), (torch.float32, 2e-3)])
@pytest.mark.parametrize("history_size", [1, 2, 3, 4, 5, 6, 7, 10, 25])
def test_invariants_hold_through_compression(history_size, dtype, tolerance):
    problem = Quadratic(60, 1000.0, dtype)
    optimizer = LQNSSO([problem.x], max_iter=1, history_size=history_size)
    for _ in range(35):
        run(optimizer, problem)
        rule = optimizer._driver.rule
        rows, inverse = rows_of(rule.space.basis), torch.from_numpy(rule.space.model.matrix())
        assert len(rows) <= max(history_size, 2) + 1
        assert (rows @ rows.T - torch.eye(len(rows))).abs().max() < tolerance
        assert torch.linalg.eigvalsh(inverse).min() > 0
        step = torch.from_numpy(rule.space.last_pair[0]) @ rows
        change = problem.matrix.double() @ step
        assert (inverse @ (rows @ change) @ rows - step).norm() < 30 * tolerance * step.norm()


@pytest.mark.parametrize("length", [5, 1500, 40_001])
def test_basis_stays_orthonormal_for_almost_parallel_vectors(length):
    basis, vector = Basis(torch.zeros(length), 31, length), torch.randn(length)
    for index in range(30):
        vector = vector + 10.0 ** -(index % 7) * torch.randn(length)
        coordinates = basis.extend(vector, vector.double().norm().item())
        assert (basis.combine(coordinates) - vector).norm() < 1e-3 * vector.norm()
    rows = rows_of(basis)
    assert len(rows) <= length and (rows @ rows.T - torch.eye(len(rows))).abs().max() < 2e-3


def test_history_grows_as_it_is_used():
    x, weights = torch.ones(100_000, requires_grad=True), torch.logspace(0, 3, 100_000)
    optimizer = LQNSSO([x], max_iter=3, history_size=10**6)
    run(optimizer, lambda: weights @ x.square())
    assert sum(map(len, optimizer._driver.rule.space.basis.rows._chunks)) <= 10


def test_needs_fewer_calls_than_lbfgs_on_a_network():
    losses = []
    for make in (LQNSSO, torch.optim.LBFGS):
        model = Regression(torch.float64, width=10)
        options = {"line_search_fn": "strong_wolfe", "tolerance_grad": 0, "tolerance_change": 0}
        run(make(model.parameters(), max_iter=999, max_eval=200, **options), model)
        losses.append(model().item())
    assert losses[0] < losses[1] / 2


class CountTransfers(TorchFunctionMode):
    """Counts reads of tensors in the parameters' dtype; the small host matrices are float64."""

    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        reads = ("item", "tolist", "cpu", "__bool__", "__float__", "__int__", "equal", "nonzero")
        if getattr(func, "__name__", "") in reads and args[0].dtype != torch.float64:
            self.count += 1
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("history_size", [3, 20, 100])
def test_at_most_four_host_synchronisations_per_iteration(history_size):
    x = torch.randn(300, requires_grad=True)
    optimizer, counts = LQNSSO([x], max_iter=250, history_size=history_size), []

    def loss_of():
        counts.append(mode.count)
        return rosenbrock(x)

    with CountTransfers() as mode:
        run(optimizer, loss_of)
    assert optimizer.report.iterations == 250
    assert np.diff(counts).min() >= 1 and np.diff(counts).max() <= 4
    assert mode.count <= 4 * optimizer.report.iterations


def test_a_given_max_iter_is_obeyed_on_minibatches():
    model = Regression()
    optimizer = LQNSSO(model.parameters(), max_iter=3)
    for rows in (slice(16), slice(16, 32)):
        run(optimizer, lambda rows=rows: model(rows))
        assert optimizer.report.iterations == 3


def test_parameters_changed_from_outside_are_adopted():
    problem = Quadratic(50, 100.0)
    optimizer = LQNSSO([problem.x])
    run(optimizer, problem)
    problem.x.data = problem.x.data + 3
    start = problem().item()
    assert optimizer.step(closure_of(optimizer, problem)).item() == start
    assert optimizer.report.iterations == 20 and problem().item() < 1e-2 * start


def test_calls_in_a_step_share_random_numbers():
    problem, draws = Quadratic(), []
    optimizer = LQNSSO([problem.x], max_iter=3)
    for _ in range(2):
        draws.append(set())
        run(optimizer, lambda: draws[-1].add(torch.rand(1).item()) or problem())
    assert len(draws[0]) == len(draws[1]) == 1 and draws[0] != draws[1]


@pytest.mark.parametrize("dropout", [0.0, 0.2])
def test_trains_in_an_ordinary_minibatch_loop(dropout):
    x, y = (torch.tensor(array) for array in load_digits(return_X_y=True))
    x = x.float() / 16
    model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Dropout(dropout), nn.Linear(32, 10))
    optimizer = LQNSSO(model.parameters())
    for _ in range(300):
        rows = torch.randint(len(x), (64,))
        run(optimizer, lambda rows=rows: F.cross_entropy(model(x[rows]), y[rows]))
    assert (model.eval()(x).argmax(1) == y).float().mean() > 0.95
    assert optimizer.report.total_evaluations < 750
