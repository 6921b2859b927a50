"""Fitting an image to a rectified network's statistics, with its pixels kept within [0, 1]."""

from statistics import median

import pytest
import torch
import torch.nn.functional as F
from helpers import run

from torch_sso import LQNSSO

CALLS = 100


def lowest_loss(make, seed, spread):
    torch.manual_seed(seed)
    filters = torch.randn(8, 3, 3, 3) / 5, torch.randn(12, 8, 3, 3) / 8

    def statistics(image):
        maps = F.conv2d(F.conv2d(image, filters[0]).relu(), filters[1]).relu().flatten(1)
        return maps @ maps.T / maps.shape[1]

    wanted, losses = statistics(torch.rand(3, 20, 20)), []
    image = (0.5 + spread * F.avg_pool2d(torch.randn(3, 22, 22), 3, 1)).requires_grad_()
    optimizer = make([image])

    def loss_of():
        image.data.clamp_(0, 1)
        losses.append((loss := 1e4 * F.mse_loss(statistics(image), wanted)).item())
        return loss

    while len(losses) < CALLS:
        run(optimizer, loss_of)
    return min(losses[:CALLS])


@pytest.mark.parametrize("spread", [0.4, 3.0], ids=["few clamped", "many clamped"])
@pytest.mark.parametrize("bounds", [None, (0, 1)], ids=str)
def test_it_ends_no_higher_than_torch_at_equal_calls(bounds, spread):
    makers = lambda params: LQNSSO(params, bounds=bounds), torch.optim.LBFGS
    ours, theirs = ([lowest_loss(make, seed, spread) for seed in range(3)] for make in makers)
    assert median(a / b for a, b in zip(ours, theirs)) <= 1
