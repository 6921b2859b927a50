import copy
import io
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import EVERY, Regression, flat, run
from ranks import load_folder, save_folder

from torch_sso import LQNSSO, ProjectiveGD
from torch_sso.classic import ConjugateGradient

HERE = Path(__file__).parent


def start(name, steps=0, dtype=torch.float32, **options):
    model = Regression(dtype, **options)
    optimizer = EVERY[name](model.parameters())
    run(optimizer, model, steps)
    return model, optimizer


def through_file(value):
    stream = io.BytesIO()
    torch.save(value, stream)
    return torch.load(io.BytesIO(stream.getvalue()), weights_only=True)


def save(model, optimizer):
    return through_file({"model": model.state_dict(), "optimizer": optimizer.state_dict()})


def resume(name, saved, dtype=torch.float32):
    model, optimizer = start(name, dtype=dtype, seed=1)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    return model, optimizer


def finish(model, optimizer, steps=8):
    run(optimizer, model, steps)
    return flat(model.parameters())


@pytest.mark.parametrize("steps", [0, 1, 4, 14])
@pytest.mark.parametrize("name", EVERY)
def test_resuming_is_bit_for_bit(name, steps):
    original = start(name, steps)
    resumed = resume(name, save(*original))
    assert torch.equal(finish(*resumed), finish(*original)) and resumed[1].report == original[1].report


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    "name",
    [
        "adaptive",
        "adaptive-small",
        "adaptive-metric",
        "bounded",
        "bounded-metric",
        "published",
        "wrapped-adam",
    ],
)
def test_resuming_a_minibatch_run_is_bit_for_bit(name, dtype):
    def train(model, optimizer, steps):
        for step in steps:
            run(optimizer, lambda step=step: model(slice(step % 4, None, 4)))
        return flat(model.parameters())

    original = start(name, dtype=dtype)
    for group in original[1].param_groups:
        group["max_iter"] = None
    for saved_at, end in ((11, 30), (60, 70)):
        train(*original, range(saved_at))
        resumed = resume(name, save(*original), dtype)
        assert torch.equal(train(*resumed, range(saved_at, end)), train(*original, range(saved_at, end)))


@pytest.mark.parametrize("wrap", [lambda inner: inner, lambda inner: ProjectiveGD(inner, 3, 4)])
@pytest.mark.filterwarnings("ignore:.*for minibatches")
def test_resuming_after_a_step_that_held_still_is_bit_for_bit(wrap):
    models = Regression(), Regression()
    inner, other = (LQNSSO(model.parameters()) for model in models)
    original, resumed, step = wrap(inner), wrap(other), 0
    while step < 20 or inner.report.iterations:
        run(original, lambda step=step: models[0](slice(step % 4, None, 4)))
        step += 1
        assert step < 100
    saved = save(models[0], original)
    models[1].load_state_dict(saved["model"])
    resumed.load_state_dict(saved["optimizer"])
    for model, optimizer in zip(models, (original, resumed)):
        for step in range(20):
            run(optimizer, lambda model=model, step=step: model(slice(step % 4, None, 4)))
    assert torch.equal(*(flat(model.parameters()) for model in models))


def test_resuming_in_a_new_process_is_bit_for_bit(tmp_path):
    runs = {name: start(name, 10) for name in EVERY}
    torch.save({name: save(*pair) for name, pair in runs.items()}, tmp_path / "saved.pt")
    code = (
        "import sys, torch; sys.path.append('..'); from test_checkpoints import finish, resume; "
        "saved = torch.load(sys.argv[1], weights_only=True); "
        "torch.save({name: finish(*resume(name, entry)) for name, entry in saved.items()}, sys.argv[1])"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "saved.pt"], cwd=HERE, check=True, timeout=120)
    for name, end in torch.load(tmp_path / "saved.pt").items():
        assert torch.equal(end, finish(*runs[name])), name


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
@pytest.mark.parametrize("name", EVERY)
def test_copies_continue_bit_for_bit(name, duplicate):
    original = start(name, 7)
    torch.optim.lr_scheduler.StepLR(original[1], 100)  # it patches the instance's step method
    twin = duplicate(original)
    assert torch.equal(finish(*twin), finish(*original))


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize(
    "name", ["adaptive", "adaptive-metric", "published", "wrapped-adam", "wrapped-sgd", "wrapped-lqnsso"]
)
def test_distributed_checkpoint_on_one_process(name, tmp_path):
    original, fresh = start(name, 10), start(name, seed=1)
    original[1].zero_grad()
    save_folder(*original, tmp_path)
    load_folder(*fresh, tmp_path)
    assert torch.equal(finish(*fresh), finish(*start(name, 10)))


