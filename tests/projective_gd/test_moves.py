"""Round another library's optimizer, moves stand in for gradients only where they show the loss."""

import warnings
from functools import partial

import pytest
import torch
from helpers import Regression, flat, run
from schedulefree import AdamWScheduleFree
from timm.optim import AdaBelief, Adan, Lion

from torch_sso import ProjectiveGD


@pytest.mark.parametrize("make", [Lion, Adan, AdamWScheduleFree, partial(AdaBelief, betas=(0.99, 0.999))])
@pytest.mark.parametrize("trains_first", [True, False])
def test_a_long_momentum_is_left_alone_with_a_warning(make, trains_first):
    ends = []
    for wrap in (lambda inner: inner, partial(ProjectiveGD, period=5, balance=True)):
        model = Regression(width=12)
        model.net[0].weight.requires_grad_(trains_first)
        optimizer = wrap(make(model.parameters(), lr=1e-3))
        getattr(optimizer, "train", lambda: None)()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for step in range(220):
                run(optimizer, partial(model, slice(step % 3, None, 3)))
        ends.append(flat(model.parameters()))
    assert torch.equal(*ends) and optimizer.report.reason == "long_momentum"
    assert ["momentum is too long" in str(each.message) for each in caught] == [True]


@pytest.mark.parametrize("decay", [1.0, 0.99])
@pytest.mark.parametrize("seed", range(3))
def test_dead_entries_that_coast_draw_no_jumps_after_them(seed, decay):
    """They have a gradient in the first step alone, and the sign of its momentum goes on moving them."""

    def distances(wrap):
        torch.manual_seed(seed)
        x = torch.randn(200, dtype=torch.float64, requires_grad=True)
        optimizer = wrap(Lion([x], 0.01, betas=(0.8, 0.9)))
        for step in range(500):
            x.grad = x.detach() + torch.randn_like(x)
            x.grad[100:] *= not step
            optimizer.step()
            optimizer.param_groups[0]["lr"] *= decay
        return x.detach().view(2, 100).norm(dim=1).tolist()

    (live, dead), (live_alone, dead_alone) = distances(ProjectiveGD), distances(lambda inner: inner)
    assert live < 1.1 * live_alone and dead == pytest.approx(dead_alone, rel=0.05)
