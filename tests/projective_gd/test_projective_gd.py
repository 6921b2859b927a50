import copy
import math
from functools import partial

import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import Bumpy, Quadratic, Regression, closure_of, flat, run
from torch import nn, optim
from torch.optim import lr_scheduler as schedulers

from torch_sso import LQNSSO, ProjectiveGD

INNER = {
    "sgd": partial(optim.SGD, lr=0.01),
    "nesterov": partial(optim.SGD, lr=0.003, momentum=0.9, nesterov=True, foreach=True),
    "adam": optim.Adam,
    "adamw-foreach": partial(optim.AdamW, foreach=True),
    "adamw-fused": partial(optim.AdamW, fused=True, amsgrad=True),
    "rmsprop": partial(optim.RMSprop, lr=1e-3),
    "adagrad": optim.Adagrad,
    "adafactor": partial(optim.Adafactor, weight_decay=0.01),
    "sparse-adam": optim.SparseAdam,
    "lbfgs": partial(optim.LBFGS, lr=0.01, max_iter=2),
    "lqnsso": partial(LQNSSO, lr=0.01, max_iter=1, line_search_fn=None),
}
if hasattr(optim, "Muon"):  # since torch 2.9
    INNER["muon"] = optim.Muon


def train_table(name, wrap, steps):
    torch.manual_seed(0)
    table = nn.Embedding(6, 4, sparse=name == "sparse-adam")
    optimizer = wrap(INNER[name](table.parameters()))

    def loss_of():
        return (table(torch.arange(5)) - 3).square().mean()

    run(optimizer, loss_of, steps)
    return table.weight.detach(), loss_of().item(), optimizer


@pytest.mark.parametrize("variant", ["adaptive", "published"])
@pytest.mark.parametrize("name", INNER)
def test_without_jumps_training_is_bit_for_bit_the_inner_optimizers(name, variant):
    wrap = partial(ProjectiveGD, period=4, variant=variant, max_jump=0)
    assert torch.equal(train_table(name, wrap, 25)[0], train_table(name, lambda inner: inner, 25)[0])


@pytest.mark.parametrize("name", INNER)
def test_jumps_help_every_inner_optimizer_at_a_low_rate(name):
    _, wrapped, optimizer = train_table(name, partial(ProjectiveGD, period=4), 40)
    assert optimizer.report.total_jumps > 0 and wrapped < train_table(name, lambda inner: inner, 40)[1]


def test_adaptive_jump_goes_to_the_forward_minimum_of_a_quadratic():
    problem, period = Quadratic(10), 5
    optimizer = ProjectiveGD(optim.SGD([problem.x], 0.01), 3, period, max_jump=math.inf)
    means = []
    for window in range(6):
        iterates = []
        for _ in range(period):
            iterates.append(problem.x.detach().clone())
            run(optimizer, problem)
        means.append(torch.stack(iterates).mean(0))
        jump = problem.x.detach() - (iterates[-1] - 0.01 * problem.gradient(iterates[-1]))
        if window < 2:
            assert jump.norm() < 1e-14 and optimizer.report.reason == "warming_up"
            continue
        rows = torch.stack(means).diff(dim=0)
        exact = rows[-3:] @ problem.matrix @ rows[-3:].T
        np.testing.assert_allclose(
            optimizer._run.histories.all[0].jumper.curvature, exact.numpy(), atol=1e-12
        )
        older = rows[:-1][-3:]
        curvature = older @ problem.matrix @ older.T
        curvature += 0.01 * torch.linalg.eigvalsh(curvature)[-1] * torch.eye(len(older))
        root, slope = torch.linalg.cholesky(curvature), older @ problem.gradient(means[-1])
        weights = scipy.optimize.lsq_linear(root.T, -torch.linalg.solve(root, slope), (0, np.inf), "bvls").x
        torch.testing.assert_close(jump, torch.from_numpy(weights) @ older)
        assert optimizer.report.length == pytest.approx(jump.norm().item(), abs=1e-12)


def test_a_jump_is_no_longer_than_the_longest_direction():
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    optimizer = ProjectiveGD(optim.SGD([x], 1e-4), period=5)
    run(optimizer, lambda: (x - 1).square().sum(), 15)
    assert optimizer.report.shortened and optimizer.report.length == pytest.approx(1e-3, rel=1e-2)


@pytest.mark.parametrize("size", [1, 2])
def test_published_surface_is_exact_on_a_quadratic(size):
    problem = Quadratic(size, 3.0)
    optimizer = ProjectiveGD(optim.SGD([problem.x], 0.1), size, 8, "published", max_jump=math.inf)
    run(optimizer, problem, size + 8)
    assert optimizer.report.jumped and problem.error() < 1e-6


