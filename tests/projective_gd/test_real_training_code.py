"""The wrapper under what training scripts do to a model and an optimizer."""

import copy

import pytest
import pytorch_optimizer
import timm.optim
import torch
from helpers import Quadratic, Regression, always_settled, flat, run
from schedulefree import AdamWScheduleFree
from torch import nn, optim
from torch.nn.utils import prune

from torch_sso import Projective, ProjectiveGD


def start(steps=0, lr=1e-3, width=5, wrap=lambda inner: ProjectiveGD(inner, 3, 10)):
    model = Regression(width=width)
    optimizer = wrap(optim.Adam(model.parameters(), lr))
    run(optimizer, model, steps)
    return model, optimizer


def averaged(model, optimizer):
    """Whether or not the path has settled."""
    with always_settled(), optimizer.averaged():
        return flat(model.parameters())


def cut_rate(model, optimizer):
    optimizer.param_groups[0]["lr"] = 1e-8


CHANGES = {
    "roll back": lambda model, _: model.load_state_dict(
        Regression(width=len(model.net[0].bias)).state_dict()
    ),
    "re-initialise": lambda model, _: model.net[2].reset_parameters(),
    "prune through .data": lambda model, _: model.net[0].weight.data.mul_(model.net[0].weight.abs() > 0.3),
    "cut the rate": cut_rate,
}


@pytest.mark.parametrize("steps, width", [(60, 5), (64, 5), (69, 5), (64, 3000)])
@pytest.mark.parametrize("change", CHANGES)
def test_a_history_that_no_longer_describes_the_run_is_not_used(change, steps, width):
    model, optimizer = start(steps, width=width, lr=1e-3 if width == 5 else 3e-5)
    assert optimizer.report.total_jumps and not torch.equal(
        averaged(model, optimizer), flat(model.parameters())
    )
    CHANGES[change](model, optimizer)
    jumps = optimizer.report.total_jumps
    while optimizer.report.step < 70:
        assert torch.equal(averaged(model, optimizer), flat(model.parameters()))
        run(optimizer, model)
    assert optimizer.report.reason == "outdated"
    run(optimizer, model, 20)
    assert optimizer.report.total_jumps == jumps
    run(optimizer, model, 40)
    assert optimizer.report.total_jumps > jumps or change == "cut the rate"


def test_a_history_that_rode_along_in_a_plain_checkpoint_is_not_used():
    model, optimizer = start(65)
    plain = optim.Adam(model.parameters())
    plain.load_state_dict(optimizer.state_dict())
    run(plain, model, 100)
    optimizer = ProjectiveGD(optim.Adam(model.parameters()))
    optimizer.load_state_dict(plain.state_dict())
    assert torch.equal(averaged(model, optimizer), flat(model.parameters()))
    run(optimizer, model, 5)
    assert optimizer.report.reason == "outdated"


ROUTINES = {
    "clamp": lambda model, step: [param.data.clamp_(-0.4, 0.4) for param in model.parameters()],
    "shrink": lambda model, step: [param.data.mul_(0.999) for param in model.parameters()],
    "renormalise now and then": lambda model, step: step % 7 or model.net[0].weight.data.renorm_(2, 0, 0.5),
    "noise": lambda model, step: model.net[0].bias.data.add_(torch.randn(5), alpha=0.01),
}


@pytest.mark.parametrize("routine", ROUTINES)
def test_routine_edits_leave_the_wrapper_on(routine):
    (model, optimizer), reasons = start(), []
    for step in range(150):
        run(optimizer, model)
        ROUTINES[routine](model, step)
        reasons.append(optimizer.report.reason)
    assert reasons[20:].count("outdated") <= 20 and optimizer.report.total_jumps >= 5


@pytest.mark.parametrize("kind", [optim.lr_scheduler.CosineAnnealingLR, optim.lr_scheduler.PolynomialLR])
def test_a_gradual_decay_is_no_cut(kind):
    model, optimizer = start(wrap=ProjectiveGD)
    scheduler = kind(optimizer, 200)
    for _ in range(200):
        run(optimizer, model)
        scheduler.step()
        assert optimizer.report.reason != "outdated"


