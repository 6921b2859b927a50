"""What versions 0.1 and 0.2 stored. Never regenerate a file in tests/data: they stand for the users' own.

`release-0.2.tar.xz` has each optimizer of `EVERY` as a state dict, a pickle and distributed folders, with the
parameters after three more steps, and for a wrapper those that `averaged()` gave.
"""

import pickle
import shutil
import subprocess
import sys

import pytest
import torch
import torch.distributed as dist
from helpers import EVERY, Regression, always_settled, flat, run
from ranks import gathered, load_folder, on_ranks, parallel
from stored import (
    DATA,
    as_in_format_3,
    assert_holds,
    assert_makes_progress,
    assert_trains_on,
    body_of,
    losses_of,
    unpacked,
)
from torch.distributed.checkpoint import CheckpointException

from torch_sso import LQNSSO, ProjectiveGD
from torch_sso.upgrade import Planner, convert

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is", "error:.*drops this checkpoint")

LOSS_AT = losses_of(Regression(torch.float64))


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return unpacked("release-0.2.tar.xz", tmp_path_factory)


def fresh(name):
    model = Regression(torch.float64, seed=1)
    return model, EVERY[name](model.parameters())


def resumed(name, entry):
    model, optimizer = fresh(name)
    model.load_state_dict(entry["model"])
    optimizer.load_state_dict(entry["optimizer"])
    return model, optimizer


def assert_is_whole(new, old):
    shown, body = as_in_format_3(new)
    assert_holds(
        shown, {**old, "state": {key: own for key, own in old["state"].items() if key in new["state"]}}
    )
    if body:
        assert_holds(body, body_of(old, "torch_sso"))
    if "torch_sso_wrapper" not in old["param_groups"][0]:
        return
    before, after = (body_of(each, "torch_sso_wrapper") for each in (old, new))
    assert_holds(after, {name: before[name] for name in ("settings", "steps", "report")})
    method, (history,) = before["method"], after["histories"]
    assert not history["has_begun"]
    assert_holds(
        history["jump"], {k: method[k] for k in ("count", "curvature", "lengths", "samples") if k in method}
    )
    expected = {f"direction_{place}": vector for place, vector in enumerate(method["directions"])}
    if "samples" in method:
        expected |= {"offset_sum": method["offset_sum"], "first_iterate": method["anchor"]}
    else:
        expected |= {"last_mean": method["last_x"], "mean": method["x_sum"] / max(method["count"], 1)}
        expected |= {name: method[name] for name in ("gradient_sum", "last_gradient")}
    if balance := method.get("balance"):
        entry = new["state"][0]
        found = entry["projective_seen"] - entry["projective_anchor"], entry["projective_last_move"]
        torch.testing.assert_close(flat(found), flat([balance["move"][:15], balance["previous"][:15]]))
    for name, vector in expected.items():
        assert torch.equal(
            flat(entry[f"projective_{name}"] for entry in new["state"].values()).double(), vector
        )


def assert_goes_on(model, optimizer, expected, rows=slice(None)):
    if "averaged" in expected:
        with always_settled(), optimizer.averaged():
            torch.testing.assert_close(gathered(model), expected["averaged"])
    start, end = gathered(model), expected["after 3 steps"]
    run(optimizer, lambda: model(rows), 3)
    assert_makes_progress(LOSS_AT, start, gathered(model), end)


def test_state_dicts_of_format_1():
    for name, entry in torch.load(DATA / "checkpoints-v1.pt", weights_only=True).items():
        model, optimizer = resumed(name, entry)
        assert_is_whole(optimizer.state_dict(), entry["optimizer"])
        assert_goes_on(model, optimizer, entry)


def test_pickles_of_format_1():
    for entry in torch.load(DATA / "pickles-v1.pt", weights_only=True).values():
        model = Regression(torch.float64)
        model.net, optimizer = pickle.loads(entry["pickle"].numpy().tobytes())
        assert_goes_on(model, optimizer, entry)
        if isinstance(optimizer, LQNSSO):  # which had no bounds then
            optimizer.add_param_group({"params": [torch.zeros(1, dtype=torch.float64)]})
            assert [group["bounds"] for group in optimizer.param_groups] == [None, None]


def test_state_dicts_of_format_2():
    """Those named "on batches" took every fourth row in turn."""
    for title, entry in torch.load(DATA / "checkpoints-v2.pt", weights_only=True).items():
        name, *on_batches = title.split(" ", 1)
        model, optimizer = resumed(name, entry)
        if (
            on_batches
            and isinstance(inner := getattr(optimizer, "inner", optimizer), LQNSSO)
            and inner._training
        ):
            assert_trains_on(model, optimizer, entry["optimizer"])
            continue
        assert_is_whole(optimizer.state_dict(), entry["optimizer"])
        if not on_batches:
            assert_goes_on(model, optimizer, entry)
            continue
        start, end = flat(model.parameters()), entry["after 3 steps"]
        for step in range(3):
            run(optimizer, lambda model=model, step=step: model(slice(step, None, 4)))
        assert_makes_progress(LOSS_AT, start, flat(model.parameters()), end)