def test_published_jump_obeys_proposition_1_and_not_line_28():
    x = torch.rand(10, dtype=torch.float64, requires_grad=True)
    optimizer, path = ProjectiveGD(optim.SGD([x], 0.05), variant="published", max_jump=math.inf), []
    run(optimizer, lambda: path.append(x.detach().clone()) or x @ x - x.sum(), 6)
    unit, points = path[0] / path[0].norm(), torch.stack(path[1:])
    a, b, _ = np.polyfit(points @ unit, (points * points - points).sum(1), 2)
    outside = points.mean(0) - (points.mean(0) @ unit) * unit
    torch.testing.assert_close(x.detach(), -b / (2 * a) * unit + outside)


def test_published_copes_with_a_path_of_lower_rank():
    x = torch.tensor([1.0, 2.0, 3.0, 4.0], dtype=torch.float64, requires_grad=True)
    optimizer = ProjectiveGD(optim.SGD([x], 0.01), 3, 10, "published", max_jump=math.inf)
    run(optimizer, lambda: x @ x, 13)
    assert optimizer.report.directions == 1 and x.abs().max() < 1e-8


@pytest.mark.parametrize("variant", ["adaptive", "published"])
def test_a_path_that_does_not_move_gives_no_jump(variant):
    x = torch.zeros(3, requires_grad=True)
    optimizer = ProjectiveGD(optim.SGD([x], 0.1), period=3, variant=variant)
    run(optimizer, lambda: x @ x, 20)
    assert not x.any() and optimizer.report.reason in ("no_descent", "degenerate")


def test_a_surface_that_is_not_convex():
    ends = {}
    for variant in ("adaptive", "published"):
        x = torch.ones(2, dtype=torch.float64, requires_grad=True)
        optimizer = ProjectiveGD(optim.SGD([x], 0.01), period=5, variant=variant)
        run(optimizer, lambda x=x: -x @ x, 30)
        ends[optimizer.report.reason] = x[0].item()
    assert ends["not_convex"] == pytest.approx(1.02**30) and ends["not_convex"] < ends["jumped"] < 10


def test_published_needs_losses_and_limits_its_jump():
    problem = Quadratic(1)
    optimizer = ProjectiveGD(optim.SGD([problem.x], 1e-3), variant="published")
    closure, start = closure_of(optimizer, problem), problem.error()
    closure()
    with pytest.raises(TypeError, match="loss=loss"):
        optimizer.step()
    assert problem.error() == start
    for _ in range(6):
        optimizer.step(loss=closure())
    assert optimizer.report.shortened and optimizer.report.length < 0.01 * start


@pytest.mark.parametrize("variant", ["adaptive", "published"])
@pytest.mark.parametrize("how", ["frozen", "no gradient", "lr = 0"])
def test_held_parameters_do_not_move_in_a_jump(how, variant):
    a, b = (torch.ones(3, dtype=torch.float64, requires_grad=True) for _ in range(2))
    optimizer = ProjectiveGD(optim.SGD([{"params": [a]}, {"params": [b]}], 1e-3), period=4, variant=variant)
    run(optimizer, lambda: a @ a + b @ b, 18)
    before, jumps = b.detach().clone(), optimizer.report.total_jumps
    b.requires_grad_(how != "frozen")
    optimizer.param_groups[1]["lr"] *= how != "lr = 0"
    run(optimizer, lambda: a @ a + (b @ b).detach() if how == "no gradient" else a @ a + b @ b, 20)
    assert torch.equal(b, before) and optimizer.report.total_jumps > jumps


@pytest.mark.parametrize("variant", ["adaptive", "published"])
@pytest.mark.parametrize("option", [{"maximize": True}, {"weight_decay": 2.0}], ids=str)
def test_maximize_and_weight_decay_are_part_of_the_objective(option, variant):
    given, written = Quadratic(), Quadratic()
    optimizer = ProjectiveGD(optim.SGD([given.x], 0.01, **option), period=5, variant=variant)
    run(optimizer, lambda: -given() if "maximize" in option else given(), 40)
    decay = option.get("weight_decay", 0)
    plain = ProjectiveGD(optim.SGD([written.x], 0.01), period=5, variant=variant)
    run(plain, lambda: written() + decay / 2 * written.x @ written.x, 40)
    assert optimizer.report.total_jumps > 0
    torch.testing.assert_close(given.x, written.x)


