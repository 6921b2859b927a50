"""`averaged()` never gives a clearly worse model than the last weights are."""

import copy
import gc
import warnings

import pytest
import torch
from helpers import flat, run
from ranks import on_ranks
from torch import nn, optim
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard

from torch_sso import ProjectiveGD


def regression(lr, steps, noise, decays):
    """Held-out losses along the run: of the last weights, and inside `averaged()`."""
    model, held, pairs = nn.Linear(30, 1), torch.randn(2000, 30), []
    optimizer = ProjectiveGD(optim.AdamW(model.parameters(), lr))
    scheduler = optim.lr_scheduler.CosineAnnealingLR(optimizer, steps if decays else 10**9)

    def loss_of(x, noise=0.0):
        return (model(x)[:, 0] - x.sum(1) + noise * torch.randn(len(x))).square().mean()

    for step in range(1, steps + 1):
        run(optimizer, lambda: loss_of(torch.randn(16, 30), noise))
        scheduler.step()
        if step % 100 == 0:
            last = loss_of(held).item() + noise**2
            with optimizer.averaged():
                pairs.append((last, loss_of(held).item() + noise**2))
    return pairs


@pytest.mark.parametrize("decays", [False, True])
@pytest.mark.parametrize("lr, noise", [(1e-3, 0.0), (1e-2, 0.0), (1e-2, 1.0), (0.1, 1.0)])
def test_it_does_not_lag(lr, noise, decays):
    assert all(mean < 1.03 * last + 1e-6 for last, mean in regression(lr, 400, noise, decays))


def test_it_removes_the_noise_of_a_constant_rate():
    last, mean = regression(0.1, 400, 1.0, False)[-1]
    assert mean - 1 < (last - 1) / 4


def settled(model, rows=slice(None), steps=80):
    torch.manual_seed(0)
    x, y = torch.randn(256, 12), torch.randn(256, 12)
    optimizer = ProjectiveGD(optim.SGD(model.parameters(), 0.5, weight_decay=0.1), 3, 10)
    for batch in torch.randint(256, (steps, 16)):
        run(optimizer, lambda batch=batch[rows]: (model(x[batch]) - y[batch]).square().mean())
    return optimizer, x


NORMS = {
    "plain": lambda: nn.BatchNorm1d(12),
    "no parameters": lambda: nn.Sequential(nn.BatchNorm1d(12, affine=False)),
    "frozen": lambda: nn.BatchNorm1d(12).requires_grad_(False),
}


@pytest.mark.parametrize("is_frozen", [False, True])
@pytest.mark.parametrize("norm", NORMS)
def test_statistics_are_never_paired_with_other_weights(norm, is_frozen, request):
    optimizer, x = settled(model := nn.Sequential(nn.Linear(12, 12), NORMS[norm](), nn.Linear(12, 12)))
    before = copy.deepcopy(model.state_dict())
    if is_frozen:
        gc.freeze()
        request.addfinalizer(gc.unfreeze)
    with pytest.warns(UserWarning, match="BatchNorm"), optimizer.averaged():
        torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    with optimizer.averaged(lambda: optim.swa_utils.update_bn([x], model)):
        assert not torch.equal(model[0].weight, before["0.weight"])
        torch.testing.assert_close(next(model.buffers()), model[0](x).mean(0).detach())
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_a_refresh_that_fails_costs_nothing():
    optimizer, _ = settled(model := nn.Sequential(nn.Linear(12, 12), nn.BatchNorm1d(12)))
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(RuntimeError, match="shapes"):
        optimizer.averaged(lambda: optim.swa_utils.update_bn([torch.ones(2, 3)], model)).__enter__()
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    with pytest.raises(TypeError, match="refresh must be a function"):
        optimizer.averaged([])
    optimizer.state_dict()


def test_other_models_and_layers_without_statistics_do_not_matter():
    other, model = (
        nn.BatchNorm1d(3),
        nn.Sequential(nn.Linear(12, 12), nn.BatchNorm1d(12, track_running_stats=False)),
    )
    optimizer, _ = settled(model)
    last = flat(model.parameters())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with optimizer.averaged():
            assert not torch.equal(flat(model.parameters()), last) and other.track_running_stats


def passes_use_the_weights_of_the_moment(rows, _):
    for shard in (
        lambda model: fully_shard(model, mesh=init_device_mesh("cpu", (2,))),
        lambda model: FullyShardedDataParallel(model, device_id=torch.device("cpu")),
    ):
        torch.manual_seed(0)
        optimizer, x = settled(model := shard(nn.Linear(12, 12)), rows)
        with torch.no_grad():
            last = model(x)
            with optimizer.averaged():
                assert not torch.allclose(model(x), last, atol=1e-3)
            assert torch.equal(model(x), last)


def test_under_fsdp(tmp_path):
    on_ranks(passes_use_the_weights_of_the_moment, tmp_path)
