"""Tensor parallelism and meshes of two dimensions, against one process."""

import pytest
import torch
import torch.distributed as dist
from helpers import run
from ranks import gathered, load_folder, on_ranks, save_folder
from torch import nn, optim
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module

from torch_sso import LQNSSO, ProjectiveGD


def tensor_parallel(model, mesh=None):
    mesh = mesh or init_device_mesh("cpu", (2,))
    return parallelize_module(model, mesh, {"1": ColwiseParallel(), "3": RowwiseParallel()})


def hybrid(model):
    return fully_shard(model, mesh=init_device_mesh("cpu", (2, 2), mesh_dim_names=("copies", "shards")))


def sharded_twice(model):
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("data", "tensor"))
    return fully_shard(tensor_parallel(model, mesh["tensor"]), mesh=mesh["data"])


def start(layout, lr=0.003, subspace_dim=3, **options):
    torch.manual_seed(0)
    model = layout(nn.Sequential(nn.LayerNorm(6), nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 4)).double())
    return model, ProjectiveGD(
        optim.AdamW(model.parameters(), lr, foreach=False), subspace_dim, 10, **options
    )


def train(model, optimizer, steps):
    x = torch.randn(32, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    run(optimizer, lambda: (model(x) - x[:, :4].sin()).square().mean(), steps)
    return gathered(model)


def check(layout, folder):
    for options in (
        {"balance": False},
        {"variant": "published", "lr": 0.03, "subspace_dim": 1, "process_group": dist.group.WORLD},
    ):
        pair, single = start(layout, **options), start(lambda model: model, **options)
        torch.testing.assert_close(train(*pair, 44), train(*single, 44), atol=1e-7, rtol=0)
        assert pair[1].report.total_jumps == single[1].report.total_jumps > 0, options
    pair, resumed = start(layout, 0.3), start(layout)
    train(*pair, 33)
    save_folder(*pair, folder / layout.__name__)
    load_folder(*resumed, folder / layout.__name__)
    assert torch.equal(end := train(*pair, 17), train(*resumed, 17)) and pair[1].report.balanced > 0
    results = [None] * dist.get_world_size()
    dist.all_gather_object(results, (pair[1].report, end.tolist()))
    assert all(result == results[0] for result in results)


def beside_replicated_parameters(rows, folder):
    check(tensor_parallel, folder)
    model, _ = start(tensor_parallel)
    with pytest.raises(ValueError, match="tensor parallelism"):
        train(model, LQNSSO(model.parameters()), 1)


def on_two_dimensions(rows, folder):
    for layout in (hybrid, sharded_twice):
        check(layout, folder)
    ends = [
        train(
            model, LQNSSO(model.parameters(), max_iter=2, history_size=6, process_group=dist.group.WORLD), 4
        )
        for model in (start(hybrid)[0], start(lambda model: model)[0])
    ]
    torch.testing.assert_close(*ends, atol=1e-7, rtol=0)


@pytest.mark.parametrize("scenario, count", [(beside_replicated_parameters, 2), (on_two_dimensions, 4)])
def test_the_path_is_that_of_one_process(scenario, count, tmp_path):
    on_ranks(scenario, tmp_path, count)
