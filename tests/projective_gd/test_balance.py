import copy
import math
from functools import partial
from unittest import mock

import pytest
import torch
from helpers import Regression, assert_same_vector, flat, run
from pytorch_optimizer import SOAP
from schedulefree import AdamWScheduleFree
from torch import nn, optim

from torch_sso import LQNSSO, ProjectiveGD

NO_JUMP = {"period": 10**6}


def by_svd(move):
    """The design's U, from the singular values of each block of the shorter side."""
    matrix = move.flatten(1)
    wide = matrix.T if len(matrix) > matrix.shape[1] else matrix
    blocks = []
    for block in wide.split(math.ceil(len(wide) / math.ceil(len(wide) / 128))):
        left, values, right = torch.linalg.svd(block / block.norm(), full_matrices=False)
        for _ in range(3):
            values = 3.4445 * values - 4.7750 * values**3 + 2.0315 * values**5
        blocks.append(left * values @ right)
    even = torch.cat(blocks) if wide is matrix else torch.cat(blocks).T
    return (even * move.norm() / even.norm()).reshape(move.shape)


def push(optimizer, params, moves):
    """Five steps of SGD at the rate 1 that add up to `moves`."""
    for _ in range(5):
        for param, move in zip(params, moves):
            param.grad = (-move / 5).to(param.dtype)
        optimizer.step()


def at_cosine(cosine, move):
    across = torch.randn_like(move) * torch.rand(move.shape[-1]) ** 3
    across -= (across * move).sum() / move.square().sum() * move
    return cosine * move + math.sqrt(1 - cosine**2) * across * move.norm() / across.norm()


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("shape", [(4, 9), (9, 4), (3, 2, 2, 2), (140, 150), (270, 257)], ids=str)
def test_it_matches_a_plain_svd_and_a_plain_judge(shape, maximize):
    params = [torch.zeros(s, dtype=torch.float64, requires_grad=True) for s in (shape, (5,), (1, 5))]
    optimizer = ProjectiveGD(optim.SGD(params, 1.0, maximize=maximize), period=60)
    move = torch.randn_like(params[0]) * torch.rand(shape[-1]) ** 3
    correction, earned, typical, weights = None, 0.0, None, []
    for cosine in (0.0, -0.5, 0.5, -0.2, 0.86, -0.6, 0.97, 0.3, -0.4, 0.9, -0.1, 0.1):
        moves = [move := at_cosine(cosine, move), *map(torch.randn_like, params[1:])]
        before = [param.detach().clone() for param in params]
        push(optimizer, params, [-each if maximize else each for each in moves])
        if correction is not None:
            liked = (move * correction).sum().item()
            typical = abs(liked) if typical is None else 0.8 * typical + 0.2 * abs(liked)
            earned = min(max(earned + 0.25 * (liked / typical + 0.3), 0), 1)
        correction = by_svd(move) - move
        weights.append(earned * min(max((0.95 - cosine) / 0.15, 0), 1))
        for param, start, expected in zip(params, before, [move + weights[-1] * correction, *moves[1:]]):
            assert_same_vector(param.detach() - start, expected, 1e-9)
    assert max(weights) > 0.3 and optimizer.report.earned == pytest.approx(earned)
    assert optimizer.report.balanced == pytest.approx(sum(weights) / 12)


def test_a_matrix_that_earns_nothing_is_only_probed_and_can_come_back():
    x = torch.zeros(6, 6, dtype=torch.float64, requires_grad=True)
    optimizer, pull = ProjectiveGD(optim.SGD([x], 1.0)), torch.randn(6, 1) * torch.randn(6)
    with mock.patch.object(torch, "baddbmm", wraps=torch.baddbmm) as product:
        run(optimizer, lambda: (x * (pull + 0.01 * torch.randn(6, 6))).sum(), 1000)
    assert 0 < product.call_count / 3 < 200 / 5 and optimizer.report.balanced == 0
    run(optimizer, lambda: (x * torch.randn(6, 6)).sum(), 350)
    assert optimizer.report.balanced > 0.3


def noisy(wrap, steps, dtype=torch.float32, lr=0.03, after=lambda model: None):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Embedding(12, 6), nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 3)).to(dtype)
    after(model)
    optimizer = wrap(optim.Adam(model.parameters(), lr))
    run(optimizer, lambda: (model(torch.randint(9, (4,))) - torch.randn(4, 3)).square().mean(), steps)
    return model, optimizer


