"""Jumps have to be earned."""

import math

import pytest
import torch
from helpers import run
from torch import optim

from torch_sso import ProjectiveGD


def follow(moves, **options):
    """The reports of a run whose windows have one step each, and whose gradients lead along `moves`."""
    x, reports = torch.zeros_like(moves[0], requires_grad=True), []
    optimizer = ProjectiveGD(optim.SGD([x], 1.0), period=1, **options)
    for move in moves:
        x.grad = -move
        optimizer.step()
        reports.append(optimizer.report)
    return reports


def with_cosine(cosine, count):
    """Any two have this cosine. They shrink, as on the way to a minimum."""
    moves = torch.cat([torch.full((count, 1), cosine).sqrt(), math.sqrt(1 - cosine) * torch.eye(count)], 1)
    return list(moves.double() * 0.9 ** torch.arange(count)[:, None])


@pytest.mark.parametrize("cosine, directions", [(0.9, 1), (0.8, 2), (0.3, 3), (0.1, 5), (0.01, 9)])
def test_a_straighter_path_earns_its_jumps_sooner(cosine, directions):
    x = torch.zeros(15, dtype=torch.float64, requires_grad=True)
    optimizer, earned = ProjectiveGD(optim.SGD([x], 1.0), period=1, max_jump=1e-9), []
    for move in with_cosine(cosine, 14):
        x.grad = -move
        optimizer.step()
        earned.append(optimizer._run.histories.all[0].jumper._persistence.is_earned)
    assert earned.index(True) == directions + 1 and optimizer.report.persistence == pytest.approx(
        cosine, 1e-4
    )


def test_the_first_jumps_line_up_with_the_newest_move():
    reasons = [report.reason for report in follow(with_cosine(0.3, 12))]
    assert "jumped" not in reasons[:9] and "jumped" in reasons[9:]


def test_a_path_that_turns_by_itself_rests_for_forty_windows():
    ahead = torch.ones(3, dtype=torch.float64)
    reports = follow([-ahead, *(ahead * 0.98**step for step in range(50))])
    assert reports[2].persistence == pytest.approx(-1)
    assert [report.reason for report in reports[2:43]] == ["resting"] * 40 + ["jumped"]


def test_after_jumps_a_turn_only_has_to_be_earned_again():
    ahead = torch.ones(3, dtype=torch.float64)
    moves = [sign * ahead * 0.9**step for sign in (1, -1) for step in range(8)]
    reasons = [report.reason for report in follow(moves, max_jump=0.1)]
    assert "resting" not in reasons and "jumped" in reasons[:8] and reasons[9] == "warming_up"
    assert "jumped" in reasons[10:]


@pytest.mark.filterwarnings("error")
def test_the_players_of_a_game_are_left_alone_without_a_warning():
    def play(wrap):
        torch.manual_seed(0)
        x, y = (torch.randn(20, dtype=torch.float64, requires_grad=True) for _ in range(2))
        players = wrap(optim.SGD([x], 0.08)), wrap(optim.SGD([y], 0.08, maximize=True))
        for _ in range(700):
            for player in players:
                run(player, lambda: x @ y)
        return x, players[0]

    x, optimizer = play(ProjectiveGD)
    assert torch.equal(x, play(lambda inner: inner)[0]) and optimizer.report.reason == "resting"
