"""Dropout sees the same numbers in a step's calls, and what resamples gets new ones."""

import pytest
import torch
from helpers import Bumpy, run

from torch_sso import LQNSSO


def draws(when, masks_at=None, steps=4):
    """The numbers that each resampling got, and each call's stand-in for a dropout mask."""
    problem, drawn, masks = Bumpy(30), [], []

    def resample(report=None):
        drawn.extend(torch.rand(50, dtype=torch.float64).tolist())

    def loss():
        mask = torch.rand(5, dtype=torch.float64).sum().item() if masks_at == "start" else None
        if when != "callback" and when(len(masks)):
            resample()
        masks.append(torch.rand(5, dtype=torch.float64).sum().item() if masks_at == "end" else mask)
        return problem()

    optimizer = LQNSSO([problem.x], max_iter=8, callback=resample if when == "callback" else None)
    for _ in range(steps):
        problem.x.data.normal_()
        run(optimizer, loss)
    assert optimizer.report.total_evaluations == len(masks)
    return drawn, masks


@pytest.mark.parametrize("period, phase", [(2, 0), (2, 1), (5, 0), (5, 4), (99, 0), (None, None)])
def test_without_dropout_the_numbers_are_those_of_an_untouched_generator(period, phase):
    torch.manual_seed(0)
    drawn, _ = draws("callback" if period is None else lambda call: call % period == phase, steps=1)
    drawn.append(torch.rand((), dtype=torch.float64).item())
    torch.manual_seed(0)
    Bumpy(30).x.data.normal_()
    assert len(drawn) > 50 and drawn == torch.rand(len(drawn), dtype=torch.float64).tolist()


@pytest.mark.parametrize("masks_at", ["start", "end"])
@pytest.mark.parametrize("period, phase", [(2, 0), (2, 1), (4, 3), (5, 4), (7, 0), (7, 1), (9, 8), (11, 10)])
def test_beside_dropout_resampling_is_soon_found_out_and_masks_change_only_with_it(period, phase, masks_at):
    drawn, masks = draws(lambda call: call % period == phase, masks_at, steps=8)
    assert len(set(drawn[150:])) == len(drawn[150:]) > 150
    assert len(set(masks)) <= 8 + 2 * len(drawn) // 50


def test_a_callback_leaves_the_masks_as_they_are():
    drawn, masks = draws("callback", "end")
    assert len(set(drawn)) == len(drawn) == 4 * 8 * 50 and len(set(masks)) == 4


def test_a_sampler_whose_draws_vary_with_the_parameters_keeps_its_numbers():
    problem, firsts, ends = Bumpy(30), [], set()

    def loss():
        firsts.append(torch.rand(1).item())
        torch.distributions.Gamma(problem.x.detach().mul(3).exp().repeat(20), 1).sample()
        ends.add(torch.rand(1).item())
        return problem()

    optimizer = LQNSSO([problem.x], max_iter=30)
    run(optimizer, loss)
    assert len(set(firsts)) == 1 and len(ends) > 3


def test_a_checkpoint_knows_that_the_closure_resamples_and_a_failed_step_uses_up_its_numbers():
    problem, calls = Bumpy(), []
    optimizer, resumed = LQNSSO([problem.x], max_iter=6), LQNSSO([problem.x])
    run(optimizer, lambda: calls.append(torch.rand(1 + (len(calls) == 3))) or problem())
    resumed.load_state_dict(optimizer.state_dict())
    assert resumed._driver._randomness.redraws
    for _ in range(2):
        with pytest.raises(ZeroDivisionError):
            resumed.step(lambda: calls.append(torch.rand(1)) or 1 / 0)
    assert calls[-1] != calls[-2]


def test_on_minibatches_a_draw_in_the_second_call_is_not_used_again():
    x, drawn, calls = torch.ones(3, requires_grad=True), [], []

    def loss():
        calls.append(torch.rand(1))
        if len(calls) == 2:
            drawn.extend(torch.rand(50, dtype=torch.float64).tolist())
        return (x - 0.1 * calls[-1]).square().sum()

    optimizer = LQNSSO([x], minibatch=True, max_eval=2, variant="published")
    for _ in range(6):
        calls.clear()
        run(optimizer, loss)
        torch.rand(1)
    assert len(set(drawn)) == len(drawn) == 300


@pytest.mark.parametrize("first", [1, 5, 11, 12])
def test_dropout_that_starts_in_the_middle_of_a_step_soon_keeps_its_mask(first):
    problem, masks = Bumpy(30), []

    def loss():
        masks.append(torch.rand(1).item() if len(masks) >= first else None)
        return problem()

    run(LQNSSO([problem.x], max_iter=40), loss)
    assert len(masks) > first + 14 and len(set(masks[first + 11 :])) == 1
