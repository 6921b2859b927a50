import copy
import math

import numpy as np
import pytest
import torch
from helpers import Quadratic, Regression, assert_same_vector, flat, run
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from torch_sso import LQNSSO
from torch_sso._vector.flat import FlatView
from torch_sso._vector.matrix_view import MatrixStack, batches_of_one_shape
from torch_sso._vector.ranks import GroupHandle
from torch_sso.lqnsso._preconditioner import Fitted, pair_fit
from torch_sso.lqnsso._preconditioner.kronecker import Kronecker


def metric_for(*shapes, block=64):
    return Kronecker(
        FlatView([torch.zeros(shape, dtype=torch.float64) for shape in shapes], GroupHandle()), block
    )


def dense(metric):
    """The matrix J with move = J @ coordinates, by Kronecker products of the stored factors."""
    blocks = {}
    for stack, pair in zip(metric._stacks, metric.factors):
        for position, member in enumerate(stack.members):
            sides = [
                torch.block_diag(*factor[position])[:size, :size] for factor, size in zip(pair, stack.shape)
            ]
            blocks[member] = torch.kron(*(side.contiguous() for side in sides))
    return torch.block_diag(*(blocks[member] for member in sorted(blocks)))


def fit_to(metric, moves, changes, power=1.0):
    """Fit to pairs given in the parameters' coordinates."""
    J = dense(metric)
    return metric.fit(lambda: [moves @ J.inverse().T], lambda: (changes @ J).split(7), len(moves), power)


def test_the_fit_recovers_an_exact_kronecker_hessian():
    hessian = torch.kron(Quadratic(6, 30.0).matrix, Quadratic(4, 10.0, seed=1).matrix)
    metric, moves = metric_for((6, 4)), torch.randn(25, 24, dtype=torch.float64)
    for _ in range(25):
        fit_to(metric, moves, moves @ hessian)
    J = dense(metric)
    assert torch.linalg.eigvalsh(J.T @ hessian @ J).log().abs().max() < 0.03  # the damping's bias


def test_a_fit_matches_the_plain_formulas():
    def power(matrix, exponent):
        values, vectors = torch.linalg.eigh(matrix)
        return vectors * values**exponent @ vectors.T

    def solve(S, Y, P):
        Cs, Cy, d = (S @ S.mT).sum(0), (Y @ Y.mT).sum(0), len(P)
        Cs, Cy = (C + 1e-4 * C.trace() / d * torch.eye(d).double() for C in (Cs, Cy))
        c = 0.03 * d / (len(S) * S.shape[2]) + 1e-6
        Cs, Cy = Cs + c * (Cs @ P.inverse()).trace() / d * P, Cy + c * (Cy @ P).trace() / d * P.inverse()
        new = power(Cy, -0.5) @ power(power(Cy, 0.5) @ Cs @ power(Cy, 0.5), 0.5) @ power(Cy, -0.5)
        return power(P, 0.5) @ power(power(P, -0.5) @ new @ power(P, -0.5), 0.7) @ power(P, 0.5)

    metric, left, right = metric_for((5, 3)), torch.eye(5).double(), torch.eye(3).double()
    for _ in range(3):
        S, Y = torch.randn(2, 9, 5, 3, dtype=torch.float64) * torch.rand(2, 1, 5, 3)
        fit_to(metric, S.flatten(1), Y.flatten(1), 0.7)
        left = solve(S @ power(right, -0.5), Y @ power(right, 0.5), left)
        right = solve(S.mT @ power(left, -0.5), Y.mT @ power(left, 0.5), right)
        torch.testing.assert_close(
            dense(metric) @ dense(metric).T, torch.kron(left.contiguous(), right.contiguous())
        )


def test_coordinates_match_kronecker_products_for_every_kind_of_side(monkeypatch):
    monkeypatch.setattr("torch_sso.lqnsso._preconditioner.kronecker._LONG_SIDE", 12)
    metric = metric_for((7, 11), (7,), (3, 2, 2, 2), (7, 11), (), (13, 2), (1, 5), (0, 3), (7,), block=4)
    moves, changes = torch.randn(2, 10, 223 + 1, dtype=torch.float64)
    fit_to(metric, moves, changes * torch.rand(224))
    before = dense(metric)
    for_moves, for_gradients = fit_to(metric, changes, moves)
    J, vector = dense(metric), moves[0]
    assert {factor.shape[-1] for pair in metric.factors for factor in pair} == {1, 2, 3, 4}
    assert_same_vector(metric.move(vector.clone()), J @ vector, 1e-12)
    assert_same_vector(metric.gradient(vector), J.T @ vector, 1e-12)
    assert_same_vector(metric.apply(for_moves, moves, 0 * moves) @ J.T, moves @ before.T, 1e-10)
    assert_same_vector(metric.apply(for_gradients, moves @ before, 0 * moves), moves @ J, 1e-10)


