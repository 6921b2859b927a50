"""Closures whose state shifts the loss at each call."""

import copy
import itertools
import warnings

import pytest
import torch
from helpers import Regression, flat, run
from torch import nn

from torch_sso import LQNSSO

NORMS = {"new": nn.utils.parametrizations.spectral_norm, "old": nn.utils.spectral_norm}


def normalised(seed, kind="new"):
    torch.manual_seed(seed)
    x, inner = torch.randn(128, 3), NORMS[kind](nn.Linear(16, 16))
    model = nn.Sequential(nn.Linear(3, 16), nn.Tanh(), inner, nn.Tanh(), nn.Linear(16, 1))
    return model, lambda model=model: (model(x)[:, 0] - x[:, :2].prod(1).sin()).square().mean()


def warnings_of(optimizer, loss_of, steps):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(optimizer, loss_of, steps)
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize("max_iter", [None, 240])
def test_spectral_norm_fits_as_well_as_with_torch_and_reports_the_models_loss(max_iter):
    ratios = []
    for seed, kind in [(0, "new"), (1, "new"), (2, "old"), (3, "new"), (4, "old")]:
        model, theirs = normalised(seed, kind)
        run(torch.optim.LBFGS(model.parameters(), line_search_fn="strong_wolfe"), theirs, 12)
        model, ours = normalised(seed, kind)
        optimizer = LQNSSO(model.parameters(), max_iter=max_iter)
        (message,) = warnings_of(optimizer, ours, 1 if max_iter else 12)
        assert "spectral_norm" in message and optimizer.report.loss == pytest.approx(ours().item(), rel=0.1)
        ratios.append((ours() / theirs()).item())
    assert sorted(ratios)[-2] < 1  # a run on such a state is chaotic, and now and then ends higher


@pytest.mark.parametrize("metric", [False, True])
def test_a_choice_of_metric_is_obeyed_in_silence(metric):
    model, loss_of = normalised(0)
    optimizer = LQNSSO(model.parameters(), metric=metric)
    assert not warnings_of(optimizer, loss_of, 6) and optimizer.report.iterations == 20
    assert bool(getattr(optimizer._driver.rule.preconditioner, "fits", 0)) == metric


def test_minibatches_are_still_recognised():
    model, _ = normalised(0)
    optimizer, messages = LQNSSO(model.parameters()), []
    for x in torch.randn(8, 4, 3):
        messages += warnings_of(optimizer, lambda x=x: (model(x) - x[:, :1].sin()).square().mean(), 1)
    assert any("minibatches" in message for message in messages) and optimizer.report.iterations <= 1


def test_a_weight_that_grows_with_each_call_keeps_the_metric():
    model, calls = Regression(torch.float64, 30), itertools.count()
    optimizer, first = LQNSSO(model.parameters()), model.net[0].weight
    assert not warnings_of(optimizer, lambda: model() + 1e-8 * next(calls) * first.square().sum(), 3)
    assert optimizer.report.iterations == 20 and optimizer._driver.rule.preconditioner.fits > 3


@pytest.mark.filterwarnings("ignore:The loss changes from call")
def test_a_checkpoint_remembers_it():
    model, loss_of = normalised(1)
    optimizer = LQNSSO(model.parameters())
    run(optimizer, loss_of, 6)
    resumed = LQNSSO((twin := copy.deepcopy(model)).parameters())
    resumed.load_state_dict(optimizer.state_dict())
    assert run(optimizer, loss_of, 2) == run(resumed, lambda: loss_of(twin), 2)
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))