def test_decoupled_decay_counts_at_the_scale_of_the_gradient():
    ends = []
    for scale in (1e-4, 1e4):
        problem = Quadratic()
        optimizer = ProjectiveGD(optim.AdamW([problem.x], 0.003, weight_decay=0.5, eps=1e-20), period=5)
        run(optimizer, lambda problem=problem, scale=scale: scale * problem(), 60)
        ends.append(problem.x)
    assert optimizer.report.total_jumps > 5
    torch.testing.assert_close(*ends)


@pytest.mark.parametrize("variant", ["adaptive", "published"])
def test_a_window_with_a_non_finite_value_is_dropped(variant):
    problem, reasons = Quadratic(1), []
    optimizer = ProjectiveGD(optim.SGD([problem.x], 1e-3), period=4, variant=variant)
    optimizer.inner.register_step_post_hook(lambda *_: problem.x.data.nan_to_num_(1.0))
    for step in range(40):
        optimizer.step(
            loss=closure_of(optimizer, lambda step=step: problem() * (math.nan if step == 13 else 1))()
        )
        reasons.append(optimizer.report.reason)
    assert "non_finite" in reasons and reasons[-1] == "jumped" and problem.x.isfinite().all()


def test_a_jump_leaves_the_inner_state_alone():
    models = Regression(), Regression()
    plain, wrapped = (
        optim.Adam(models[0].parameters()),
        ProjectiveGD(optim.Adam(models[1].parameters()), period=3),
    )
    for optimizer, model in zip((plain, wrapped), models):
        run(optimizer, model, 9)
    assert wrapped.report.jumped
    torch.testing.assert_close(
        wrapped.inner.state_dict()["state"], plain.state_dict()["state"], atol=0, rtol=0
    )


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.complex64])
def test_averaged_holds_the_mean_of_the_windows_and_restores_exactly(dtype):
    x = torch.randn(300, dtype=dtype, requires_grad=True)
    optimizer, path = ProjectiveGD(optim.SGD([x], 0.4), 3, 4), []
    with optimizer.averaged():
        path_start = x.detach().clone()
    run(
        optimizer,
        lambda: path.append(x.detach().clone()) or (x - torch.randn_like(x)).abs().square().sum(),
        22,
    )
    before = x.detach().clone()
    with pytest.raises(KeyError), optimizer.averaged(), optimizer.averaged():
        torch.testing.assert_close(
            x.detach(), torch.stack(path[8:20]).mean(0), rtol=0.01, atol=4 * torch.finfo(dtype).eps
        )
        raise KeyError
    assert torch.equal(x, before) and torch.equal(path_start, path[0])


def test_nothing_inside_averaged_can_corrupt_the_run():
    models = Regression(), Regression()
    optimizer, twin = (ProjectiveGD(optim.Adam(model.parameters()), period=3) for model in models)
    run(optimizer, models[0], 10)
    saved = optimizer.state_dict()
    with optimizer.averaged():
        for action in (
            optimizer.step,
            optimizer.inner.step,
            optimizer.state_dict,
            partial(optimizer.load_state_dict, saved),
            partial(copy.deepcopy, optimizer),
        ):
            with pytest.raises(RuntimeError, match="averaged"):
                action()
    run(optimizer, models[0], 10)
    run(twin, models[1], 20)
    assert torch.equal(*(flat(model.parameters()) for model in models))


def test_history_options_and_memory():
    ends = []
    for options in ({}, {"history_dtype": torch.bfloat16, "history_device": "cpu"}):
        model = Regression()
        optimizer = ProjectiveGD(optim.SGD(model.parameters(), 1e-3), 4, 3, **options)
        run(optimizer, model, 30)
        ends.append(flat(model.parameters()))
    jumper = optimizer._run.histories.all[0].jumper
    assert len(jumper.vectors()) == 4 + 4
    assert {tensor.dtype for vector in jumper.directions for tensor in vector.values()} == {torch.bfloat16}
    torch.testing.assert_close(*ends, atol=1e-2, rtol=0)