def test_state_dicts_and_pickles_of_version_0_2(release):
    for name, entry in torch.load(release / "plain.pt", weights_only=True).items():
        model = Regression(torch.float64)
        model.net, optimizer = pickle.loads(entry["pickle"].numpy().tobytes())
        for pair in ((model, optimizer), resumed(name, entry)):
            assert_is_whole(pair[1].state_dict(), entry["optimizer"])
            assert_goes_on(*pair, entry)


@pytest.mark.parametrize("way", ["planner", "converter"])
@pytest.mark.parametrize("kind", ["plain", "sharded"])
def test_folders_of_version_0_2_in_one_process(release, kind, way, tmp_path):
    for name, entry in torch.load(release / f"{kind}.pt", weights_only=True).items():
        model, optimizer = fresh(name)
        if way == "planner":
            load_folder(model, optimizer, release / kind / name, Planner())
        else:
            convert(release / kind / name, tmp_path / name)
            load_folder(model, optimizer, tmp_path / name)
        assert_goes_on(model, optimizer, entry)


def opens_folders_of_version_0_2(rows, folder):
    shardable = torch.load(folder / "sharded.pt", weights_only=True)
    for kind in ("plain", "sharded"):
        stored = torch.load(folder / f"{kind}.pt", weights_only=True)
        for name in (
            "adaptive",
            "bounded",
            "published",
            "cg-beale",
            *(n for n in shardable if "wrapped" in n),
        ):
            for source, planner in ((folder / kind / name, Planner()), (folder / "new" / kind / name, None)):
                model = parallel("fsdp")
                optimizer = EVERY[name](model.parameters())
                load_folder(model, optimizer, source, planner)
                assert_goes_on(model, optimizer, stored[name], rows)


def test_folders_of_version_0_2_on_two_ranks(release):
    for source in [*release.glob("plain/*"), *release.glob("sharded/*")]:
        if source.name in ("adaptive", "bounded", "published", "cg-beale") or "wrapped" in source.name:
            convert(source, release / "new" / source.relative_to(release))
    on_ranks(opens_folders_of_version_0_2, release)


def opens_folders_of_format_1(rows, folder):
    makers = {
        "lqnsso": lambda p: LQNSSO(p, max_iter=2, history_size=20, process_group=dist.group.WORLD),
        "wrapped": lambda p: ProjectiveGD(torch.optim.AdamW(p, 0.03), 3, 2),
    }
    for old in sorted((DATA / "distributed-v1").iterdir()):
        kind, name = old.name.split("-")
        for source, planner in ((old, Planner()), (folder / old.name, None)):
            model = parallel(kind)
            optimizer, later = makers[name](model.parameters()), gathered(model)
            load_folder(model, optimizer, source, planner, later=later)
            start = gathered(model)
            run(optimizer, lambda model=model: model(rows), 10)
            assert_makes_progress(LOSS_AT, start, gathered(model), later)


def test_folders_of_format_1_on_two_ranks(tmp_path):
    for old in (DATA / "distributed-v1").iterdir():
        convert(old, tmp_path / old.name)
    on_ranks(opens_folders_of_format_1, tmp_path)


def test_an_old_folder_gives_the_error_that_the_manual_quotes(release):
    with pytest.raises(CheckpointException, match=r"Missing key in checkpoint state_dict: .*\.projective_"):
        load_folder(*fresh("wrapped-adam"), release / "plain" / "wrapped-adam")


def test_the_command_writes_a_new_folder_and_leaves_the_old_one_alone(release, tmp_path):
    old = shutil.copytree(release / "plain" / "wrapped-lqnsso", tmp_path / "old")
    (old / "meta.pt").write_text("a framework's own")
    before = {file.name: file.read_bytes() for file in old.iterdir()}
    command = [sys.executable, "-m", "torch_sso.upgrade", old, tmp_path / "new"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    assert "LQNSSO from format 2" in printed and "subspace_dim=2" in printed
    assert before == {file.name: file.read_bytes() for file in old.iterdir()}
    assert (tmp_path / "new" / "meta.pt").read_text() == "a framework's own"
    (shutil.copytree(old, tmp_path / "broken") / "__0_0.distcp").write_bytes(b"cut")
    for source, target, cause in (
        ("old", "new", "exists already"),
        ("old", "old/new", "is inside"),
        ("new", "newer", "can stay as it is"),
        (".", "newer", "no .metadata"),
        ("broken", "newer", "damaged"),
    ):
        with pytest.raises(ValueError, match=cause):
            convert(tmp_path / source, tmp_path / target)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["broken", "new", "old"]
