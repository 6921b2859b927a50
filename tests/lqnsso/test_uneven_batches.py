"""Batches that are already fitted, and wild ones, must not ruin a run."""

import pytest
import torch
import torch.nn.functional as F
from helpers import run
from sklearn.datasets import load_breast_cancer, load_digits
from torch import nn

from torch_sso import LQNSSO


def classes(data):
    x, y = (torch.tensor(array) for array in data(return_X_y=True))
    return ((x - x.mean(0)) / (x.std(0) + 1e-6)).clamp(-5, 5).float(), y


def losses_on_the_way(data, hidden, size, scale=lambda step: 1.0):
    """The loss on all rows, at every twentieth of the last 300 steps of 600."""
    x, y = classes(data)
    inputs, outputs = x.shape[1], int(y.max()) + 1
    layers = (
        [nn.Linear(inputs, 32), nn.ReLU(), nn.Linear(32, outputs)] if hidden else [nn.Linear(inputs, outputs)]
    )
    model, losses = nn.Sequential(*layers), []
    optimizer = LQNSSO(model.parameters(), minibatch=True)
    for step in range(600):
        rows = torch.randint(len(x), (size,))
        run(optimizer, lambda rows=rows, step=step: scale(step) * F.cross_entropy(model(x[rows]), y[rows]))
        if step >= 300 and step % 20 == 0:
            losses.append(F.cross_entropy(model(x), y).item())
    return torch.tensor(losses)


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("data, size", [(load_digits, 8), (load_digits, 128), (load_breast_cancer, 8)])
def test_nearly_separable_classes_stay_fitted(data, size, hidden):
    losses = losses_on_the_way(data, hidden, size)
    assert losses.median() < 0.2 and losses.max() < 0.6


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("wild", [range(20, 21), range(80, 84)])
def test_a_run_recovers_from_wild_batches(hidden, wild):
    losses = losses_on_the_way(load_digits, hidden, 32, lambda step: 1e6 if step in wild else 1.0)
    assert losses.median() < 0.15


def test_a_network_follows_a_lasting_rise_of_the_loss():
    assert losses_on_the_way(load_digits, True, 32, lambda step: 1e6 if step >= 80 else 1.0).median() < 0.15


def test_a_wild_batch_moves_the_weights_no_further_than_a_usual_one():
    def moved(scale):
        torch.manual_seed(0)
        optimizer = LQNSSO([x := torch.ones(500)])
        for step, gradient in enumerate(torch.randn(41, 500)):
            before, x.grad = x.clone(), gradient * (scale if step == 40 else 1)
            optimizer.step()
        return (x - before).norm()

    assert moved(1e3) < 1.1 * moved(1)
