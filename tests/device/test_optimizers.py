"""Every optimizer does on the device what it does on a CPU."""

import copy
import io
from functools import partial

import pytest
import torch
from helpers import EVERY, always_settled, run

from harness.simulated_device import as_default
from torch_sso import LQNSSO, ProjectiveGD

CPU = torch.device("cpu")


class Bowls:
    """A smooth convex loss of several tensors, whose gradient is written by hand."""

    def __init__(self, devices, shapes=((5, 3), (5,), (4, 5), (1,)), dtypes=None):
        draw = partial(torch.rand, generator=torch.Generator().manual_seed(0), device="cpu")
        devices = devices if isinstance(devices, list) else [devices] * len(shapes)
        kinds = list(zip(shapes, devices, dtypes or [torch.float32] * len(shapes)))
        self.params = [(draw(shape) - 0.5).to(there, dtype).requires_grad_() for shape, there, dtype in kinds]
        self.weights = [(0.3 + 3 * draw(shape) ** 4).to(there) for shape, there, _ in kinds]
        self.targets = [(0.3 * draw(shape) - 0.15).to(there) for shape, there, _ in kinds]
        self.noise, self._draw = 0.0, draw

    def __call__(self):
        losses = []
        for param, weight, target in zip(self.params, self.weights, self.targets):
            error = param.detach().float() - target
            if self.noise:
                error = error + self.noise * (self._draw(error.shape) - 0.5).to(error.device)
            param.grad = (weight * error.sinh()).to(param.dtype)
            losses.append((2 * weight * (error / 2).sinh() ** 2).sum().to(self.params[0].device))
        return sum(losses)

    def fit(self, optimizer, steps):
        for _ in range(steps):
            optimizer.step(self)
        return self.values()

    def values(self):
        return torch.cat([param.detach().cpu().float().flatten() for param in self.params])


