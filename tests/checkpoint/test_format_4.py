"""What format 4 stores. Never regenerate `format-4.tar.xz`: it stands for the users' own files.

It has each optimizer of `OPTIMIZERS` as a state dict, a pickle and a distributed folder, and some as
flattened folders or as folders from two ranks. Each comes with the parameters after three more steps.
"""

import pickle
from functools import partial

import pytest
import torch
from helpers import EVERY, Regression, partly_bounded, run
from ranks import gathered, load_folder, on_ranks, parallel
from stored import Foreign, assert_holds, assert_makes_progress, body_of, losses_of, unpacked
from torch.distributed.checkpoint.state_dict import StateDictOptions

from torch_sso import LQNSSO, GaussNewton, ProjectiveGD

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is", "error:.*drops this checkpoint")
OPTIMIZERS = {
    **EVERY,
    "long history": partial(LQNSSO, metric=False, max_iter=2),
    "gauss-newton": partial(GaussNewton, warm_up=4),
    "wrapped-foreign": lambda params: ProjectiveGD(Foreign(params, 0.003), 3, 4),
    "on batches": partial(LQNSSO, minibatch=True),
    "on batches, detected": LQNSSO,
    "on batches, no closure": LQNSSO,
    "on batches, decayed": partial(LQNSSO, weight_decay=0.01, betas=(0.8, 0.95)),
    "on batches, bounded": partial(partly_bounded, minibatch=True),
    "on batches, wrapped": lambda params: ProjectiveGD(LQNSSO(params, minibatch=True), 3, 4),
}
WIDTHS = {"long history": 30, "on batches, decayed": 67}  # 67 rows do not fill their blocks
FLATTENED = StateDictOptions(flatten_optimizer_state_dict=True)


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return unpacked("format-4.tar.xz", tmp_path_factory)


def fresh(name, seed=1):
    model = Regression(torch.float64, WIDTHS.get(name, 5), seed)
    return model, OPTIMIZERS[name](model.parameters())


def advance(name, model, optimizer, steps):
    for step in range(steps):
        rows = slice(step % 4, None, 4) if "on batches" in name else slice(None)
        if name == "gauss-newton":
            optimizer.step(lambda: model.net(model.inputs)[:, 0] - model.inputs.sum(1).sin())
        elif "no closure" in name:
            optimizer.zero_grad()
            model(rows).backward()
            optimizer.step()
        else:
            run(optimizer, partial(model, rows))


def assert_goes_on(name, model, optimizer, expected):
    start = gathered(model)
    advance(name, model, optimizer, 3)
    assert_makes_progress(losses_of(fresh(name, 0)[0]), start, gathered(model), expected["after 3 steps"])


def assert_is_whole(new, old):
    assert_holds(new, old)
    for key in old["param_groups"][0].keys() & {"torch_sso", "torch_sso_wrapper"}:
        assert_holds(body_of(new, key), body_of(old, key))
    for place, entry in old["state"].items():
        if isinstance(rows := entry.get("sso_rows"), tuple):  # with the training rule's state
            torch.testing.assert_close(new["state"][place]["sso_rows"], rows, atol=0, rtol=0)


def test_state_dicts_pickles_and_folders(release):
    for name, entry in torch.load(release / "plain.pt", weights_only=True).items():
        loaded, unpickled = fresh(name), fresh(name, 0)[0]
        loaded[0].load_state_dict(entry["model"])
        loaded[1].load_state_dict(entry["optimizer"])
        unpickled.net, its_optimizer = pickle.loads(entry["pickle"].numpy().tobytes())
        pairs = [loaded, (unpickled, its_optimizer), fresh(name)]
        load_folder(*pairs[-1], release / "plain" / name)
        if (folder := release / "flattened" / name).exists():
            pairs.append(fresh(name))
            load_folder(*pairs[-1], folder, options=FLATTENED)
        for model, optimizer in pairs:
            assert_is_whole(optimizer.state_dict(), entry["optimizer"])
            assert_goes_on(name, model, optimizer, entry)


def opens_sharded_folders(rows, folder):
    for name, entry in torch.load(folder / "sharded.pt", weights_only=True).items():
        model = parallel("fsdp") if rows else fresh(name)[0]
        load_folder(model, optimizer := OPTIMIZERS[name](model.parameters()), folder / "sharded" / name)
        assert_goes_on(name, model, optimizer, entry)


def test_sharded_folders_in_one_process_and_on_two_ranks(release):
    opens_sharded_folders(None, release)
    on_ranks(opens_sharded_folders, release)
