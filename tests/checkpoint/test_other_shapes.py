"""Resuming in another shape than the run was saved in. AdamW is the control."""

import copy
import io
import warnings

import pytest
import torch
import torch.distributed as dist
from helpers import EVERY, Regression, flat, run
from ranks import gathered, load_folder, on_ranks, parallel, save_folder
from torch import nn, optim
from torch.distributed.checkpoint import DefaultLoadPlanner, FileSystemReader
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict
from torch.distributed.fsdp import FullyShardedDataParallel

from torch_sso import LQNSSO, ProjectiveGD
from torch_sso.upgrade import Planner

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is", "error:.*drops this checkpoint")

OPTIMIZERS = {
    "AdamW": lambda params: optim.AdamW(params, 0.003),
    "wrapped": lambda params: ProjectiveGD(optim.AdamW(params, 0.003), 3, 4),
    "wrapped SGD": lambda params: ProjectiveGD(optim.SGD(params, 0.02), 3, 4),
    "wrapped, published": lambda params: ProjectiveGD(optim.SGD(params, 0.1), variant="published"),
    "LQNSSO": lambda params: LQNSSO(params, max_iter=1, history_size=6),
    "wrapped LQNSSO": lambda params: ProjectiveGD(LQNSSO(params, max_iter=1, history_size=6), 2, 3),
}
FORMS = {
    "nested": None,
    "flattened": StateDictOptions(flatten_optimizer_state_dict=True),
    "full": StateDictOptions(full_state_dict=True),
}
SAVED_AT, LATER = 14, 8


def start(name, steps=0, is_sharded=False):
    """Every rank sees all the data, so that any number of them takes the same path."""
    model = parallel("fsdp") if is_sharded else Regression(torch.float64)
    optimizer = OPTIMIZERS[name](model.parameters())
    run(optimizer, model, steps)
    return model, optimizer


def finish(model, optimizer):
    run(optimizer, model, LATER)
    return gathered(model)


def saves(rows, folder):
    for name in OPTIMIZERS:
        pair = start(name, SAVED_AT, dist.is_initialized())
        for form, options in FORMS.items():
            save_folder(*pair, folder / f"{name}, {form}, {'sharded' if rows else 'plain'}", options)


def resumes(rows, folder):
    warnings.filterwarnings("error", ".*drops this checkpoint")
    for name in OPTIMIZERS:
        expected = torch.load(folder / f"{name}.pt")
        for source in sorted(folder.glob(f"{name}, [nf]*")):
            pair = start(name, is_sharded=dist.is_initialized())
            load_folder(*pair, source, options=FORMS[source.name.split(", ")[-2]])
            torch.testing.assert_close(finish(*pair), expected, atol=1e-7, rtol=0, msg=source.name)


def test_between_one_process_and_any_number_of_ranks_in_every_form(tmp_path):
    for name in OPTIMIZERS:
        torch.save(finish(*start(name, SAVED_AT)), tmp_path / f"{name}.pt")
    saves(None, tmp_path)
    on_ranks(saves, tmp_path, 2)
    resumes(None, tmp_path)
    on_ranks(resumes, tmp_path, 3)


def drops_its_history(name):
    """LQNSSO's history is about one set of parameters, and it says so."""
    return pytest.warns(UserWarning, match="LQNSSO drops") if "LQNSSO" in name else warnings.catch_warnings()


@pytest.mark.parametrize("layer", [0, 2])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_after_freezing(name, form, layer, tmp_path):
    original, (model, optimizer) = start(name, SAVED_AT), start(name)
    save_folder(*original, tmp_path, FORMS[form])
    model.net[layer].requires_grad_(False)
    with drops_its_history(name):
        load_folder(model, optimizer, tmp_path, options=FORMS[form])
    finish(model, optimizer)
    assert torch.equal(*(flat(each.net[layer].parameters()) for each in (model, original[0])))
    assert model() < original[0]()
    if name in ("wrapped", "wrapped SGD"):
        assert (
            optimizer.report.step == 20 and optimizer.report.total_jumps == original[1].report.total_jumps + 2
        )