def test_max_jump_0_is_the_inner_optimizers_path_and_one_keyword_turns_balancing_off():
    def end(wrap):
        return flat(noisy(wrap, 40)[0].parameters())

    alone = end(lambda inner: inner)
    assert torch.equal(end(lambda inner: ProjectiveGD(inner, max_jump=0)), alone)
    assert torch.equal(end(lambda inner: ProjectiveGD(inner, balance=False)), alone)
    assert not torch.equal(end(ProjectiveGD), alone)


def test_what_the_inner_optimizer_leaves_still_stays_still():
    mask = torch.rand(8, 6) < 0.6

    def prune(model):
        model[1].weight.register_hook(lambda grad: grad * mask)

    start = noisy(ProjectiveGD, 0)[0]
    model, optimizer = noisy(lambda inner: ProjectiveGD(inner, 3, 10), 100, lr=0.003, after=prune)
    assert optimizer.report.balanced > 0.1 and optimizer.report.total_jumps
    assert torch.equal(model[1].weight != start[1].weight, mask) and torch.equal(
        model[0].weight[9:], start[0].weight[9:]
    )


@pytest.mark.parametrize("how", ["no gradient", "lr = 0"])
def test_a_matrix_that_is_held_mid_period_stays_still(how):
    params = [torch.zeros(4, 4, requires_grad=True) for _ in range(2)]
    optimizer = ProjectiveGD(optim.SGD([{"params": [p]} for p in params], 1.0), **NO_JUMP)
    run(optimizer, lambda: (torch.stack(params) * torch.randn(2, 4, 4)).sum(), 13)
    before = params[1].detach().clone()
    optimizer.param_groups[1]["lr"] = float(how != "lr = 0")
    run(optimizer, lambda: (torch.stack(params[: 1 + (how == "lr = 0")]) * torch.randn(4, 4)).sum(), 7)
    assert torch.equal(params[1], before)


@pytest.mark.parametrize("value", [math.nan, math.inf, 1e30])
def test_a_move_that_is_not_finite_is_left_alone(value):
    ends = []
    for wrap in (lambda inner: ProjectiveGD(inner, **NO_JUMP), lambda inner: inner):
        torch.manual_seed(0)
        params = [torch.zeros(4, 4, requires_grad=True) for _ in range(2)]
        optimizer, moves = wrap(optim.SGD(params, 1.0)), torch.randn(3, 2, 4, 4)
        moves[1, 0, 0, 0] = value
        for pair in moves:
            push(optimizer, params, pair)
        ends.append(params)
    torch.testing.assert_close(ends[0][0], ends[1][0], atol=0, rtol=0, equal_nan=True)
    assert ends[0][1].isfinite().all() and not torch.equal(ends[0][1], ends[1][1])


@pytest.mark.parametrize("dtype, lr", [(torch.bfloat16, 3e-4), (torch.float32, 1e-8)])
def test_moves_near_the_resolution_are_not_balanced_so_nothing_drifts(dtype, lr):
    wrapped, optimizer = noisy(ProjectiveGD, 50, dtype, lr)
    assert torch.equal(
        flat(wrapped.parameters()), flat(noisy(lambda inner: inner, 50, dtype, lr)[0].parameters())
    )
    assert optimizer.report.balanced == 0 < noisy(ProjectiveGD, 50, dtype)[1].report.balanced


@pytest.mark.parametrize("size, is_balanced", [(3000, True), (6000, False)])
def test_a_matrix_whose_correction_could_overflow_is_left_alone(size, is_balanced):
    """The matrix's norm is 6 × size at most and its move's the same, beside float16's limit of 65,504."""
    x = torch.zeros(6, 6, dtype=torch.float16, requires_grad=True)
    optimizer, move = ProjectiveGD(optim.SGD([x], 1.0), period=40), size * torch.randn(6, 6).sign()
    for sign in (1, -1) * 4:
        push(optimizer, [x], [sign * move])
    assert (optimizer.report.balanced > 0) == is_balanced and x.isfinite().all()


