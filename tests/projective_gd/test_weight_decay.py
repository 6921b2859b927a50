"""The penalty that stands for an inner optimizer's weight decay."""

import math

import pytest
import torch
from torch import optim

from torch_sso.projective_gd._space import Space
from torch_sso.projective_gd._weight_decay import complete_gradient, complete_loss


class Muon(optim.Optimizer):
    """Only its name and options matter here."""

    def __init__(self, params, **options):
        super().__init__(params, {"lr": 0.1, "weight_decay": 0.5, **options})

    def step(self): ...


@pytest.mark.parametrize(
    "make, shape, scale",
    [
        (lambda p: optim.SGD(p, 0.1, weight_decay=0.5), (2, 9), 1.0),
        (lambda p: optim.AdamW(p, eps=0.25, weight_decay=0.5), (2, 9), 3.25),
        (lambda p: optim.NAdam(p, eps=0, weight_decay=0.5, decoupled_weight_decay=True), (2, 9), 3.0),
        (Muon, (1,), 3.0),
        (Muon, (2, 9), 3.0),
        (lambda p: Muon(p, ns_steps=5), (2, 16), 3 * math.sqrt(16)),
        (lambda p: Muon(p, ns_steps=5), (2, 4, 4), 3.0),
        (lambda p: Muon(p, ns_steps=5, adjust_lr_fn="match_rms_adamw"), (2, 9), 3 * 5.0),
    ],
)
def test_it_is_scaled_by_what_the_optimizer_divides_a_gradient_of_three_by(make, shape, scale):
    x, unused = torch.randn(shape).double(), torch.ones(2).double()
    inner, space, x.grad = make([x, unused]), Space([x, unused]), torch.full_like(x, 3)
    inner.step()
    gradient, mean = space.zeros(), space.zeros()
    space.copy(mean)
    gradient[0].fill_(1e-30)
    complete_gradient(inner, space, gradient, mean, [True, False])
    torch.testing.assert_close([gradient[0], gradient[1]], [0.5 * scale * x, 0 * unused], atol=0, rtol=1e-4)
    expected = 1 + 0.25 * scale * x.square().sum().item()
    assert complete_loss(inner, space, torch.ones(())).item() == pytest.approx(expected, 1e-4)


def test_one_loss_cannot_be_both_raised_and_lowered():
    params = [torch.ones(1), torch.ones(1)]
    inner = optim.SGD([{"params": params[:1], "maximize": True}, {"params": params[1:]}])
    with pytest.raises(ValueError, match="agree on maximize"):
        complete_loss(inner, Space(params), torch.ones(()))