def test_torchs_own_pruning_works():
    model, optimizer = start(45)
    prune.l1_unstructured(model.net[0], "weight", 0.5)
    loss = model().item()
    run(optimizer, model, 60)
    assert model() < loss and (model.net[0].weight == 0).sum() == 8


@pytest.mark.parametrize("with_closure", [False, True])
def test_a_compiled_step_follows_the_eager_path(with_closure):
    torch.compiler.reset()
    (model, optimizer), (twin, other) = start(lr=0.05), start(45, lr=0.05)
    step = torch.compile(optimizer.step, backend="aot_eager")

    def closure():
        optimizer.zero_grad()
        model().backward()

    for _ in range(45):
        step(closure) if with_closure else (closure(), step())
    assert optimizer.report.total_jumps == other.report.total_jumps and optimizer.report.balanced > 0
    torch.testing.assert_close(flat(model.parameters()), flat(twin.parameters()), atol=1e-3, rtol=0)


def test_layers_that_are_frozen_in_turn():
    model, optimizer = start()
    for step in range(90):
        frozen, free = (model.net[0], model.net[2])[:: 1 if step % 3 else -1]
        frozen.requires_grad_(False)
        free.requires_grad_(True)
        before = flat(frozen.parameters())
        run(optimizer, model)
        assert torch.equal(flat(frozen.parameters()), before)
    assert optimizer.report.total_jumps >= 5


def test_an_inner_step_that_clears_the_gradients():
    ends = []
    for clears in (False, True):
        model = Regression()
        inner = optim.AdamW(model.parameters(), 0.02, weight_decay=0.1)
        if clears:
            inner.register_step_post_hook(lambda optimizer, *_: optimizer.zero_grad())
        optimizer = ProjectiveGD(inner, 2, 10)
        run(optimizer, model, 80)
        ends.append(flat(model.parameters()))
    assert optimizer.report.total_jumps and torch.equal(*ends)


@pytest.mark.parametrize("cause", ["outside", "NaN", "no gradients", "never stepped"])
def test_any_other_reason_for_never_jumping_gets_one_warning(cause):
    x = torch.ones(3, requires_grad=True)
    optimizer = ProjectiveGD(optim.SGD([x], 1e-3), 2, 5)
    with pytest.warns(UserWarning, match=cause) as caught:
        for step in range(450):
            x.grad = None if cause == "no gradients" else x.detach() * (float("nan") if cause == "NaN" else 1)
            (optimizer.inner if cause == "never stepped" else optimizer).step()
            x.data = torch.randn(3) if cause == "outside" and step % 5 == 2 else x.data
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"max_jump": 0}], ids=str)
def test_a_healthy_run_gets_no_warning(options):
    problem = Quadratic()
    run(ProjectiveGD(optim.SGD([problem.x], 0.05), period=5, **options), problem, 700)
    assert problem.error() < 1e-9


def galore(params):
    first, *others = params
    low_rank = {"rank": 2, "update_proj_gap": 50, "scale": 1.0, "projection_type": "std"}
    return pytorch_optimizer.GaLore([{"params": [first], **low_rank}, {"params": others}])


FOREIGN = {
    "NvNovoGrad": timm.optim.NvNovoGrad,
    "timm's Lookahead": lambda params: timm.optim.create_optimizer_v2(list(params), "lookahead_adam"),
    "GaLore": galore,
    "MADGRAD": pytorch_optimizer.MADGRAD,
    "Lookahead": lambda params: pytorch_optimizer.Lookahead(optim.AdamW(params)),
    "SOAP": pytorch_optimizer.SOAP,
}


@pytest.mark.parametrize("name", FOREIGN)
def test_other_libraries_optimizers_resume_wrapped_as_well_as_alone(name):
    def resumes_exactly(wrap, source):
        model = Regression()
        optimizer = source(FOREIGN[name](model.parameters()))
        run(optimizer, model, 18)
        twin = copy.deepcopy(model)
        other = wrap(FOREIGN[name](twin.parameters()))
        other.load_state_dict(copy.deepcopy(optimizer.state_dict()))
        run(optimizer, model, 12)
        run(other, twin, 12)
        assert twin() < Regression()()
        return torch.equal(flat(model.parameters()), flat(twin.parameters()))

    def wrap(inner):
        return ProjectiveGD(inner, 2, 4)

    def alone(inner):
        return inner

    assert resumes_exactly(wrap, wrap) == resumes_exactly(alone, alone)
    resumes_exactly(wrap, alone)  # joining a run