def through_a_file(checkpoint):
    torch.save(checkpoint, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


DIFFERENTIATES_TWICE = "sso-newton"


@pytest.mark.parametrize("name", [name for name in EVERY if name != DIFFERENTIATES_TWICE])
def test_the_path_is_that_of_a_cpu(name, device):
    steps = 18 if name.startswith("wrapped") else 3
    here, there = Bowls(CPU), Bowls(device)
    start, expected = here.values(), here.fit(EVERY[name](here.params), steps)
    with as_default(device):
        found = there.fit(EVERY[name](there.params), steps)
    assert (found - expected).norm() < 0.02 * (expected - start).norm()


def test_second_derivatives_by_autograd(device):
    x = torch.ones(6).to(device).requires_grad_()
    run(EVERY[DIFFERENTIATES_TWICE]([x]), lambda: x.cosh().sum())
    assert x.abs().max() < 0.1


@pytest.mark.parametrize("name", [name for name in EVERY if name != DIFFERENTIATES_TWICE])
def test_a_checkpoint_is_on_the_host_and_resumes(name, device):
    steps = 9 if name.startswith("wrapped") else 1
    first, second = Bowls(device), Bowls(device)
    first.fit(optimizer := EVERY[name](first.params), steps)
    checkpoint = optimizer.state_dict()
    saved = [value for entry in checkpoint["state"].values() for value in entry.values()]
    assert all(value.is_cpu for value in saved if isinstance(value, torch.Tensor) and value.dim())
    with torch.no_grad():
        for own, param in zip(second.params, first.params):
            own.copy_(param)
    (resumed := EVERY[name](second.params)).load_state_dict(through_a_file(checkpoint))
    assert torch.equal(first.fit(optimizer, steps), second.fit(resumed, steps))


def test_a_network_is_trained(device):
    inputs = torch.randn(64, 3)
    weights = [(0.3 * torch.randn(shape)).to(device).requires_grad_() for shape in ((3, 12), (12, 1))]
    inputs, targets = inputs.to(device), inputs.sum(1, keepdim=True).sin().to(device)
    optimizer = LQNSSO(weights, metric=True)
    run(optimizer, lambda: ((inputs @ weights[0]).tanh() @ weights[1] - targets).square().mean(), 4)
    assert optimizer.report.loss < 0.02


@pytest.mark.parametrize("bounded", [False, True])
def test_the_metric_is_that_of_a_cpu(device, bounded):
    shapes = [(70, 9), (9,), (70, 9), (3, 2, 5), (300, 2), (2, 300), (), (67, 67), (1, 4), (0, 3), (4, 4)]

    def products(there):
        bowls = Bowls(there, shapes)
        last = {"params": bowls.params[-1:], "bounds": (-1.0, 1.0) if bounded else None}
        bowls.fit(optimizer := LQNSSO([{"params": bowls.params[:-1]}, last], metric=True, max_iter=7), 1)
        assert optimizer._driver.rule.preconditioner.fits
        metric, vector = (
            optimizer._driver.rule.preconditioner.kronecker,
            Bowls(CPU, shapes).values().to(there),
        )
        return metric.gradient(vector).cpu(), metric.move(vector).cpu()

    torch.testing.assert_close(products(device), products(CPU), rtol=0.01, atol=0.003)


@pytest.mark.parametrize("narrow", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("make", [LQNSSO, lambda params: ProjectiveGD(torch.optim.SGD(params, 0.02), 3, 4)])
def test_mixed_dtypes(device, make, narrow):
    bowls = Bowls(device, dtypes=[narrow, torch.float32, narrow, torch.float32])
    start = bowls().item()
    bowls.fit(make(bowls.params), 2 if make is LQNSSO else 60)
    assert bowls().item() < 0.1 * start


def test_a_copy_goes_on_alike(device):
    bowls = Bowls(device)
    bowls.fit(optimizer := LQNSSO(bowls.params, max_iter=3), 1)
    twin, twins = copy.deepcopy((optimizer, bowls.params))
    other = Bowls(device)
    other.params = twins
    assert torch.equal(bowls.fit(optimizer, 1), other.fit(twin, 1))


@pytest.mark.parametrize("options", [{}, {"history_device": "cpu"}, {"history_dtype": torch.bfloat16}])
def test_one_wrapper_spans_several_devices(device, options):
    def end(devices):
        bowls = Bowls(devices, [(6, 5)] * 2)
        bowls.noise, optimizer = 2.0, ProjectiveGD(torch.optim.SGD(bowls.params, 0.02), 3, 5, **options)
        bowls.fit(optimizer, 33)
        optimizer.load_state_dict(optimizer.state_dict())
        bowls.fit(optimizer, 27)
        assert optimizer.report.total_jumps and optimizer.report.balanced
        with always_settled(), optimizer.averaged():
            return bowls.values()

    for devices in ([device, CPU], [CPU, device]):
        torch.testing.assert_close(end(devices), end([CPU, CPU]), rtol=0, atol=2e-3)


@pytest.mark.parametrize("name", ["adaptive-metric", "wrapped-adam"])
def test_the_history_follows_the_parameters_off_the_device(name, device, simulator):
    if simulator:
        pytest.skip("a simulated tensor cannot be given other data")
    bowls, steps = Bowls(device), 9 if name.startswith("wrapped") else 1
    bowls.fit(optimizer := EVERY[name](bowls.params), steps)
    before, moved = optimizer.state_dict(), Bowls(CPU)
    for param in bowls.params:
        param.data, param.grad = param.data.cpu(), None
    optimizer.load_state_dict(optimizer.state_dict())
    torch.testing.assert_close(optimizer.state_dict()["state"], before["state"])
    moved.params = bowls.params
    assert moved.fit(optimizer, steps).isfinite().all()


def test_a_training_loop_skips_a_bad_batch_and_resumes(device):
    def end(there, fails):
        bowls = Bowls(there, [(70, 9), (9,), (70, 9), (4, 2, 70)])
        bowls.noise, optimizer = 0.1, LQNSSO(bowls.params, weight_decay=0.01)
        for step in range(60):
            loss = bowls()
            optimizer.step()
            if fails and step == 30:
                before, rate = bowls.values(), optimizer.report.rate
                bowls.params[1].grad *= torch.nan
                optimizer.step()
                assert optimizer.report.skipped == 1 and torch.equal(bowls.values(), before)
                assert optimizer.report.rate == pytest.approx(rate, rel=0.01)
                optimizer.load_state_dict(through_a_file(optimizer.state_dict()))
        return loss.item()

    with as_default(device):
        found = end(device, True)
    assert found < 2 * end(CPU, False) < Bowls(CPU, [(70, 9)])().item()