SCHEDULERS = [
    partial(schedulers.StepLR, step_size=2),
    partial(schedulers.MultiStepLR, milestones=[2]),
    partial(schedulers.ExponentialLR, gamma=0.9),
    partial(schedulers.CosineAnnealingLR, T_max=5),
    partial(schedulers.CosineAnnealingWarmRestarts, T_0=3),
    partial(schedulers.OneCycleLR, max_lr=0.1, total_steps=10),
    partial(schedulers.CyclicLR, base_lr=0.01, max_lr=0.1),
    partial(schedulers.LambdaLR, lr_lambda=lambda step: step),
    partial(schedulers.MultiplicativeLR, lr_lambda=lambda step: 0.9),
    partial(schedulers.ReduceLROnPlateau, patience=0),
    partial(optim.swa_utils.SWALR, swa_lr=0.1),
    schedulers.LinearLR,
    schedulers.ConstantLR,
    schedulers.PolynomialLR,
    lambda o: schedulers.SequentialLR(o, [schedulers.LinearLR(o), schedulers.ExponentialLR(o, 0.9)], [2]),
    lambda o: schedulers.ChainedScheduler([schedulers.LinearLR(o), schedulers.ExponentialLR(o, 0.9)]),
]


@pytest.mark.filterwarnings("error:Detected call", "error:Seems like")
@pytest.mark.parametrize("make", SCHEDULERS)
def test_schedulers_act_as_on_the_inner_optimizer(make):
    ends = []
    for wrap in (ProjectiveGD, lambda inner: inner):
        model = Regression()
        optimizer = wrap(optim.Adam(model.parameters()))
        scheduler = make(optimizer)
        for _ in range(6):
            run(optimizer, model)
            scheduler.step(*[1.0] * isinstance(scheduler, schedulers.ReduceLROnPlateau))
            optimizer.load_state_dict(optimizer.state_dict())
        ends.append(flat(model.parameters()))
    assert torch.equal(*ends)


def test_it_is_an_optimizer_with_the_inner_groups_and_working_hooks():
    model, calls = Regression(), []
    inner = optim.Adam(model.net[0].parameters())
    optimizer = ProjectiveGD(inner, period=2)
    for hook in (
        "step_pre",
        "step_post",
        "state_dict_pre",
        "state_dict_post",
        "load_state_dict_pre",
        "load_state_dict_post",
    ):
        getattr(optimizer, f"register_{hook}_hook")(lambda *_, hook=hook: calls.append(hook))
    run(optimizer, model)
    optimizer.load_state_dict(optimizer.state_dict())
    assert len(calls) == len(set(calls)) == 6
    optimizer.add_param_group({"params": model.net[2].parameters(), "lr": 0.01})
    run(optimizer, model, 8)
    assert isinstance(optimizer, optim.Optimizer) and len(inner.state) == 4 and optimizer.report.jumped
    for name in ("param_groups", "state", "defaults"):
        assert getattr(optimizer, name) is getattr(inner, name)
    optimizer.zero_grad(set_to_none=False)
    assert not model.net[0].weight.grad.any()


@pytest.mark.parametrize(
    "argument",
    [
        {"subspace_dim": 0},
        {"period": 0},
        {"period": 5, "subspace_dim": 2, "variant": "published"},
        {"variant": "other"},
        {"max_jump": -1},
        {"balance": 1.5},
        {"balance": True, "variant": "published"},
        {"history_dtype": torch.int32},
        {"inner": optim.SGD},
    ],
    ids=str,
)
def test_bad_arguments_are_named(argument):
    with pytest.raises((ValueError, TypeError), match=next(iter(argument))):
        ProjectiveGD(**{"inner": optim.SGD([torch.zeros(1, requires_grad=True)]), **argument})


def test_the_adaptive_jump_matches_plain_formulas_on_a_loss_that_is_not_quadratic():
    problem, path, jumps = Bumpy(), [], 0
    optimizer = ProjectiveGD(optim.SGD([problem.x], 0.03), 3, 4, max_jump=2)
    for window in range(12):
        run(optimizer, lambda: path.append(problem.x.detach().clone()) or problem(), 4)
        jump = problem.x.detach() - (path[-1] - 0.03 * problem.gradient(path[-1]))
        if window < 4:
            continue
        means = torch.stack(path).view(-1, 4, 12).mean(1)
        gradients = torch.stack([problem.gradient(x) for x in path]).view(-1, 4, 12).mean(1)
        S, Y = means.diff(dim=0)[-4:-1], gradients.diff(dim=0)[-4:-1]
        values, vectors = torch.linalg.eigh(S @ Y.T, UPLO="U")  # a direction times its own and later changes
        root = torch.linalg.cholesky(vectors * (values.abs() + 0.01 * values.abs().max()) @ vectors.T)
        target = -torch.linalg.solve(root, S @ gradients[-1])
        expected = torch.from_numpy(scipy.optimize.lsq_linear(root.T, target, (0, np.inf), "bvls").x) @ S
        torch.testing.assert_close(jump, expected * (2 * S.norm(dim=1).max() / expected.norm()).clamp(max=1))
        jumps += optimizer.report.jumped
    assert jumps > 4