def test_a_matrix_that_stood_still_is_not_balanced_on_its_first_move_nor_judged_by_it():
    x = torch.zeros(6, 6, dtype=torch.float64, requires_grad=True)
    optimizer = ProjectiveGD(optim.SGD([x], 1.0), period=5, max_jump=1e-30)
    for move in (*torch.randn(6, 6, 6).double(), torch.zeros_like(x)):
        push(optimizer, [x], [move])
    before, earned, move = x.detach().clone(), optimizer.report.earned, torch.randn_like(x)
    push(optimizer, [x], [move])
    assert_same_vector(x.detach() - before, move)
    assert optimizer.report.earned == earned > 0.1 and optimizer.report.balanced == 0


def test_complex_and_channels_last_parameters_are_balanced_like_plain_ones():
    moves, ends = torch.randn(9, 4, 3, 2, 2), []
    for convert, back in (
        (torch.clone, torch.clone),
        (lambda t: t.contiguous(memory_format=torch.channels_last), torch.clone),
        (torch.view_as_complex, torch.view_as_real),
    ):
        x = convert(torch.zeros(4, 3, 2, 2)).requires_grad_()
        optimizer = ProjectiveGD(optim.SGD([x], 1.0))
        for move in moves:
            push(optimizer, [x], [convert(move)])
        ends.append(back(x.detach()))
    assert not torch.allclose(ends[0], moves.sum(0), atol=0.01)
    torch.testing.assert_close(ends[1:], [ends[0]] * 2)


@pytest.mark.parametrize("after_step", range(5))
def test_a_large_edit_from_outside_is_not_balanced(after_step):
    x = torch.zeros(4, 6, dtype=torch.float64, requires_grad=True)
    optimizer = ProjectiveGD(optim.SGD([x], 0.01), **NO_JUMP)
    run(optimizer, lambda: (x * torch.randn(4, 6)).sum(), 50 + after_step)
    x.data.copy_(edit := torch.arange(24.0).view(4, 6))
    run(optimizer, lambda: (x * torch.randn(4, 6)).sum(), 10)
    assert (x - edit).abs().max() < 0.2


def test_a_group_decides_for_itself_and_may_change_its_mind():
    def end(wrap, choices, later=None):
        torch.manual_seed(0)
        params = [torch.zeros(5, 4, requires_grad=True) for _ in choices]
        optimizer = wrap(optim.SGD([{"params": [p], **choice} for p, choice in zip(params, choices)], 0.1))
        for _ in range(2):
            run(optimizer, lambda: (torch.stack(params) * torch.randn(len(params), 5, 4)).sum(), 60)
            optimizer.param_groups[0].update(later or {})
        return params

    def is_balanced(choices, later=None, **options):
        ends = (
            end(wrap, choices, later) for wrap in (partial(ProjectiveGD, **NO_JUMP, **options), lambda o: o)
        )
        return [not torch.equal(*pair) for pair in zip(*ends)]

    choices = [{"balance": False}, {}, {"balance": True}]
    assert is_balanced(choices) == [False, True, True]
    assert is_balanced(choices, balance=False) == [False, False, True]
    assert is_balanced(choices, {"balance": None}) == [True, True, True]
    with pytest.raises(ValueError, match="must be True, False or None"):
        is_balanced([{"balance": 0.5}])


@pytest.mark.parametrize(
    "make, expected",
    [
        (optim.SGD, True),
        (optim.AdamW, True),
        (optim.LBFGS, False),
        (LQNSSO, False),
        (SOAP, False),
        (AdamWScheduleFree, False),
    ],
)
def test_the_default_depends_on_the_inner_optimizer(make, expected):
    inner = make(Regression().parameters())
    assert f"balance={expected}" in repr(ProjectiveGD(inner))
    assert "balance=True" in repr(ProjectiveGD(inner, balance=True))
    assert "balance=False" in repr(ProjectiveGD(inner, variant="published"))


@pytest.mark.parametrize("steps", range(21, 56))
def test_resuming_is_bit_for_bit_at_every_phase_of_both_periods(steps):
    model, optimizer = noisy(lambda inner: ProjectiveGD(inner, 2, 7), steps)
    twin = copy.deepcopy(model)
    other = ProjectiveGD(optim.Adam(twin.parameters()), balance=False)
    other.load_state_dict(optimizer.state_dict())
    for each, its in ((model, optimizer), (twin, other)):
        torch.manual_seed(1)
        run(its, lambda each=each: (each(torch.randint(9, (4,))) - torch.randn(4, 3)).square().mean(), 15)
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))
    assert optimizer.report == other.report and other.report.balanced > 0
