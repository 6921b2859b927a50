"""The tests of `tests/device` on both simulated accelerators, and what CUDA does that they cannot show."""

import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from helpers import Regression, run

from torch_sso import LQNSSO, ProjectiveGD

TESTS = Path(__file__).parents[1]


@pytest.mark.skipif(torch.__version__ < "2.10", reason="older releases cannot register a device from Python")
@pytest.mark.parametrize("device", ["simulated", "simulated-mps"])
def test_on_a_simulated_accelerator(device):
    # Registering a device cannot be undone, so it is done in a process of its own.
    command = [sys.executable, "-m", "pytest", "-q", TESTS / "device", "--device", device]
    result = subprocess.run(command, capture_output=True, text=True, cwd=TESTS.parent, check=False)
    assert result.returncode == 0, result.stdout[-5000:]


@pytest.mark.parametrize("make", [LQNSSO, lambda params: ProjectiveGD(torch.optim.SGD(params, 0.1))])
def test_a_step_refuses_to_be_captured(make):
    model = Regression()
    optimizer, before = make(model.parameters()), model().item()
    capturing = mock.patch.multiple(
        torch.cuda, is_initialized=lambda: True, is_current_stream_capturing=lambda: True
    )
    with capturing, pytest.raises(RuntimeError, match="cannot capture"):
        run(optimizer, model)
    assert model().item() == before


@pytest.mark.parametrize("accumulates", [False, True])
@pytest.mark.parametrize("warm_up", [0, 2])
def test_a_closure_may_replay_a_graph(accumulates, warm_up):
    """A replay writes to the addresses that `.grad` had at the capture, unseen, as a NumPy view does."""

    def fitted(replays):
        model = Regression()
        params = list(model.parameters())
        run(optimizer := LQNSSO(params, max_iter=5), model, warm_up)
        model.zero_grad()
        model().backward()
        addresses = [param.grad.numpy() for param in params]

        def replay():
            if accumulates:
                optimizer.zero_grad(set_to_none=False)
            for address, gradient in zip(addresses, torch.autograd.grad(loss := model(), params)):
                address[...] = accumulates * address + gradient.numpy()
            return loss.detach()

        for _ in range(3):
            optimizer.step(replay) if replays else run(optimizer, model)
        return model().item()

    assert fitted(True) == pytest.approx(fitted(False), rel=1e-3)


def graph_network(shift):
    """Its sums go in another order with each call, as CUDA's atomics do."""
    order, (source, target), x = np.random.default_rng(0), torch.randint(50, (2, 600)), torch.randn(50, 1)
    model = torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))
    y = torch.zeros(50, 1).index_add(0, target, x[source].sin())

    def loss():
        edges = torch.from_numpy(order.permutation(600))
        return (
            (torch.zeros(50, 1).index_add(0, target[edges], model(x)[source[edges]]) - y - shift)
            .square()
            .mean()
        )

    return LQNSSO(model.parameters()), loss


def test_sums_in_any_order_are_one_objective_until_it_does_change():
    optimizer, loss = graph_network(shift := torch.zeros(()))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        changes = [run(optimizer, loss) and optimizer.report.objective_changed for _ in range(30)]
    assert optimizer.report.loss < 1e-6 and sum(changes) <= 1
    shift += 0.01
    run(optimizer, loss)
    assert optimizer.report.objective_changed
