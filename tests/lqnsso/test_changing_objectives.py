import warnings

import pytest
import torch
import torch.nn.functional as F
from helpers import Regression, flat, run
from sklearn.datasets import load_digits
from torch import nn

from torch_sso import LQNSSO


def iterations(optimizer, losses):
    return [run(optimizer, loss_of) and optimizer.report.iterations for loss_of in losses]


def digit_batches(model, size, count):
    x, y = (torch.tensor(array) for array in load_digits(return_X_y=True))
    for rows in torch.randint(len(x), (count, size)):
        yield lambda rows=rows: F.cross_entropy(model(x[rows].float() / 16), y[rows])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("steps", [4, 30])
@pytest.mark.parametrize("first, last", [(0, -3), (-4, 0)])
def test_a_regularisation_path_is_followed_to_its_end(first, last, steps):
    x = torch.randn(100, 15, dtype=torch.float64)
    y, w = x.sum(1) + torch.randn(100), torch.zeros(15, dtype=torch.float64, requires_grad=True)
    weights = torch.logspace(first, last, steps).tolist()
    iterations(LQNSSO([w]), (lambda c=c: (x @ w - y).square().mean() + c * w @ w for c in weights))
    torch.testing.assert_close(
        w.detach(), torch.linalg.solve(x.T @ x / 100 + weights[-1] * torch.eye(15), x.T @ y / 100)
    )


@pytest.mark.filterwarnings("error")
def test_an_augmented_lagrangian_meets_its_constraint():
    x, target = torch.zeros(6, dtype=torch.float64, requires_grad=True), torch.arange(6.0).double()
    optimizer, multiplier = LQNSSO([x]), 0.0
    for penalty in (0.01, *[1.0] * 12):
        run(
            optimizer,
            lambda m=multiplier, p=penalty: (x - target).square().sum() + m * x.sum() + p * x.sum() ** 2,
        )
        multiplier += 2 * penalty * x.sum().item()
    torch.testing.assert_close(x.detach(), target - 2.5)


@pytest.mark.filterwarnings("error")
def test_fresh_points_are_iterated_on_while_the_gain_carries_over():
    model = nn.Sequential(
        nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1)
    ).double()
    samples = 2 * torch.rand(5, 300, 1, dtype=torch.float64) - 1
    losses = [lambda x=x: F.mse_loss(model(x), (6 * x).sin()) for x in samples]
    assert iterations(LQNSSO(model.parameters()), losses[:4]) == [20] * 4 and losses[4]() < 1e-4


@pytest.mark.parametrize("size", [16, 256])
@pytest.mark.parametrize("hidden", [False, True])
def test_minibatches_are_recognised_soon_with_one_warning(hidden, size):
    model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10)) if hidden else nn.Linear(64, 10)
    with pytest.warns(UserWarning, match="minibatch=True") as caught:
        counts = iterations(LQNSSO(model.parameters()), digit_batches(model, size, 60))
    assert len(caught) == 1 and counts[0] > 1 and max(counts[2 if hidden else 10 :]) == 1
    assert set(counts[50:]) == ({0, 1} if hidden else {1})  # only a network gathers batches


def test_a_step_that_fitted_only_its_own_batch_is_taken_back():
    x = torch.zeros(3, requires_grad=True)
    optimizer, seen = LQNSSO([x]), []
    for target in (5.0, -0.1):
        run(optimizer, lambda target=target: seen.append(x[0].item()) or (x - target).square().sum())
    assert max(seen[len(seen) - optimizer.report.evaluations + 1 :]) <= 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "minibatch, expected", [(True, [1, 1, 1, 1]), (False, [20, 20, 20, 20]), ("on_change", [20, 1, 1, 20])]
)
def test_minibatch_says_it_outright(minibatch, expected):
    model = Regression()
    losses = [lambda rows=rows: model(rows) for rows in (slice(16), slice(16, 32), slice(16), slice(16))]
    assert iterations(LQNSSO(model.parameters(), minibatch=minibatch), losses) == expected


def test_a_schedule_that_follows_minibatches_is_iterated_on_again():
    model = Regression()
    losses = [lambda rows=rows: model(rows) for rows in torch.randint(32, (10, 4))]
    losses += [lambda c=c: model() + c * 1e-3 * model.net[0].weight.square().sum() for c in range(20)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        counts = iterations(LQNSSO(model.parameters()), losses)
    assert counts[9] == 1 and counts[-1] == 20 and flat(model.parameters()).isfinite().all()


def with_loss(value, loss_of):
    """Shifted, so that it starts at `value`."""
    offset = value - loss_of().detach()
    return lambda: loss_of() + offset


@pytest.mark.filterwarnings("ignore:.*for minibatches")
@pytest.mark.parametrize("minibatch", [None, "on_change"])
def test_batches_whose_losses_happen_to_be_equal_are_still_batches(minibatch):
    model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    optimizer = LQNSSO(model.parameters(), minibatch=minibatch)
    iterations(optimizer, digit_batches(model, 16, 10))
    ties = (with_loss(optimizer.report.loss, batch) for batch in digit_batches(model, 16, 8))
    assert max(iterations(optimizer, ties)) == 1 and optimizer.report.objective_changed
    (fixed,) = digit_batches(model, 500, 1)
    assert iterations(optimizer, [fixed] * 2)[1] == 20 and not optimizer.report.objective_changed


@pytest.mark.filterwarnings("ignore:.*for minibatches")
def test_batches_that_are_fitted_exactly_do_not_end_a_minibatch_loop():
    model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    optimizer = LQNSSO(model.parameters())
    iterations(optimizer, digit_batches(model, 16, 10))
    fitted = [lambda batch=batch: (batch() - 100).relu() for batch in digit_batches(model, 16, 3)]
    assert max(iterations(optimizer, [*fitted, *digit_batches(model, 16, 4)])) == 1


def test_a_clamping_closure_that_has_changed_once_is_then_seen_to_stay():
    x = torch.zeros(20, dtype=torch.float64, requires_grad=True)
    optimizer, weights = LQNSSO([x], max_iter=5), torch.logspace(0, 3, 20).double()

    def loss(target):
        x.data.clamp_(max=1)
        return weights @ (x - target * torch.linspace(0, 2, 20)).square()

    iterations(optimizer, [lambda target=target: loss(target) for target in (1, 1.1, 1.1)])
    assert not optimizer.report.objective_changed


@pytest.mark.parametrize("noise", [0.0, 3.0])
def test_what_looks_like_a_schedule_is_not_followed_while_its_steps_do_harm(noise):
    """A stiff entry rules the gradient's jumps, as a variational autoencoder's overfitted scales do."""
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    losses = [lambda k=k: (1000 * x[0] - k) ** 2 + (x[1] - noise * (-1) ** k) ** 2 for k in range(1, 7)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        counts = iterations(LQNSSO([x]), losses)
    assert ["for minibatches" in str(each.message) for each in caught] == [True] * bool(noise)
    assert counts[-2] == 1 if noise else losses[-1]() < 1e-12