def test_a_checkpoint_is_a_copy():
    model, optimizer = start("adaptive-small", 3)
    checkpoint = optimizer.state_dict()
    before = repr(checkpoint)
    finish(model, optimizer)
    optimizer.load_state_dict(checkpoint)
    finish(model, optimizer)
    assert repr(checkpoint) == before


@pytest.mark.parametrize(
    "source, target",
    [(torch.float32, torch.float64), (torch.float64, torch.float32), (torch.float32, torch.bfloat16)],
)
def test_loading_follows_the_dtype_and_keeps_the_matrices(source, target):
    original = start("adaptive", 6, source)
    model, optimizer = resume("adaptive", save(*original), target)
    rule, before = optimizer._driver.rule, model().item()
    assert np.array_equal(rule.space.model.parts, original[1]._driver.rule.space.model.parts)
    assert rule.space.basis.rows._chunks[0].dtype == torch.promote_types(target, torch.float32)
    finish(model, optimizer)
    assert model().item() < before
    original = start("wrapped-adam", 14, source)
    _, optimizer = resume("wrapped-adam", save(*original), target)
    assert np.array_equal(
        optimizer._run.histories.all[0].jumper.curvature, original[1]._run.histories.all[0].jumper.curvature
    )


def newer(checkpoint):
    for value in checkpoint["param_groups"][0].values():
        if isinstance(value, dict) and value:
            value["format_version"] += 1
    return checkpoint


def saved_by(name, **options):
    return start(name, 3, **options)[1].state_dict()


def plain(kind, **options):
    model = Regression(**options)
    optimizer = kind(model.parameters())
    run(optimizer, model)
    return optimizer.state_dict()


@pytest.mark.parametrize(
    "name, make, cause",
    [
        ("adaptive", lambda: saved_by("adaptive", width=6), "another model"),
        ("adaptive", lambda: LQNSSO([torch.zeros(1)]).state_dict(), "another model"),
        ("adaptive", lambda: saved_by("published"), "variant"),
        ("adaptive", lambda: plain(ConjugateGradient), "optimizer is 'ConjugateGradient'"),
        ("adaptive", lambda: plain(torch.optim.LBFGS), "not written by LQNSSO"),
        ("adaptive", lambda: newer(saved_by("adaptive")), "format version 5"),
        ("adaptive", lambda: {**saved_by("adaptive"), "state": {}}, "damaged"),
        ("adaptive", lambda: Regression().state_dict(), "not an optimizer's"),
        ("wrapped-adam", lambda: saved_by("wrapped-adam", width=6), "another model"),
        ("wrapped-adam", lambda: plain(torch.optim.AdamW, width=6), "another model"),
        ("wrapped-adam", lambda: plain(torch.optim.SGD), "another kind"),
        ("wrapped-adam", lambda: saved_by("wrapped-sgd"), "inner is 'SGD'"),
        ("wrapped-sgd", lambda: saved_by("wrapped-published"), "variant"),
        ("wrapped-adam", lambda: newer(saved_by("wrapped-adam")), "format version 5"),
    ],
)
def test_a_wrong_checkpoint_is_refused_and_changes_nothing(name, make, cause):
    model, optimizer = start(name, 6)
    with pytest.raises(ValueError, match=cause):
        optimizer.load_state_dict(make())
    assert torch.equal(finish(model, optimizer), finish(*start(name, 6)))


def test_the_wrapper_can_join_and_leave_a_run():
    model, twin = Regression(), Regression()
    optimizer = torch.optim.Adam(model.parameters())
    for wrap in (ProjectiveGD, lambda inner: inner):
        run(optimizer, model, 5)
        checkpoint = through_file(getattr(optimizer, "inner", optimizer).state_dict())
        optimizer = wrap(torch.optim.Adam(model.parameters()))
        optimizer.load_state_dict(checkpoint)
    assert torch.equal(finish(model, optimizer, 5), finish(twin, torch.optim.Adam(twin.parameters()), 15))