@given(st.lists(st.sampled_from([(4, 3), (4, 3), (2, 6), (4,), (), (0, 3)]), min_size=1, max_size=9))
def test_a_stack_finds_its_members_however_they_are_spaced(shapes):
    view = FlatView([torch.zeros(shape) for shape in shapes], GroupHandle())
    vectors = torch.randn(4, view.length + 5)[1:, 2:-3]
    pieces, copies = [view.split(vector).pieces for vector in vectors], torch.zeros_like(vectors)
    for members in batches_of_one_shape(view, range(len(shapes)), 1000):
        stack = MatrixStack(view, members)
        expected = [torch.stack([own[index].reshape(stack.shape) for index in members]) for own in pieces]
        assert torch.equal(stack.gather(vectors), torch.stack(expected))
        stack.scatter(stack.gather(vectors), copies)
    assert torch.equal(copies, vectors)


@pytest.mark.parametrize(
    "shape, shards, blocks, fitted",
    [
        ((256, 15), 1, [64, 15], [0, 1]),
        ((257, 15), 1, [1, 15], [0, 1]),
        ((15, 257), 1, [15, 1], [0, 1]),
        ((320, 16), 1, [64, 16], [0, 1]),
        ((2, 2), 1, [2, 2], [0, 1]),
        ((1, 9), 1, [1, 9], [1]),
        ((2, 9), 2, [1, 9], [0, 1]),
    ],
)
def test_which_sides_have_blocks(shape, shards, blocks, fitted):
    metric = metric_for(shape)
    metric._view.ranks.shards = shards
    metric.reset(64)
    assert [factor.shape[-1] for factor in metric.factors[0]] == blocks and metric.sides == [fitted]


def inverse_hessian(rule):
    """H over the whole space, in the metric's coordinates, and the basis's rows."""
    D = torch.stack(
        [rule.space.basis.combine(unit).double().clone() for unit in np.eye(len(rule.space.basis))]
    )
    outside = torch.eye(D.shape[1]) - D.T @ D
    return D.T @ torch.from_numpy(
        rule.space.model.matrix()
    ) @ D + rule.space.model.unexplored_scale * outside, D


