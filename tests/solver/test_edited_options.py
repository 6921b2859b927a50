"""An option that is edited in a group takes effect, or is refused by name and undone."""

import copy
import pickle
import warnings
from functools import partial

import pytest
import torch
from helpers import Regression, flat, run

from torch_sso import LQNSSO, ProjectiveGD, SubspaceOptimizer
from torch_sso.classic import ConjugateGradient, GradientDescent, HeavyBall
from torch_sso.constrained import Ball, ProjectedGradient
from torch_sso.line_search import Armijo


def started(make=LQNSSO, **options):
    model = Regression(torch.float64, width=30)
    groups = [{"params": model.net[0].parameters()}, {"params": model.net[2].parameters()}]
    optimizer = make(groups, max_iter=4, **options)
    run(optimizer, model)
    return model, optimizer


def assert_go_on_alike(*pairs):
    for model, optimizer in pairs:
        run(optimizer, model, 3)
    assert torch.equal(*(flat(model.parameters()) for model, _ in pairs))


@pytest.mark.parametrize("groups", [slice(1), slice(2)], ids=["first", "all"])
@pytest.mark.parametrize(
    "make, name, value",
    [
        (LQNSSO, "history_size", 3),
        (partial(LQNSSO, history_size=3), "history_size", 50),
        (LQNSSO, "metric", False),
        (partial(LQNSSO, metric=False), "metric", True),
        (LQNSSO, "maximize", True),
        (SubspaceOptimizer, "history_size", 1),
        (ConjugateGradient, "variant", "fletcher_reeves"),
        (partial(GradientDescent, lr=0.1), "step_rule", "exact"),
    ],
)
def test_an_edit_that_reshapes_the_history_is_like_a_new_optimizer(make, name, value, groups):
    model, optimizer = started(make)
    for group in optimizer.param_groups[groups]:
        group[name] = value
    twin = copy.deepcopy(model)
    assert_go_on_alike((model, optimizer), (twin, make(twin.parameters(), max_iter=4, **{name: value})))


@pytest.mark.parametrize("steps", [0, 1])
@pytest.mark.parametrize("name, value", [("history_size", 10), ("metric", False), ("max_iter", 2)])
def test_a_checkpoint_after_an_edit_resumes(name, value, steps):
    model, optimizer = started()
    optimizer.param_groups[0][name] = value
    run(optimizer, model, steps)
    copied, (twin, fresh) = pickle.loads(pickle.dumps((model, optimizer))), started()
    twin.load_state_dict(model.state_dict())
    fresh.load_state_dict(optimizer.state_dict())
    assert_go_on_alike((model, optimizer), (twin, fresh))
    run(*reversed(copied), 3)
    assert torch.equal(flat(copied[0].parameters()), flat(model.parameters()))


def test_other_edits_keep_the_history():
    (model, optimizer), (twin, unedited) = started(), started()
    optimizer.param_groups[0].update(max_iter=2.0, tolerance_grad=-1, history_size=1000.0)
    run(optimizer, model, 2)
    run(unedited, twin)
    assert optimizer.report.iterations == 2
    torch.testing.assert_close(flat(model.parameters()), flat(twin.parameters()))


@pytest.mark.parametrize(
    "make, index, name, value",
    [
        (LQNSSO, 0, "history_size", 0),
        (LQNSSO, 0, "max_iter", "many"),
        (LQNSSO, 0, "tolerance_grad", float("nan")),
        (LQNSSO, 0, "line_search_fn", "custom"),
        (LQNSSO, 0, "minibatch", "yes"),
        (LQNSSO, 0, "metric", "yes"),
        (LQNSSO, 0, "variant", "published"),
        (partial(LQNSSO, variant="published"), 0, "metric", True),
        (LQNSSO, 1, "history_size", 10),
        (LQNSSO, 1, "max_eval", 3),
        (ConjugateGradient, 0, "variant", "other"),
        (GradientDescent, 0, "step_rule", "other"),
        (partial(HeavyBall, lr=0.01), 0, "momentum", 1.5),
    ],
)
@pytest.mark.parametrize("saves", [False, True])
def test_a_refused_edit_is_named_and_costs_nothing(make, index, name, value, saves):
    model, optimizer = started(make)
    optimizer.param_groups[index][name] = value
    if saves:
        with pytest.warns(UserWarning, match=f"{name}.*undone"):
            optimizer.load_state_dict(optimizer.state_dict())
    else:
        with pytest.raises(ValueError, match=f"{name}.*undone"):
            run(optimizer, model)
    assert_go_on_alike((model, optimizer), started(make))


def test_the_search_can_be_edited_to_a_function_and_back():
    lines, (model, optimizer) = [], started()
    optimizer.param_groups[0]["line_search_fn"] = lambda line: lines.append(line) or Armijo()(line)
    run(optimizer, model)
    assert len(lines) == 4 and optimizer.state_dict()["param_groups"][1]["line_search_fn"] == "custom"
    optimizer.param_groups[0]["line_search_fn"] = "brent"
    run(optimizer, model)
    assert len(lines) == 4


def test_a_group_that_is_added_after_an_edit_shares_it():
    model, optimizer = started()
    optimizer.param_groups[0]["max_iter"] = 2
    run(optimizer, model)
    optimizer.add_param_group({"params": [torch.zeros(1, dtype=torch.float64, requires_grad=True)]})
    run(optimizer, model)
    assert [group["max_iter"] for group in optimizer.param_groups] == [2, 2, 2]


def test_a_scheduler_may_cycle_the_momentum():
    model, optimizer = started(HeavyBall, lr=0.01)
    scheduler, before = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.05, 10), model()
    for _ in range(9):
        run(optimizer, model)
        scheduler.step()
    assert model() < before


def test_the_first_groups_own_options_are_checked():
    with pytest.raises(ValueError, match="variant"):
        LQNSSO([{"params": [torch.ones(1)], "variant": "other"}])


def test_max_iter_does_not_override_minibatches_in_silence():
    with pytest.warns(UserWarning, match="max_iter=4 overrides minibatch=True"):
        started(minibatch=True)
    model, optimizer = started()
    optimizer.param_groups[0]["minibatch"] = True
    with pytest.warns(UserWarning, match="max_iter=4 overrides minibatch=True"):
        run(optimizer, model)


def on_batches(model, optimizer):
    for step in range(8):
        run(optimizer, lambda step=step: model(slice(step, None, 8)))


@pytest.mark.parametrize(
    "make",
    [
        LQNSSO,
        partial(LQNSSO, metric=True, bounds=(-1, 1)),
        partial(LQNSSO, minibatch=True, max_iter=2),
        lambda params: ProjectiveGD(LQNSSO(params)),
        lambda params: ConjugateGradient([{"params": params, "bounds": (0, 1)}]),
        lambda params: ProjectedGradient([*params, torch.zeros(1)], lambda x: Ball(9.0)(x)),
    ],
)
def test_warnings_name_the_users_line(make):
    model = Regression(width=30)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        on_batches(model, make(model.parameters()))
    assert caught and {warning.filename for warning in caught} <= {__file__, run.__code__.co_filename}
