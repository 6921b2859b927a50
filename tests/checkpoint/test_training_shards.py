"""A training loop that is saved whole and resumed in shards, and the other way round."""

import warnings

import pytest
import torch
import torch.distributed as dist
from ranks import gathered, load_folder, on_ranks, save_folder
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from torch_sso import LQNSSO
from torch_sso.upgrade import Planner

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is", "error:.*drops this checkpoint")
FORMS = {"nested": None, "flattened": StateDictOptions(flatten_optimizer_state_dict=True)}
SAVED_AT, LATER = 45, 15


class Network(nn.Module):
    """67 rows do not fill their blocks, the offsets are sampled, and the last layer has an empty shard."""

    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(3, 67), nn.Tanh(), nn.Linear(67, 8), nn.Tanh(), nn.Linear(8, 1))
        self.offsets = nn.Parameter(torch.zeros(4112))

    def forward(self, inputs):
        error = self.net(inputs)[:, 0] - inputs.sum(1).sin()
        return error.square().mean() + (self.offsets - inputs.mean()).square().mean() / 100


def start(**options):
    torch.manual_seed(0)
    model = Network().double()
    if dist.is_initialized():
        fully_shard(model, mesh=init_device_mesh("cpu", (dist.get_world_size(),)))
    return model, LQNSSO(model.parameters(), **options)


def train(model, optimizer, steps):
    """Every rank sees each batch whole."""
    for step in steps:
        model(torch.randn(32, 3, generator=torch.Generator().manual_seed(step)).double()).backward()
        optimizer.step()
        optimizer.zero_grad()


def momentum(model, optimizer):
    """Of each parameter, and with the axes of its rows taken out."""
    found = []
    for entry in get_state_dict(model, optimizer)[1]["state"].values():
        entry = entry["sso_rows"][0] if entry["sso_rows"] else {k[4:]: v for k, v in entry.items()}
        mean = entry["mean"].full_tensor() if dist.is_initialized() else entry["mean"]
        if "left_axes" in entry:
            padded = torch.cat([mean, entry.get("mean_padding", mean[:0])])
            mean = (torch.block_diag(*entry["left_axes"]).T @ padded)[: len(mean)]
        found.append(mean)
    return found


def saves(rows, folder):
    kind = "sharded" if rows else "plain"
    train(*(pair := start(minibatch=True)), range(SAVED_AT))
    for form, options in FORMS.items():
        save_folder(*pair, folder / f"{kind}, {form}", options)
    saved = gathered(pair[0]), momentum(*pair)
    train(*pair, range(SAVED_AT, SAVED_AT + LATER))
    end = gathered(pair[0])
    if not rows or not rows.start:
        torch.save((*saved, end), folder / f"{kind}.pt")


def assert_resumes(pair, source, is_alike):
    weights, means, expected = torch.load(source)
    torch.testing.assert_close(momentum(*pair), means, atol=1e-12, rtol=0)
    train(*pair, range(SAVED_AT, SAVED_AT + LATER))
    end = gathered(pair[0])
    assert torch.equal(end, expected) if is_alike else (end - expected).norm() < (weights - expected).norm()


def resumes(rows, folder):
    warnings.filterwarnings("error", ".*drops this checkpoint")
    for kind in ("plain", "sharded"):
        is_alike = bool(rows) == (kind == "sharded")
        for form, options in FORMS.items():
            load_folder(*(pair := start(minibatch=True)), folder / f"{kind}, {form}", options=options)
            assert_resumes(pair, folder / f"{kind}.pt", is_alike)
        load_folder(*(pair := start()), folder / f"{kind}, nested", Planner())
        assert_resumes(pair, folder / f"{kind}.pt", is_alike)
    load_folder(*(pair := start()), folder / "no options")
    assert_resumes(pair, folder / "plain.pt", not rows)


def test_the_state_is_kept_either_way(tmp_path):
    train(*(pair := start()), range(SAVED_AT))
    save_folder(*pair, tmp_path / "no options")
    saves(None, tmp_path)
    on_ranks(saves, tmp_path)
    resumes(None, tmp_path)
    on_ranks(resumes, tmp_path)