@pytest.mark.parametrize("history_size", [12, 24, 72])
def test_carrying_the_model_matches_a_dense_reference(history_size, monkeypatch):
    fit, checked = Fitted.refit, []

    def checking(coordinates, space, point):
        rule = optimizer._driver.rule
        if not coordinates._plan.is_due(space, coordinates.fits):
            return
        (H, D), gamma, J = (
            inverse_hessian(rule),
            rule.space.model.unexplored_scale,
            dense(rule.preconditioner.kronecker),
        )
        recent = rule.space.pairs[-min(5, history_size // 12) :]
        S, Y = (
            torch.from_numpy(np.stack([rule.space.padded(pair[i]) for pair in recent])) @ D for i in (0, 1)
        )
        fit(coordinates, space, point)
        T, identity = (
            torch.linalg.solve(J, dense(rule.preconditioner.kronecker)),
            torch.eye(len(J), dtype=J.dtype),
        )
        values, vectors = torch.linalg.eigh(H / gamma)
        chosen = values.log().abs().argsort(descending=True)[: history_size // 2]
        values, vectors = values[chosen], vectors[:, chosen]
        U = T.inverse() @ vectors * (gamma * (values - 1)).clamp_min(0).sqrt()
        W = T.T @ vectors * ((1 / values - 1) / gamma).clamp_min(0).sqrt()
        old_ratio, S, Y = S.norm() / Y.norm(), S @ T.inverse().T, Y @ T
        gamma = S.norm() / Y.norm() * gamma / old_ratio
        H = U @ U.T + (identity / gamma + W @ W.T).inverse()
        for s, y in zip(S, Y):
            V = identity - torch.outer(y, s) / (s @ y)
            H = V.T @ H @ V + torch.outer(s, s) / (s @ y)
        assert_same_vector(inverse_hessian(rule)[0], H, 1e-4)
        gradient = rule.space.basis.combine(rule.space.gradient)
        assert_same_vector(gradient, dense(rule.preconditioner.kronecker).T @ point.gradient)
        checked.append(rule.preconditioner.fits)

    monkeypatch.setattr(Fitted, "refit", checking)
    model = Regression(torch.float64, width=max(12, history_size // 3))
    optimizer = LQNSSO(model.parameters(), history_size=history_size, metric=True)
    run(optimizer, model, 2 + history_size // 36)
    assert len(checked) >= 6


@given(
    st.integers(0, 10**6), st.sampled_from([8, 13, 20, 100]), st.sampled_from([torch.float32, torch.float64])
)
def test_the_model_stays_positive_definite_through_any_fit(seed, history_size, dtype):
    model = Regression(dtype, width=2 + seed % 23, seed=seed)
    optimizer = LQNSSO(model.parameters(), max_iter=6, history_size=history_size, metric=True)
    for _ in range(5):
        run(optimizer, lambda: 10.0 ** (seed % 21 - 10) * model())
        rule = optimizer._driver.rule
        _, D = inverse_hessian(rule)
        assert (
            np.linalg.eigvalsh(rule.space.model.matrix())[0] > 0
            and dense(rule.preconditioner.kronecker).diagonal().min() > 0
        )
        assert len(D) <= history_size + 1 and (D @ D.T - torch.eye(len(D))).abs().max() < 2e-3
    assert rule.preconditioner.fits >= 2


@pytest.mark.parametrize("value", [math.nan, math.inf, 0.0, 1e150])
def test_a_fit_that_is_not_finite_keeps_that_parameters_old_metric(value):
    metric, (moves, changes) = metric_for((3, 2), (3, 2), (2,)), torch.randn(2, 5, 14, dtype=torch.float64)
    fit_to(metric, moves, changes)
    before = dense(metric)
    changes[:, :6] *= value
    metric.fit(lambda: [moves], lambda: [changes], 5, 0.5)
    assert torch.equal(dense(metric)[:6], before[:6]) and not torch.equal(dense(metric)[6:12], before[6:12])


def test_a_run_whose_fits_all_fail_still_converges(monkeypatch):
    def failing(_):
        raise torch.linalg.LinAlgError

    eigh = torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda a: failing(a) if a.dim() == 4 else eigh(a))
    problem = Quadratic(36, 100.0)
    x = problem.x.detach().view(6, 6).requires_grad_()
    optimizer = LQNSSO([x], metric=True)
    run(optimizer, lambda: problem(x.flatten()), 2)
    assert problem.error() < 1e-3 and torch.equal(
        dense(optimizer._driver.rule.preconditioner.kronecker), torch.eye(36).double()
    )


def test_an_interrupt_inside_a_fit_leaves_a_usable_optimizer(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    model = Regression(width=30)
    optimizer = LQNSSO(model.parameters())
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("torch_sso.lqnsso._preconditioner.factor._cholesky", interrupt)
        run(optimizer, model)
    assert model().item() == pytest.approx(optimizer.report.loss) or math.isnan(optimizer.report.loss)
    run(optimizer, model, 8)
    assert model() < 1e-4


@pytest.mark.parametrize(
    "shapes, options, expected",
    [
        ([(20, 8), (20,), (1, 20)], {}, True),
        ([(20, 8), (20,), (1, 20)], {"metric": False}, False),
        ([(20, 8), (20,), (1, 20)], {"history_size": 19}, False),
        ([(20, 8), (20,), (1, 20)], {"history_size": 20}, True),
        ([(20, 8), (20,), (1, 20)], {"history_size": 200}, False),
        ([(20, 8), (20,)], {}, False),
        ([(2, 2), (2, 2), (500,)], {}, False),
        ([(500,)], {"metric": True}, True),
    ],
)
def test_the_default_goes_by_shapes(shapes, options, expected):
    params = [torch.ones(shape, requires_grad=True) for shape in shapes]
    optimizer = LQNSSO(params, **options)
    run(optimizer, lambda: sum(param.square().sum() for param in params))
    assert isinstance(optimizer._driver.rule.preconditioner, Fitted) == expected


@pytest.mark.parametrize("options", [{"metric": "yes"}, {"metric": True, "variant": "published"}], ids=str)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match="metric"):
        LQNSSO([torch.ones(1)], **options)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
def test_it_ends_far_lower_on_a_network(dtype):
    losses, x = [], torch.randn(100, 3).to(dtype)
    start = nn.Sequential(nn.Linear(3, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 1))
    for metric in (None, False):
        model = copy.deepcopy(start)
        for param in model.parameters():
            param.data = param.data.to(dtype)
        optimizer = LQNSSO(model.parameters(), max_iter=150, metric=metric)
        run(optimizer, lambda model=model: (model(x)[:, 0] - x.sum(1).sin()).abs().square().mean())
        losses.append(optimizer.report.loss)
    assert losses[0] < losses[1] / 4


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_low_precision(dtype):
    model = Regression(dtype, width=30)
    optimizer, start = LQNSSO(model.parameters(), max_iter=15), model().item()
    run(optimizer, model)
    assert optimizer._driver.rule.preconditioner.fits and model().item() < start / 3


def test_convolutions_give_one_result_in_any_memory_format():
    ends, x = [], torch.randn(4, 2, 7, 7).double()
    start = nn.Sequential(nn.Conv2d(2, 6, 3), nn.Tanh(), nn.Conv2d(6, 2, 3)).double()
    for memory_format in (torch.contiguous_format, torch.channels_last):
        model = copy.deepcopy(start).to(memory_format=memory_format)
        optimizer = LQNSSO(model.parameters())
        run(optimizer, lambda model=model: (model(x) - x[..., 2:5, 2:5]).square().mean())
        ends.append(flat(model.parameters()))
    assert optimizer._driver.rule.preconditioner.fits == 2
    torch.testing.assert_close(*ends)


def test_entries_whose_gradient_is_masked_stay_still():
    model = Regression(width=30)
    weight, mask = model.net[0].weight, torch.rand(30, 3) < 0.7
    weight.register_hook(lambda grad: grad * mask)
    optimizer, before = LQNSSO(model.parameters()), weight.detach().clone()
    run(optimizer, model, 5)
    assert torch.equal(weight != before, mask) and model() < 1e-2
    assert optimizer._driver.rule.preconditioner.fits >= len(pair_fit._EARLY_FITS)