@pytest.mark.parametrize(
    "source, target",
    [
        (optim.Adam, optim.Adamax),
        (optim.Adamax, optim.Adam),
        (optim.Adadelta, optim.Adafactor),
        (optim.Adam, optim.NAdam),
        (optim.AdamW, pytorch_optimizer.AdaBelief),
        (FOREIGN["Lookahead"], optim.AdamW),
        (optim.AdamW, FOREIGN["Lookahead"]),
    ],
)
def test_another_optimizers_checkpoint_is_refused_and_changes_nothing(source, target):
    model, twin, donor = Regression(), Regression(), Regression()
    optimizer, other, plain = (
        ProjectiveGD(target(model.parameters())),
        ProjectiveGD(target(twin.parameters())),
        source(donor.parameters()),
    )
    run(plain, donor)
    run(optimizer, model, 3)
    with pytest.raises(ValueError, match="Cannot load"):
        optimizer.load_state_dict(plain.state_dict())
    run(optimizer, model, 8)
    run(other, twin, 11)
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))


def test_the_inner_optimizers_methods_are_reachable():
    model = Regression()
    optimizer = ProjectiveGD(AdamWScheduleFree(model.parameters()))
    for mode in (True, False):
        optimizer.train() if mode else optimizer.eval()
        assert optimizer.param_groups[0]["train_mode"] == mode
    assert not hasattr(optimizer, "consolidate_state_dict") and not hasattr(start()[1], "train")


def test_a_checkpoint_shares_nothing_with_either_optimizer():
    model, optimizer = start(12)
    checkpoint = optimizer.state_dict()
    before = repr(checkpoint)
    run(optimizer, model)
    optimizer.load_state_dict(checkpoint)
    run(optimizer, model)
    assert repr(checkpoint) == before


@pytest.mark.parametrize("action", ["save", "average", "step"])
def test_inference_mode_does_not_break_the_next_step(action):
    model, plain = start(1, wrap=lambda inner: inner)
    optimizer = ProjectiveGD(plain, 2, 3)
    if action == "average":
        run(optimizer, model, 4)
        model.double()
        optimizer.load_state_dict(optimizer.state_dict())
    with torch.inference_mode():
        {"save": optimizer.state_dict, "average": lambda: averaged(model, optimizer), "step": optimizer.step}[
            action
        ]()
    run(optimizer, model, 15)
    assert optimizer.report.total_jumps


def test_the_default_device_does_not_matter():
    model = Regression()
    optimizer = ProjectiveGD(pytorch_optimizer.AdaBelief(model.parameters(), weight_decay=0.1), 2, 5)
    optimizer.param_groups[0]["decoupled_weight_decay"] = True
    run(optimizer, model)
    optimizer.inner.step = lambda closure: closure()
    for state in optimizer.state.values():
        state.update(exp_avg_sq=state["exp_avg_var"], step=3)
    with torch.device("meta"):
        run(optimizer, model, 20)
    assert optimizer.report.step == 20


@pytest.mark.parametrize("inner", ["SGD", "torch.optim.SGD", optim.SGD])
def test_projective_is_built_from_parameters(inner):
    model = Regression()
    optimizer = Projective(model.parameters(), lr=0.01, inner=inner, momentum=0.5, period=4)
    run(optimizer, model, 30)
    twin = Regression()
    other = ProjectiveGD(optim.SGD(twin.parameters(), 0.01, 0.5), period=4)
    run(other, twin, 30)
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))
    other.load_state_dict(copy.deepcopy(optimizer).state_dict())
    with pytest.raises(ValueError, match="inner must be"):
        Projective(nn.Linear(1, 1).parameters(), inner="Adm")


@pytest.mark.filterwarnings("error")
def test_a_full_history_whose_jumps_are_not_earned_is_no_fault():
    x = torch.zeros(301, requires_grad=True)
    optimizer, units = ProjectiveGD(optim.SGD([x], 1.0), 2, 1), torch.eye(301)
    for step in range(300):  # each move leans back from the last, not quite enough for a turn
        x.grad = units[step + 1] - 0.099 * units[step]
        optimizer.step()
        assert optimizer.report.reason == "warming_up"