@pytest.mark.parametrize("layer", [0, 2])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_after_unfreezing(name, layer, tmp_path):
    original, resumed = start(name), start(name)
    original[0].net[layer].requires_grad_(False)
    run(original[1], original[0], SAVED_AT)
    save_folder(*original, tmp_path)
    load_folder(*resumed, tmp_path, DefaultLoadPlanner(allow_partial_load=True))
    original[0].requires_grad_(True)
    if "AdamW" in repr(original[1]):  # the template has counted the step that made it
        for param in resumed[0].net[layer].parameters():
            resumed[1].state[param]["step"].zero_()
    assert torch.equal(finish(*resumed), finish(*original))


def swap(model, optimizer):
    old, model.net[0].bias = model.net[0].bias, nn.Parameter(model.net[0].bias.detach().clone())
    optimizer.param_groups[0]["params"][1] = model.net[0].bias
    optimizer.state[model.net[0].bias] = optimizer.state.pop(old, {})


def resize(model, optimizer):
    for param, side in ((model.net[0].weight, 0), (model.net[0].bias, 0), (model.net[2].weight, 1)):
        param.grad, param.data = None, param.data.narrow(side, 0, 4).clone()
        for key in optimizer.state[param].keys() & {"exp_avg", "exp_avg_sq"}:
            optimizer.state[param][key] = optimizer.state[param][key].narrow(side, 0, 4).clone()


@pytest.mark.parametrize("way", ["state dict", "folder", "copy"])
@pytest.mark.parametrize("surgery", [swap, resize])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_just_after_tensors_were_swapped_or_resized(name, surgery, way, tmp_path):
    original, unsaved = start(name, SAVED_AT), start(name, SAVED_AT)
    for pair in (original, unsaved):
        surgery(*pair)
    model = Regression(torch.float64, width=len(original[0].net[0].bias))
    resumed = model, OPTIMIZERS[name](model.parameters())
    if way == "folder":
        save_folder(*original, tmp_path)
        load_folder(*resumed, tmp_path)
    elif way == "copy":
        resumed = copy.deepcopy(original)
    else:
        for part, source in zip(resumed, original):
            part.load_state_dict(copy.deepcopy(source.state_dict()))
    expected = finish(*unsaved)
    assert torch.equal(finish(*resumed), expected) and torch.equal(finish(*original), expected)


def test_a_partial_load_that_finds_no_history_says_so(tmp_path):
    save_folder(*start("AdamW", SAVED_AT), tmp_path)
    pair = start("wrapped")
    with pytest.warns(UserWarning, match="partial load"):
        load_folder(*pair, tmp_path, DefaultLoadPlanner(allow_partial_load=True))
    assert {state["step"].item() for state in pair[1].state.values()} == {SAVED_AT}


@pytest.mark.parametrize("form", ["nested", "flattened"])
def test_the_planner_loads_a_history_of_other_settings(form, tmp_path):
    for name, make in (
        ("wrapped", lambda p: ProjectiveGD(optim.AdamW(p), 1, balance=False)),
        ("LQNSSO", LQNSSO),
    ):
        original, model = start(name, SAVED_AT), Regression(torch.float64)
        save_folder(*original, tmp_path / name, FORMS[form])
        load_folder(model, optimizer := make(model.parameters()), tmp_path / name, Planner(), FORMS[form])
        assert torch.equal(finish(model, optimizer), finish(*original))


def test_a_template_with_too_few_directions_says_so(tmp_path):
    save_folder(*start("wrapped", 30), tmp_path)
    model = Regression(torch.float64)
    with pytest.warns(UserWarning, match="direction_2 is missing.*Planner"):
        load_folder(model, ProjectiveGD(optim.AdamW(model.parameters()), 2), tmp_path)


