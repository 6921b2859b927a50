"""What changes with a model's size: the dtype of moves, the number of directions, and work in pieces."""

import copy

import pytest
import torch
from helpers import flat
from torch import optim

from torch_sso import ProjectiveGD
from torch_sso.projective_gd import _layout


def bowl(shapes, steps, **options):
    torch.manual_seed(0)
    params = [torch.randn(shape, requires_grad=True) for shape in shapes]
    optimizer = ProjectiveGD(optim.AdamW(params, 0.01), period=5, **options)
    descend(params, optimizer, steps)
    return params, optimizer


def descend(params, optimizer, steps):
    torch.manual_seed(1)
    for _ in range(steps):
        for param in params:
            param.grad = param.detach() + 3 * torch.rand_like(param) - 1.5
        optimizer.step()


@pytest.mark.parametrize("side, copies", [(1000, 9), (3163, 6.5)])
def test_the_history_shrinks_as_the_model_grows(side, copies):
    (param,), optimizer = bowl([(side, side)], 1)
    held = optimizer.state_dict()["state"][0]
    vectors = [
        value for name, value in held.items() if name.startswith("projective_") and torch.is_tensor(value)
    ]
    assert sum(vector.nbytes for vector in vectors) / param.nbytes - 1 <= copies  # one is the last sample
    assert held["projective_direction_0"].dtype == torch.bfloat16
    assert held["projective_mean"].dtype == held["projective_gradient_sum"].dtype == torch.float32


def test_narrow_moves_follow_the_wide_path_and_resume_bit_for_bit():
    params, optimizer = bowl([(1000, 1000)], 27)
    (start,), _ = bowl([(1000, 1000)], 0)
    (wide,), _ = bowl([(1000, 1000)], 27, history_dtype=torch.float32)
    assert optimizer.report.total_jumps and 0 < (params[0] - wide).norm() < 0.02 * (wide - start).norm()
    twins = copy.deepcopy(params)
    other = ProjectiveGD(optim.AdamW(twins))
    other.load_state_dict(optimizer.state_dict())
    for pair in ((params, optimizer), (twins, other)):
        descend(*pair, 8)
    assert torch.equal(params[0], twins[0])


def test_small_pieces_give_the_same_path(monkeypatch):
    def end():
        torch.manual_seed(0)
        params = [torch.randn(shape).double().requires_grad_() for shape in [(30, 7), (2, 40, 3), (90,), ()]]
        descend(params, optimizer := ProjectiveGD(optim.AdamW(params, 0.1), period=5), 60)
        assert optimizer.report.total_jumps and optimizer.report.balanced
        with optimizer.averaged():
            mean = flat(params)
        return flat(params), mean

    whole = end()
    monkeypatch.setattr(_layout, "_ON_HOST", (1, 32))
    torch.testing.assert_close(end(), whole)
