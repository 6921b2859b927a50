"""The Jacobian and the normal equations, against those of plain autograd."""

import pytest
import torch
from torch import nn
from torch.nn.utils.parametrizations import weight_norm

from torch_sso._vector.flat import FlatView
from torch_sso._vector.ranks import GroupHandle
from torch_sso.gauss_newton._budget import Budget
from torch_sso.gauss_newton._jacobian import Jacobians
from torch_sso.gauss_newton._normal_equations import NormalEquations
from torch_sso.gauss_newton._parts import Layer


def network(*between, outputs=1, width=4):
    return nn.Sequential(nn.Linear(2, width), *between, nn.Tanh(), nn.Linear(width, outputs)).double()


def slopes(u, x):
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def heat(net, x):
    first = slopes(net(x), x)
    return [first[:, 1] - slopes(first[:, 0], x)[:, 0], net(x[:3] * 0.5) - 1]


def system(net, x):
    u, v = net(x).unbind(1)
    return [slopes(u, x)[:, 0] + v, slopes(v, x)[:, 1] - u * v]


class Raw(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.bias, self.last = (
            nn.Parameter(torch.randn(s).double()) for s in ((2, 4), (1, 4), (1, 4))
        )

    def forward(self, x):
        return (self.last @ (x @ self.first + self.bias).sin().T).T


def tied():
    return network(nn.Tanh(), layer := nn.Linear(4, 4), nn.Tanh(), layer)


# The model, its residuals, and how many of its parameters take the general way.
CASES = {
    "derivatives": (network, heat, 0),
    "periodic": (network, lambda net, x: [torch.sub(*net(x).chunk(2))], 0),
    "shuffled": (network, lambda net, x: [net(x)[[3, 1, 7, 0, 1]]], 0),
    "a system": (lambda: network(outputs=2), system, 0),
    "a system, joined": (lambda: network(outputs=2), lambda *given: [torch.cat(system(*given))], 0),
    "a system, stacked": (lambda: network(outputs=2), lambda *given: [torch.stack(system(*given), 1)], 0),
    "an integral": (network, lambda net, x: [net(x), net(x).mean()], None),
    "a grid": (network, lambda net, x: [net(x.view(2, -1, 2))], 0),
    "raw matrices": (Raw, heat, 0),
    "tied": (tied, heat, 0),
    "wide": (lambda: network(nn.Tanh(), nn.Linear(40, 40), width=40), lambda net, x: [net(x)], 0),
    "LayerNorm": (lambda: network(nn.LayerNorm(4)), heat, 2),
    "weight_norm": (lambda: network(weight_norm(nn.Linear(4, 4))), lambda net, x: [net(x)], 2),
    "a penalty": (network, lambda net, x: [net(x), net[0].weight.T], 1),
    "BatchNorm": (lambda: network(nn.BatchNorm1d(4)), lambda net, x: [net(x)], None),
    "convolution": (lambda: nn.Conv1d(2, 2, 3).double(), lambda net, x: [net(x.T).sin()], 2),
    "complex": (lambda: nn.Linear(2, 1).cdouble(), lambda net, x: [torch.view_as_real(net(x + 1j).exp())], 2),
}


@pytest.mark.filterwarnings("ignore:Complex modules")
@pytest.mark.parametrize("count", [8, 60])
@pytest.mark.parametrize("name", CASES)
def test_it_is_autograds_also_on_new_points(name, count):
    build, residuals_of, general = CASES[name]
    net = nn.Linear(2, 1, dtype=torch.complex128) if name == "complex" else build()
    params = [*net.parameters(), torch.ones(3, dtype=torch.float64, requires_grad=True)]  # the last is unused
    view = FlatView(params, GroupHandle())
    jacobians = Jacobians(view, Budget(2**30, view.dimension))
    for points in (count, count, count + 2):
        parts = residuals_of(net, torch.randn(points, 2).double().requires_grad_())
        residuals = torch.cat([part.flatten() for part in parts])
        rows = (
            torch.autograd.grad(each, params, retain_graph=True, materialize_grads=True) for each in residuals
        )
        expected = torch.stack(
            [torch.cat([g.contiguous().view(-1).view(torch.float64) for g in row]) for row in rows]
        )
        with torch.no_grad():
            jacobian = jacobians(residuals, [part.shape for part in parts])
            torch.testing.assert_close(
                torch.cat([each.dense(slice(None)) for each in jacobian.parts], 1), expected
            )
            assert general in (None, sum(not isinstance(each, Layer) for each in jacobian.parts))
            equations, wanted = NormalEquations(jacobian, expected, 300), torch.randn_like(residuals)
            assert equations.factor(0.1)
            normal = expected.T @ expected + 0.1 * torch.eye(view.dimension).double()
            torch.testing.assert_close(
                step := equations.solve(wanted), torch.linalg.solve(normal, wanted @ expected)
            )
            torch.testing.assert_close(jacobian.times(step), expected @ step)
            torch.testing.assert_close(equations.column_norms(), expected.norm(dim=0))


def test_a_plan_that_was_made_while_rows_had_no_gradient_is_made_again():
    net, x, weights = network(), torch.randn(9, 2).double(), (torch.arange(9) > 3).double()
    jacobians = Jacobians(FlatView(list(net.parameters()), GroupHandle()), Budget(2**30, 17))
    for own in (weights, 1 + weights):
        bias = jacobians(net(x)[:, 0] * own, [own.shape]).parts[-1]
        assert isinstance(bias, Layer) and torch.equal(bias.dense(slice(None))[:, 0], own)