def under_fsdp1(rows, folder):
    def fsdp1(name, use_orig_params):
        options = {"device_id": torch.device("cpu"), "use_orig_params": use_orig_params}
        model = FullyShardedDataParallel(Regression(torch.float64), **options)
        return model, OPTIMIZERS[name](model.parameters())

    for use_orig_params in (False, True):
        for name in ("AdamW", "wrapped"):
            original, whole, own = (fsdp1(name, use_orig_params) for _ in range(3))
            run(original[1], original[0], SAVED_AT)
            saved = [original[0].state_dict(), FullyShardedDataParallel.optim_state_dict(*original)]
            dist.broadcast_object_list(saved := copy.deepcopy(saved))
            for model, _ in (whole, own):
                model.load_state_dict(saved[0])
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                whole[1].load_state_dict(FullyShardedDataParallel.optim_state_dict_to_load(*whole, saved[1]))
            own[1].load_state_dict(copy.deepcopy(original[1].state_dict()))
            ends = [finish(*pair) for pair in (original, whole, own)]
            warned = any("drops this checkpoint's history" in str(each.message) for each in caught)
            assert torch.equal(ends[0], ends[2]) and warned == (name == "wrapped"), (name, use_orig_params)
            assert warned or use_orig_params or torch.equal(ends[0], ends[1])  # with it, not even for AdamW


def test_under_fsdp1_no_rank_takes_anothers_history(tmp_path):
    on_ranks(under_fsdp1, tmp_path)


@pytest.mark.parametrize("name", EVERY)
def test_the_template_has_room_for_any_state(name):
    def shapes(optimizer):
        saved = get_state_dict(model, optimizer)[1]
        state = saved["state"]
        assert '"more_rows": [{' not in str(saved["param_groups"])
        return {
            (key, part): getattr(value, "shape", None) for key in state for part, value in state[key].items()
        }

    model = Regression()
    template, optimizer = shapes(EVERY[name](model.parameters())), EVERY[name](model.parameters())
    for step in range(70):
        run(optimizer, lambda step=step: model(slice(step % 4, None, 4) if step > 25 else slice(None)))
        # What a training loop has taken over comes whole under each stack's key.
        assert step % 6 or shapes(optimizer) in (
            template,
            {k: None if k[1] == "sso_rows" else v for k, v in template.items()},
        )


@pytest.mark.parametrize(
    "make", [lambda p: LQNSSO(p, history_size=20), lambda p: ProjectiveGD(optim.Adam(p))]
)
def test_a_checkpoint_is_hardly_larger_than_its_vectors(make, tmp_path):
    model = nn.Sequential(Regression(width=3000), *(nn.LayerNorm(8) for _ in range(20)))
    optimizer = make(model.parameters())
    run(optimizer, model[0], 3)
    vectors = 21 + 4 if isinstance(optimizer, LQNSSO) else 8 + 7 + 2
    allowed = 1.2 * vectors * flat(model.parameters()).nbytes
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    save_folder(model, optimizer, tmp_path)
    entries = len(FileSystemReader(tmp_path).read_metadata().state_dict_metadata)
    assert file.tell() < allowed + 300 * entries
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < allowed + 2000 * entries


@pytest.mark.parametrize("form", FORMS)
def test_large_matrices_are_saved_once_as_a_tensor(form, tmp_path):
    def build():
        model = Regression(torch.float64, width=40)
        return model, LQNSSO(model.parameters())

    model, optimizer = build()
    run(optimizer, model, 4)
    torch.save(optimizer.state_dict(), tmp_path / "saved")
    saved, matrices = (
        torch.load(tmp_path / "saved", weights_only=True),
        optimizer._driver.rule.space.model.parts,
    )
    assert len(saved["param_groups"][0]["torch_sso"]["body"]) < 10_000 < matrices.nbytes
    assert saved["state"][0]["sso_stamp"].nbytes > matrices.nbytes
    save_folder(model, optimizer, tmp_path / "folder", FORMS[form])
    assert (
        sum(path.stat().st_size for path in tmp_path.glob("folder/*"))
        < 1.5 * (tmp_path / "saved").stat().st_size
    )
    load_folder(*(resumed := build()), tmp_path / "folder", options=FORMS[form])
    assert torch.equal(finish(*resumed), finish(model, optimizer))


@pytest.mark.parametrize("name", ["wrapped", "LQNSSO"])
def test_the_names_that_saving_shows_are_gone_with_the_next_step(name):
    (model, optimizer), (twin, other) = start(name), start(name)
    for _ in range(3):
        optimizer.state_dict()
        run(optimizer, model)
        run(other, twin)
        for each in (lambda o: list(o.param_groups[0]), lambda o: [list(own) for own in o.state.values()]):
            assert each(optimizer) == each(other)
    assert torch.equal(gathered(model), gathered(twin))
