"""What deep, large and pretrained networks need on minibatches."""

import copy

import pytest
import torch
import torch.nn.functional as F
from helpers import Regression, closure_of, flat, run
from sklearn.datasets import load_digits
from torch import nn

from torch_sso import LQNSSO

pytestmark = pytest.mark.filterwarnings("ignore:.*for minibatches")
IMAGES, LABELS = (torch.tensor(array) for array in load_digits(return_X_y=True))
IMAGES = IMAGES.float() / 16


def digits(model, size=32):
    rows = torch.randint(len(IMAGES), (size,))
    return lambda: F.cross_entropy(model(IMAGES[rows]), LABELS[rows])


def network(width=32, *between):
    return nn.Sequential(nn.Linear(64, width), *between, nn.ReLU(), nn.Linear(width, 10))


def test_a_deep_network_with_batchnorm_learns():
    layers = [layer for _ in range(12) for layer in (nn.Linear(64, 64), nn.BatchNorm1d(64), nn.ReLU())]
    model = nn.Sequential(*layers, nn.Linear(64, 10))
    optimizer = LQNSSO(model.parameters(), minibatch=True)
    for _ in range(170):
        run(optimizer, digits(model))
    assert (model.eval()(IMAGES).argmax(1) == LABELS).float().mean() > 0.85


@pytest.mark.parametrize("offset", [0, 3])
def test_a_batch_that_is_fitted_exactly_leaves_batchnorm_usable(offset):
    for _ in range(5):
        model = network(64, nn.BatchNorm1d(64), nn.ReLU(), nn.Linear(64, 64), norm := nn.BatchNorm1d(64))
        loss_of = digits(model, 4)
        run(LQNSSO(model.parameters()), lambda loss_of=loss_of: loss_of() + offset, 2)
        assert loss_of() < 1e-4 and norm.running_var.max() < 1e4


def test_dropout_is_the_same_in_a_steps_calls_and_new_in_the_next():
    model, masks = network(32, dropout := nn.Dropout(0.5)), []
    dropout.register_forward_hook(lambda _, __, out: masks[-1].append(out == 0))
    optimizer = LQNSSO(model.parameters(), max_iter=2)
    for _ in range(12):
        masks.append([])
        run(optimizer, digits(model))
    assert all(torch.equal(step[0], mask) for step in masks for mask in step) and len(masks[0]) > 1
    assert not any(torch.equal(a[0], b[0]) for a, b in zip(masks, masks[1:]))


@pytest.mark.parametrize("size", [0.0, 1e-6])
def test_a_model_that_starts_at_zero_gets_going(size):
    model = nn.Linear(64, 10)
    for param in model.parameters():
        param.data.mul_(size)
    optimizer = LQNSSO(model.parameters(), minibatch=True)
    for _ in range(120):
        run(optimizer, digits(model))
    assert F.cross_entropy(model(IMAGES), LABELS) < 0.3


@pytest.mark.parametrize("unused", [False, True])
def test_the_fit_to_the_first_batch_is_taken_back_whatever_the_groups(unused):
    model = network()
    start, losses = copy.deepcopy(model), []
    groups = [{"params": model[0].parameters(), "lr": 0.5}, {"params": model[2].parameters()}]
    optimizer = LQNSSO([*groups, *[{"params": [torch.ones(3, requires_grad=True)]}] * unused])
    for _ in range(2):
        run(optimizer, digits(model, 8))
        losses.append(F.cross_entropy(model(IMAGES), LABELS))
    assert losses[0] > 2 * losses[1] and torch.equal(flat(model.parameters()), flat(start.parameters()))


@pytest.fixture
def large(monkeypatch):
    """A network for which the budget holds two copies."""
    monkeypatch.setattr("torch_sso.lqnsso._history_size._BUDGET", 5000)
    return network()


def allocated(optimizer):
    return len(optimizer._driver.rule.space.basis.rows._rows)


def test_a_large_network_keeps_few_vectors_in_its_first_step_and_none_on_minibatches(large):
    run(optimizer := LQNSSO(large.parameters()), digits(large, 16))
    assert allocated(optimizer) <= 9
    for _ in range(130):
        run(optimizer, digits(large, 16))
    assert optimizer._driver is None and F.cross_entropy(large(IMAGES), LABELS) < 0.4


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_large_stack_is_saved_and_resumed_like_a_small_one(dtype, tmp_path):
    x = torch.linspace(1, 2, 10000, dtype=dtype, requires_grad=True)
    y = x.detach().clone().requires_grad_()
    first, second = LQNSSO([x], max_iter=3), LQNSSO([y])
    run(first, lambda: x.cosh().sum())
    torch.save(first.state_dict(), tmp_path / "saved")
    second.load_state_dict(saved := torch.load(tmp_path / "saved", weights_only=True))
    y.data.copy_(x)
    for optimizer, param in ((first, x), (second, y)):
        run(optimizer, lambda param=param: param.cosh().sum())
    assert torch.equal(x, y) and not saved["state"][0]["sso_rows"][20:].any()


def test_a_large_network_gets_its_usual_history_on_one_objective(large):
    for options in ({}, {"minibatch": True}):
        optimizer, x = LQNSSO(large.parameters(), **options), torch.randn(200, 64)
        run(optimizer, digits(large))
        optimizer.param_groups[0]["minibatch"] = False if options else None
        run(optimizer, lambda x=x: (large(x) - x[:, :10].sin()).square().mean(), 9)
        assert allocated(optimizer) > 20 and optimizer.param_groups[0]["history_size"] == 100


def test_a_model_too_large_for_the_shortest_history_is_refused_before_anything_happens(monkeypatch):
    model = Regression(width=30)
    optimizer, before = LQNSSO(model.parameters()), flat(model.parameters())
    closure = closure_of(optimizer, model)
    with monkeypatch.context() as patch:
        patch.setattr("torch_sso._vector.allocation._WORTH_CHECKING", 0)
        patch.setattr("torch_sso._vector.allocation._host_bytes_available", lambda: 13 * before.nbytes)
        with pytest.raises(torch.OutOfMemoryError, match=r"at least .* GiB for 14 copies"):
            optimizer.step(closure)
    assert not closure.calls and optimizer._driver is None and torch.equal(flat(model.parameters()), before)
    assert optimizer.step(closure) > model()
