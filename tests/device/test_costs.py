"""What docs/devices.md promises of launches, synchronisations and memory. Only the simulator counts them."""

import pytest
import torch

import launches
from torch_sso import LQNSSO, ProjectiveGD


@pytest.fixture
def counter(simulator):
    if not simulator or simulator.is_limited:
        pytest.skip("needs --device simulated")
    return simulator


def test_the_wrappers_launches_do_not_grow_with_the_tensors(counter):
    few, many = (
        launches.training(launches.Transformer(counter, layers, 16), ProjectiveGD, 25, 25).means()
        for layers in (2, 6)
    )
    assert many[0] <= min(80, 1.2 * few[0]) and many[1] <= 0.2


def test_lqnssos_launches_do_not_grow_with_the_tensors(counter):
    few, many = (
        launches.full_batch(launches.Transformer(counter, layers, 32), LQNSSO, 3, 1).means()
        for layers in (2, 4)
    )
    assert many[0] <= min(80, 1.2 * few[0]) and many[1] <= 3


def test_a_round_of_fits_waits_once(counter):
    count, waits = launches.batched_fits(counter).means()
    assert count <= 300 and waits < 1.15


def test_a_rate_on_the_device_is_read_once_a_window(counter):
    class Plain(torch.optim.SGD):
        @torch.no_grad()
        def step(self):
            x.sub_(self.param_groups[0]["lr"] * x.grad)

    x = torch.zeros(30, 30).to(counter.device).requires_grad_()
    optimizer, waits = ProjectiveGD(Plain([x])), []
    optimizer.param_groups[0]["lr"] = torch.tensor(0.1).to(counter.device)
    for _ in range(60):
        x.grad = x.detach() + torch.randn(30, 30).to(counter.device)
        counter.clear()
        optimizer.step()
        waits.append(counter.synchronisations.total())
    assert [step for step, count in enumerate(waits, 1) if count] == [1, 25, 50] and optimizer.report.balanced


@pytest.mark.parametrize("make", [LQNSSO, lambda params: ProjectiveGD(torch.optim.AdamW(params), 2, 2)])
def test_saving_takes_none_of_the_devices_memory(counter, make):
    x = torch.randn(100, 100).to(counter.device).requires_grad_()

    def closure():
        x.grad = x.detach().sinh()
        return x.detach().cosh().sum()

    optimizer = make([x])
    for _ in range(5):
        optimizer.step(closure)
    counter.clear()
    held, checkpoint = counter.memory, optimizer.state_dict()
    assert checkpoint["state"] and counter.peak - held <= 1.1 * x.nbytes


def test_a_training_step_waits_only_to_refresh(counter):
    model = launches.Transformer(counter, 2, 16)
    optimizer = LQNSSO(model.params, weight_decay=0.01)
    model.backward()
    optimizer.step()
    optimizer._training.rule.steps, waits = 200, []
    counter.clear()
    for _ in range(40):
        optimizer.step()
        waits.append(counter.synchronisations.total())
    assert counter.launches.total() <= 90 * 40 and not waits[-2] and waits[-1]
