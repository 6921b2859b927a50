"""Runs a function on several gloo processes on loopback."""

import multiprocessing
import time
from datetime import timedelta

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from helpers import Regression, flat
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel


def context():
    """New processes that have made the slow imports already."""
    found = multiprocessing.get_context("forkserver")
    found.set_forkserver_preload(
        ["torch._dynamo", "torch.distributed.checkpoint", "pytest", "scipy.optimize"]
    )
    return found


def _join(rank, count, scenario, folder):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store-{count}", timedelta(seconds=90), count, rank)
    scenario(slice(rank, None, count), folder)
    dist.barrier()
    dist.destroy_process_group()


def on_ranks(scenario, folder, count=2):
    """Calls `scenario(rows, folder)` on each rank, with that rank's rows of the data."""
    (folder / f"store-{count}").unlink(missing_ok=True)  # an earlier call's has the old addresses
    deadline = time.monotonic() + 300
    ranks = [context().Process(target=_join, args=(rank, count, scenario, folder)) for rank in range(count)]
    for process in ranks:
        process.start()
    for process in ranks:
        process.join(max(0, deadline - time.monotonic()))
        process.kill()
    assert [process.exitcode for process in ranks] == [0] * count


def parallel(kind):
    # Five hidden units shard unevenly, and the single output leaves the second rank's shards empty.
    model = Regression(torch.float64)
    if kind == "ddp":
        return DistributedDataParallel(model)
    return fully_shard(model, mesh=init_device_mesh("cpu", (dist.get_world_size(),)))


def gathered(model):
    return flat(p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters())


def save_folder(model, optimizer, folder, options=None):
    dcp.save(dict(zip("mo", get_state_dict(model, optimizer, options=options))), checkpoint_id=folder)


def load_folder(model, optimizer, folder, planner=None, options=None, **others):
    template = {**dict(zip("mo", get_state_dict(model, optimizer, options=options))), **others}
    dcp.load(template, checkpoint_id=folder, planner=planner)
    set_state_dict(
        model, optimizer, model_state_dict=template["m"], optim_state_dict=template["o"], options=options
    )
