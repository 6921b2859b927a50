import numpy as np
import pytest
import scipy.optimize
import torch

from harness.simulated_device import as_default
from torch_sso import GaussNewton, least_squares, minimize, scipy_method
from torch_sso.confidence import MSPS, GaussianEllipsoid


def bowl(x, target):
    return (x - target).cosh().sum(-1)


@pytest.mark.parametrize("bounds", [None, (0.1, 0.5)])
@pytest.mark.parametrize("shape", [(3,), (120,), (7, 3), (4, 70)])
def test_minimize(device, shape, bounds):
    target = torch.rand(shape)
    expected, target = target.clamp(*bounds or (0, 1)), target.to(device)
    with as_default(device):
        result = minimize(bowl, 0 * target, (target,), bounds=bounds, batched=len(shape) > 1)
        assert (result.inverse_hessian @ result.x).device == result.x.device == device
    assert (result.x.cpu() - expected).abs().max() < 0.01
    assert torch.as_tensor(result.converged).all()


def test_a_function_that_needs_every_row(device):
    target = (torch.rand(6, 2) * torch.arange(6)[:, None]).to(device)
    result = minimize(lambda x: bowl(x, target), 0 * target, batched=True)
    assert (result.x - target).abs().max() < 0.01


@pytest.mark.parametrize("options", [{}, {"bounds": (0, 1.5), "loss": "soft_l1"}], ids=str)
def test_least_squares_and_its_gradient(device, options):
    t, seen = torch.linspace(0, 3, 12), 2 * (-torch.linspace(0, 3, 12)).exp() + 0.05 * torch.randn(3, 12)

    def fit(device):
        times, own, start = t.to(device), seen.to(device).detach().requires_grad_(), torch.ones(3).to(device)
        found = least_squares(
            lambda p, seen: (
                p["a"][:, None] * (-p["k"][:, None] * times).exp() + 0 * p["idle"][:, None] - seen
            ),
            {"a": start, "k": start, "idle": 1},
            (own,),
            batched=True,
            **options,
        )
        assert found.converged.all() and found.undetermined["idle"].all()
        return found.x["k"], found.stderr["k"], *torch.autograd.grad(found.x["k"].sum(), own)

    expected = fit("cpu")
    with as_default(device):
        found = fit(device)
    torch.testing.assert_close([each.cpu() for each in found], expected, atol=1e-3, rtol=1e-3)


def test_gauss_newton_trains_and_resumes(device):
    net = torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1)).to(device)
    x, scale = torch.linspace(-1, 1, 20)[:, None].to(device), torch.ones(1).to(device).requires_grad_()
    with as_default(device):
        optimizer = GaussNewton([*net.parameters(), scale], warm_up=5)
        for _ in range(12):
            optimizer.load_state_dict(optimizer.state_dict())
            optimizer.step(lambda: [net(x) - x.sin(), scale * scale - 2])
    assert optimizer.report.loss < 1e-6


def test_scipy_method_stays_on_the_host(device):
    with as_default(device):
        result = scipy.optimize.minimize(
            scipy.optimize.rosen, np.zeros(3), method=scipy_method, bounds=[(-2, 2)] * 3
        )
        assert result.hess_inv.matvec(result.x).shape == (3,)
    assert np.allclose(result.x, 1, atol=1e-3)


def test_confidence_regions(device):
    inputs = torch.randn(60, 1)
    inputs, outputs = inputs.to(device), (2 * inputs + 0.1 * torch.randn(60, 1)).to(device)
    true, false = torch.tensor([2.0, 3.0]).to(device)
    with as_default(device):
        for region in (MSPS(inputs, outputs, inputs.new_zeros(1)), GaussianEllipsoid(inputs, outputs)):
            assert region.p_value(true) > 0.02 and not region.contains(false)
