"""Full-batch LQNSSO on several processes, each with a part of scikit-learn's digits.

torchrun --nproc-per-node 2 examples/distributed.py [--fsdp]
"""

import argparse

import torch
import torch.distributed as dist
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from torch_sso import LQNSSO


def train(fsdp: bool) -> None:
    rank, ranks = dist.get_rank(), dist.get_world_size()
    images, labels = (torch.tensor(array[rank::ranks]) for array in load_digits(return_X_y=True))
    torch.manual_seed(0)
    model: nn.Module = nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 10))
    if fsdp:
        fully_shard(model, mesh=init_device_mesh("cpu", (ranks,)))
    else:
        model = nn.parallel.DistributedDataParallel(model)
    optimizer = LQNSSO(model.parameters(), process_group=dist.group.WORLD)

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        loss = F.cross_entropy(model(images.float() / 16), labels, label_smoothing=0.01)
        loss.backward()
        return loss

    for step in range(5):
        optimizer.step(closure)
        if rank == 0 and optimizer.report:
            print(f"step {step}: loss over all ranks {optimizer.report.loss:.5f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fsdp", action="store_true", help="shard the model and the history")
    args = parser.parse_args()
    dist.init_process_group("gloo")
    train(args.fsdp)
    dist.barrier()
    dist.destroy_process_group()
