"""These tests take the device as a parameter, and need only what the library itself does."""

import contextlib

import pytest
import torch

from harness.simulated_device import simulated


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="cpu, cuda, mps, simulated or simulated-mps")


@pytest.fixture
def simulator(request):
    name = request.config.getoption("--device")
    with (
        simulated(name.endswith("mps")) if name.startswith("simulated") else contextlib.nullcontext() as found
    ):
        yield found


@pytest.fixture
def device(request, simulator):
    torch.manual_seed(0)
    return (
        simulator.device if simulator else torch.zeros(1, device=request.config.getoption("--device")).device
    )
