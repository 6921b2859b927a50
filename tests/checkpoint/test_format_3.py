"""What version 0.3 stored. Never regenerate `release-0.3.tar.xz`: it stands for the users' own files.

It has each optimizer of `EVERY` and `LONGER` as a state dict, a pickle and a distributed folder, and those
that can be sharded as folders from two ranks. Each comes with the parameters after three more steps.
"""

import pickle
from functools import partial

import pytest
import torch
from helpers import EVERY, Regression, always_settled, partly_bounded, run
from ranks import gathered, load_folder, on_ranks, parallel
from stored import (
    as_in_format_3,
    assert_holds,
    assert_makes_progress,
    assert_trains_on,
    body_of,
    losses_of,
    unpacked,
)

from torch_sso import LQNSSO
from torch_sso.upgrade import Planner, convert

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is", "error:.*drops this checkpoint")
LONGER = {
    "long history": partial(LQNSSO, metric=False, max_iter=2),
    "on batches": partial(LQNSSO, metric=True, minibatch=True, history_size=12),
    "on batches, detected": partial(LQNSSO, metric=True, history_size=12),
    "on batches, unchecked": partial(LQNSSO, metric=True, minibatch=True, history_size=12),
    "on batches, bounded": partial(partly_bounded, minibatch=True, history_size=12),
}


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return unpacked("release-0.3.tar.xz", tmp_path_factory)


def fresh(name):
    model = Regression(torch.float64, 30 if name == "long history" else 5, seed=1)
    return model, (EVERY | LONGER)[name](model.parameters())


def assert_goes_on(name, model, optimizer, expected, rows=slice(None)):
    if "averaged" in expected:
        with always_settled(), optimizer.averaged():
            torch.testing.assert_close(gathered(model), expected["averaged"])
    start, end = gathered(model), expected["after 3 steps"]
    run(optimizer, partial(model, rows), 3)
    (plain := fresh(name)[0]).inputs = model.inputs
    assert_makes_progress(losses_of(plain), start, gathered(model), end)


def assert_is_whole(new, old):
    shown, body = as_in_format_3(new)
    assert_holds(shown, old)
    if body:
        assert_holds(body, body_of(old, "torch_sso"))
    if "torch_sso_wrapper" in old["param_groups"][0]:
        assert_holds(*(body_of(each, "torch_sso_wrapper") for each in (new, old)))


def test_state_dicts_pickles_and_folders(release, tmp_path):
    for name, entry in torch.load(release / "plain.pt", weights_only=True).items():
        loaded, unpickled, from_folder = fresh(name), fresh(name)[0], fresh(name)
        for model in (loaded[0], unpickled):
            model.load_state_dict(entry["model"])
        loaded[1].load_state_dict(entry["optimizer"])
        unpickled.net, its_optimizer = pickle.loads(entry["pickle"].numpy().tobytes())
        folder = release / "plain" / name
        if "on batches" in name:
            pairs = [loaded, (unpickled, its_optimizer), from_folder]
            if "detected" not in name:
                load_folder(*(planned := fresh(name)), folder, Planner())
                convert(folder, folder := tmp_path / name)
                pairs.append(planned)
            load_folder(*from_folder, folder)
            for pair in pairs:
                assert_trains_on(*pair, entry["optimizer"])
            continue
        load_folder(*from_folder, folder)
        for model, optimizer in (loaded, (unpickled, its_optimizer), from_folder):
            assert_is_whole(optimizer.state_dict(), entry["optimizer"])
            assert_goes_on(name, model, optimizer, entry)


def test_sharded_folders_in_one_process(release):
    for name, entry in torch.load(release / "sharded.pt", weights_only=True).items():
        load_folder(*(pair := fresh(name)), release / "sharded" / name)
        assert_goes_on(name, *pair, entry)


def opens_sharded_folders(rows, folder):
    stored = torch.load(folder / "sharded.pt", weights_only=True)
    for name in ("adaptive-metric", "bounded", "wrapped-adam"):
        model = parallel("fsdp")
        load_folder(model, optimizer := EVERY[name](model.parameters()), folder / "sharded" / name)
        assert_goes_on(name, model, optimizer, stored[name], rows)


def test_sharded_folders_on_two_ranks(release):
    on_ranks(opens_sharded_folders, release)
