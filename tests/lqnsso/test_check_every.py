import copy
import math

import pytest
import torch
from helpers import Regression, closure_of, flat, partly_bounded, run

from torch_sso import LQNSSO, ProjectiveGD


def batch(model, step):
    return lambda: model(slice(step % 8, None, 8))


def after_an_unchecked_move(**options):
    model = Regression(width=30)
    optimizer = LQNSSO(model.parameters(), check_every=8, **options)
    for step in range(8):
        before = flat(model.parameters())
        calls = run(optimizer, batch(model, step))
    assert calls == 1 and not torch.equal(flat(model.parameters()), before)
    return model, optimizer, before


@pytest.mark.parametrize("metric", [True, False])
def test_every_batch_moves_and_one_in_eight_is_checked(metric):
    model = Regression(width=30)
    optimizer, first, checked, longest = (
        LQNSSO(model.parameters(), metric=metric, check_every=8),
        model(),
        [],
        0,
    )
    for step in range(120):
        before = flat(model.parameters())
        calls = run(optimizer, batch(model, step))
        length = (flat(model.parameters()) - before).norm()
        if calls > 1:
            checked, longest = [*checked, step], 1.501 * length
        assert optimizer.report.iterations == 1 and 0 < length <= longest
    assert {b - a for a, b in zip(checked[5:], checked[6:])} == {8} and model() < first / 2


def overflow():
    raise OverflowError("math range error")


@pytest.mark.parametrize("failure", [lambda: math.nan, lambda: math.inf, overflow])
def test_a_move_that_breaks_the_loss_is_taken_back(failure):
    model, optimizer, before = after_an_unchecked_move()
    broken, seen = flat(model.parameters()), []

    def loss():
        seen.append(flat(model.parameters()))
        return model() * (failure() if torch.equal(seen[-1], broken) else 1)

    returned = optimizer.step(closure_of(optimizer, loss))
    assert torch.equal(seen[1], before) and len(seen) > 2 and model() < returned < math.inf


def test_a_bad_batch_raises_and_changes_nothing():
    model, optimizer, _ = after_an_unchecked_move()
    twin, other = copy.deepcopy((model, optimizer))
    with pytest.raises(ValueError, match="not finite"):
        run(optimizer, lambda: model() * math.nan)
    run(optimizer, model), run(other, twin)
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))


def test_the_users_own_edit_is_not_taken_back():
    model, optimizer, _ = after_an_unchecked_move()
    model.net[2].bias.data.fill_(1e30)
    with pytest.raises(ValueError, match="not finite"):
        run(optimizer, model)
    assert model.net[2].bias.min() > 1e29


@pytest.mark.parametrize(
    "make", [LQNSSO, partly_bounded, lambda *a, **k: ProjectiveGD(LQNSSO(*a, **k), 3, 4)]
)
def test_resuming_after_an_unchecked_move_is_bit_for_bit(make):
    models = Regression(width=30), Regression(width=30)
    original, resumed = (make(model.parameters(), check_every=8) for model in models)
    for step in range(58):
        run(original, batch(models[0], step))
    models[1].load_state_dict(models[0].state_dict())
    resumed.load_state_dict(original.state_dict())
    for model, optimizer in zip(models, (original, resumed)):
        for step in range(20):
            run(optimizer, batch(model, step))
            assert make is not partly_bounded or model.net[2].weight.abs().max() <= 0.2
    assert torch.equal(*(flat(model.parameters()) for model in models))


@pytest.mark.parametrize(
    "options",
    [
        {"minibatch": False},
        {"minibatch": "on_change"},
        {"max_iter": 5},
        {"variant": "published"},
        {"check_every": 0},
    ],
)
def test_what_it_cannot_go_with_is_refused(options):
    with pytest.raises(ValueError, match="check_every"):
        LQNSSO(Regression().parameters(), **{"check_every": 8, **options})


def test_it_can_be_turned_on_in_a_group():
    model = Regression(width=30)
    optimizer = LQNSSO(model.parameters())
    optimizer.param_groups[0]["check_every"] = 4
    calls = sum(run(optimizer, batch(model, step)) for step in range(45))
    assert optimizer.param_groups[0]["minibatch"] is True and calls < 70
