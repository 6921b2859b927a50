"""Each part of the adaptive rule by itself, against dense matrices and the manual's formulas."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from dense_references import box_minimum
from helpers import Bumpy, Quadratic, Regression, assert_same_vector, flat, partly_bounded, run

from torch_sso import LQNSSO
from torch_sso._solver.objective import Point
from torch_sso._solver.rule import Move
from torch_sso._vector.flat import FlatView
from torch_sso._vector.ranks import GroupHandle
from torch_sso.lqnsso._history_size import HistorySize
from torch_sso.lqnsso._preconditioner import Fitted
from torch_sso.lqnsso._preconditioner.factor import Blocks, correction, eigh
from torch_sso.lqnsso._preconditioner.kronecker import Kronecker
from torch_sso.lqnsso._step import Free
from torch_sso.lqnsso._step.active_set import ActiveSet
from torch_sso.lqnsso._step.box import Boxed
from torch_sso.lqnsso._step.box_model import BoxModel
from torch_sso.lqnsso._subspace import Subspace
from torch_sso.lqnsso._subspace.basis import Basis
from torch_sso.lqnsso._subspace.curvature import Secant
from torch_sso.lqnsso._update import SecantUpdate, end_curvature

SIZE = 30


def point_with(gradient, held=None):
    free = None if held is None else gradient * ~held
    return Point(gradient, gradient, 0.0, (gradient if free is None else free).norm().item(), held, free)


def filled(count, size=12, most_pairs=0):
    """A subspace of random gradients, with a model that has learned something."""
    basis = Basis(torch.zeros(SIZE).double(), size + 1, SIZE)
    space = Subspace(basis, HistorySize(size, size, size), lambda p: p.projected, most_pairs)
    space.reset()
    for _ in range(count):
        space.take_gradient(point_with(torch.randn(SIZE).double()))
    for shift in torch.randn(count - 2, count).double().numpy():
        space.model.update(shift, shift * np.logspace(-1, 1, count))
    space.model.unexplored_scale, space.calibrated = 0.7, True
    return space


def rows_of(space):
    return space.basis.factor @ torch.stack(space.basis.state()["rows"]).numpy()


def updated(K, A, s, y):
    V = np.eye(len(s)) - np.outer(y, s) / (s @ y)
    return V.T @ K @ V + np.outer(s, s) / (s @ y), V.T @ A @ V


def learn(space, secant, changed=False):
    """From a move whose fall in loss is lost in rounding, so that no cubic corrects it."""
    point, update = SimpleNamespace(loss=1.0), SecantUpdate(space)
    update.reset()
    setting = SimpleNamespace(changed=changed, objective=SimpleNamespace(epsilon=1e-16))
    update.learn(secant, Move(point, point, None, 1.0), setting)


def secant_of(space, ratio, most_scale=None):
    """Of a whole step along -Hg, which meets 1 / `ratio` of the predicted curvature."""
    s, g, noise = -space.model.times(space.gradient), space.gradient, torch.randn(len(space.basis)).numpy()
    y = -g / ratio + 0.1 * (noise - (noise @ s) / (s @ s) * s)
    return Secant(s, y, -g, -s @ g, -s @ g, most_scale)


@pytest.mark.parametrize("held", [False, True])
def test_a_compression_keeps_what_is_needed_and_then_the_most_unusual(held):
    space = filled(13)
    space.last_move, *space.last_pair = torch.randn(3, 13).double().numpy()
    space.pairs = [space.last_pair]
    space.usual += held
    D, H = rows_of(space), space.model.matrix()
    needed = [space.gradient, H @ space.gradient, space.last_move]
    values, vectors = np.linalg.eigh(H / 0.7)
    unusual = vectors.T[np.argsort(-np.abs(np.log(values)))]
    wanted = np.array([*space.last_pair, *unusual[:2]] if held else [*needed, *unusual[:3]]) @ D
    space.compress()
    new = rows_of(space)
    assert len(new) == len(wanted) and not space.pairs and not space.last_pair
    np.testing.assert_allclose(wanted @ new.T @ new, wanted, atol=1e-9)
    np.testing.assert_allclose(space.model.matrix(), new @ D.T @ H @ D @ new.T, atol=1e-9)
    for after, before in zip([space.gradient, space.last_move], [needed[0], needed[2]]):
        np.testing.assert_allclose(after, new @ (before @ D), atol=1e-9)


def test_a_gradient_with_held_entries_is_projected_and_shortens_the_history():
    space, gradient, held = filled(5), torch.randn(SIZE).double(), torch.arange(SIZE) < 9
    space.shortened = 4
    space.take_gradient(point_with(gradient, held))
    np.testing.assert_allclose(space.gradient, rows_of(space) @ (gradient * ~held).numpy())
    assert len(space.basis) == 5 and space.is_full()
    space.take_gradient(point_with(0 * gradient))
    assert not space.gradient.any() and space.is_full()
    space.take_gradient(point_with(gradient))
    np.testing.assert_allclose(space.gradient @ rows_of(space), gradient)
    assert not space.is_full()


@pytest.mark.parametrize("changed", [False, True])
@pytest.mark.parametrize("ratio", [-2.0, 0.3, 0.8, 1.5, 4.0, 8.0, 13.0])
def test_a_fixed_objective_damps_only_doubtful_pairs(ratio, changed):
    space = filled(6, most_pairs=2)
    (K, A), secant = space.model.parts.copy(), secant_of(space, ratio)
    s, y, met_wolfe = secant.shift, secant.change.copy(), 1 / ratio > 0.09
    if (changed or not met_wolfe) and 1 / ratio < 0.2:
        weight = 0.8 / (1 - 1 / ratio)
        y, ratio = weight * y + (1 - weight) * secant.expected, 5.0
    learn(space, secant, changed)
    assert space.model.unexplored_scale == pytest.approx(0.7 * max(ratio, ratio**0.5))
    np.testing.assert_allclose(space.model.parts, updated(K * np.clip(ratio, 0.5, 2) ** 0.25, A, s, y))
    assert [shift @ change for shift, change in space.pairs] == pytest.approx([1] * met_wolfe)


@pytest.mark.parametrize("ratio, scale", [(0.04, 0.14), (0.64, 0.56), (2.0, 1.4), (4.0, 2.0)])
def test_on_a_new_active_set_only_the_unexplored_part_is_rescaled_and_up_to_a_limit(ratio, scale):
    space = filled(6)
    parts, secant = space.model.parts.copy(), secant_of(space, ratio, 2.0)
    learn(space, secant)
    assert space.model.unexplored_scale == pytest.approx(scale)
    np.testing.assert_allclose(space.model.parts, updated(*parts, secant.shift, secant.change))


@pytest.mark.parametrize("ratio", [500.0, 2000.0])
def test_the_first_scale_waits_for_a_pair_with_some_curvature(ratio):
    space = filled(6)
    secant, space.calibrated = secant_of(space, ratio), False
    learn(space, secant)
    s, y = secant.shift, secant.change
    assert space.calibrated == (ratio < 1000)
    assert space.model.unexplored_scale == pytest.approx(s @ y / (y @ y) if ratio < 1000 else 3.5)


@pytest.mark.parametrize("size, step, is_taken", [(1e7, 5.0, True), (1e7, 20.0, False), (1e-7, 0.05, False)])
def test_a_factor_stays_within_its_range(size, step, is_taken):
    factor, moves, changes = (torch.full((1, 1, 1, 1), x).double() for x in (size, step**4, 1.0))
    assert correction(factor, moves, changes, 9, 1.0).item() == pytest.approx(step if is_taken else 1)


def test_metric_true_warns_only_if_every_parameter_has_bounds(recwarn):
    model = Regression()
    run(partly_bounded(model.parameters()), model)
    run(LQNSSO(model.parameters(), bounds=(-1, 1)), model)
    assert not recwarn
    with pytest.warns(UserWarning, match="metric=True has no effect"):
        run(LQNSSO(model.parameters(), bounds=(-1, 1), metric=True), model)


@pytest.mark.parametrize("fault", ["raises", "overflows"])
def test_a_failed_fit_keeps_the_old_metric(fault, monkeypatch):
    model, adopt, refit, kept = Regression(width=30), Basis.adopt, Fitted.refit, []
    optimizer = LQNSSO(model.parameters())
    run(optimizer, model)

    def failing(basis, count):
        if fault == "raises":
            raise torch.linalg.LinAlgError
        return 1e200 * adopt(basis, count)

    def watched(coordinates, space, point):
        before, is_due = coordinates.as_row(point.gradient), coordinates._plan.is_due(space, coordinates.fits)
        refit(coordinates, space, point)
        kept.extend([torch.equal(coordinates.as_row(point.gradient), before)] * is_due)

    monkeypatch.setattr(Basis, "adopt", failing)
    monkeypatch.setattr(Fitted, "refit", watched)
    start = model()
    run(optimizer, model, 2)
    assert len(kept) > 1 and all(kept) and model() < start / 2


def test_a_compression_that_fails_starts_the_history_afresh(monkeypatch):
    def failing(*_):
        raise torch.linalg.LinAlgError

    monkeypatch.setattr(Basis, "rotate", failing)
    problem = Quadratic(30, 10.0)
    run(LQNSSO([problem.x], history_size=6), problem, 3)
    assert problem.error() < 1e-4


@pytest.mark.parametrize("metric", [None, False])
@pytest.mark.parametrize("lr, moves", [(1.0, [1, 10, 100, 389]), (1.5, [1.5, 15, 150, 500.25])])
def test_a_first_trial_is_at_most_ten_times_the_longest_move(metric, lr, moves):
    x, trials = torch.zeros(1, dtype=torch.float64, requires_grad=True), []

    def loss():
        trials.append(x.item())
        return (x - 500).square().sum()

    run(LQNSSO([x], lr, line_search_fn="armijo", metric=metric, max_iter=4), loss)
    assert np.diff(trials).tolist() == pytest.approx(moves)


@pytest.mark.parametrize("cubic, factor", [(0.0, 1.0), (0.2, 2.6 / 2.3), (-0.9, 0.3), (-1.6, 3.0)])
def test_the_curvature_at_a_steps_end_is_that_of_the_cubic_within_limits(cubic, factor):
    """Of -t + t² + cubic t³ / 2, from 0 to 1."""
    assert end_curvature(-cubic / 2, 1.0, 2 + 1.5 * cubic) == pytest.approx(factor)


def test_after_a_tiny_first_move_the_next_trial_is_tiny_too():
    x, trials = torch.zeros(1, dtype=torch.float64, requires_grad=True), []
    run(
        LQNSSO([x], line_search_fn="armijo", max_iter=2),
        lambda: trials.append(x.item()) or (x * (x - 0.2)).sum(),
    )
    assert np.diff(trials).tolist() == pytest.approx([1e-3, 1e-2])


@pytest.mark.parametrize("options, least", [({}, 2), ({"metric": True}, 8), ({"bounds": (-9, 9)}, 10)])
def test_a_shorter_history_acts_as_the_shortest(options, least):
    problem = Bumpy(30)
    run(optimizer := LQNSSO([problem.x], history_size=1, **options), problem)
    assert optimizer._driver.rule.capacity == least + 1


def test_blocks_of_two_are_no_diagonals_and_may_add_up_to_nothing():
    block = torch.tensor([[[[2.0, 1.0], [1.0, 2.0]]]]).double()
    identity = torch.eye(2).double()[None, None]
    step = correction(identity, block @ block, identity.clone(), 10**9, 1.0)
    torch.testing.assert_close(step @ step.mT, block, atol=1e-3, rtol=0)
    assert eigh(6 * identity - 2 * block)[0].flatten().tolist() == pytest.approx([0, 4])


def test_a_rank_uses_its_own_rows_of_a_diagonal_factor():
    blocks = Blocks(torch.arange(5.0).view(1, 5, 1, 1), torch.zeros(0), slice(3, 5))
    assert blocks.times(torch.ones(1, 1, 2, 1)).flatten().tolist() == [3, 4]


def test_without_curvature_on_a_new_active_set_the_scale_has_no_limit(monkeypatch):
    x, secant, seen = torch.tensor([0.1, 0.2]).double().requires_grad_(), Boxed.secant, []
    monkeypatch.setattr(Boxed, "secant", lambda *given: seen.append(secant(*given)) or seen[-1])
    run(LQNSSO([x], max_iter=1, bounds=(0, 0.5)), lambda: 9 - x @ x)
    assert seen[0].most_scale == math.inf


def test_a_fit_is_given_every_pair_and_no_other_row(monkeypatch):
    fit, refit, model, pairs = Kronecker.fit, Fitted.refit, Regression(torch.float64, width=30), []

    def noting(coordinates, space, point):
        if coordinates._plan.is_due(space, coordinates.fits):
            root = math.sqrt(space.model.unexplored_scale)
            s, y = (
                np.stack([space.padded(pair[i]) for pair in space.pairs]) @ rows_of(space) for i in (0, 1)
            )
            pairs.append((s / root, y * root))
        refit(coordinates, space, point)

    def checked(metric, moves, changes, *rest):
        for given, expected in zip((torch.cat(moves()), torch.cat(changes())), pairs[-1]):
            assert_same_vector(given.T @ given, torch.from_numpy(expected.T @ expected))
        return fit(metric, moves, changes, *rest)

    monkeypatch.setattr(Fitted, "refit", noting)
    monkeypatch.setattr(Kronecker, "fit", checked)
    run(LQNSSO(model.parameters(), max_iter=40), model)
    assert len(pairs) > 2


def test_fits_grow_rarer_as_a_run_goes_on(monkeypatch):
    fit, model, ages = Kronecker.fit, Regression(torch.float64, width=60), []
    model.inputs = 2 * torch.randn(200, 3).double()
    optimizer = LQNSSO(model.parameters(), max_iter=450)
    monkeypatch.setattr(
        Kronecker, "fit", lambda *given: ages.append(optimizer._driver.rule.space.age) or fit(*given)
    )
    run(optimizer, model)
    waits = np.diff(ages)
    assert ages[0] < 10 and waits[-1] > 2 * waits[len(waits) // 2] > 4 * waits[0]


@pytest.mark.parametrize("predicted, descent", [(0.0, 1.0), (math.inf, 1.0), (1.0, -1.0)])
def test_a_move_that_shows_nothing_teaches_nothing(predicted, descent, monkeypatch):
    problem, secant = Quadratic(), Free.secant
    monkeypatch.setattr(Free, "secant", lambda *a: secant(*a)._replace(predicted=predicted, descent=descent))
    run(optimizer := LQNSSO([problem.x], max_iter=3), problem)
    assert len((space := optimizer._driver.rule.space).basis) == 4 and not space.model.parts[0].any()


@pytest.mark.parametrize("lr", [0.02, 1.0, 3.0])  # from a short trial the search goes on, and the path bends
def test_a_secant_under_bounds_is_the_true_move_and_change(lr, monkeypatch):
    problem, secant, limits = Bumpy(30), Boxed.secant, []

    def checked(region, move, setting):
        result, space = secant(region, move, setting), optimizer._driver.rule.space
        D, s, y = (
            torch.from_numpy(rows_of(space)),
            move.new.x - move.old.x,
            move.new.gradient - move.old.gradient,
        )
        assert_same_vector(torch.from_numpy(result.shift) @ D, s)
        assert_same_vector(torch.from_numpy(result.change) @ D, y)
        np.testing.assert_allclose(space.model.times(result.expected), result.shift, atol=1e-9)
        assert result.descent == pytest.approx(-(s @ move.old.projected).item())
        assert result.predicted == pytest.approx(result.shift @ result.expected)
        if result.most_scale:
            assert result.most_scale == pytest.approx((3 * s.norm() / y[s != 0].norm()).item())
        limits.append(result.most_scale)
        return result

    monkeypatch.setattr(Boxed, "secant", checked)
    problem.x.data.zero_()
    optimizer = LQNSSO([problem.x], lr, bounds=(-0.08, 0.1), max_iter=14)
    run(optimizer, problem)
    assert any(limits) and not all(limits)


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("bound, bends", [(0.5, True), (5.0, False)])
def test_a_search_that_runs_on_along_a_bound_gives_the_true_move(side, bound, bends, monkeypatch):
    """The first entry meets its bound beyond the first trial, and is not held there."""
    x, secant, seen = torch.zeros(2, dtype=torch.float64, requires_grad=True), Boxed.secant, []
    monkeypatch.setattr(Boxed, "secant", lambda *given: seen.append(secant(*given)) or seen[-1])
    high = torch.tensor([bound, 9.0])
    optimizer = LQNSSO(
        [x], 0.1, 1, line_search_fn=lambda line: line(20 * line.first_step), bounds=(-high, high)
    )
    run(
        optimizer,
        lambda: (
            ((side * x - torch.tensor([0.4, 1.0])) ** 2 / torch.tensor([1, 9])).sum() + 0.1 * side * -x[1] + 9
        ),
    )
    np.testing.assert_allclose(seen[0].shift @ rows_of(optimizer._driver.rule.space), x.detach())
    assert (x[0] == side * bound) == bends == bool(seen[0].most_scale)


def test_a_slow_groups_move_reaches_its_bound_and_no_further(monkeypatch):
    a, b = (torch.zeros(1, dtype=torch.float64, requires_grad=True) for _ in range(2))
    minimum, limits = BoxModel.minimum, []
    monkeypatch.setattr(BoxModel, "minimum", lambda *given: limits.append(given[4]) or minimum(*given))
    optimizer = LQNSSO([{"params": [a], "lr": 0.25}, {"params": [b]}], max_iter=1, bounds=(-1, 0.01))
    run(optimizer, lambda: ((a - 3) ** 2 + (b - 3) ** 2).sum())
    assert limits[0].tolist() == pytest.approx([0.02, 0.01]) and a.item() == b.item() == 0.01


@pytest.mark.parametrize("share", [1.0, 0.25])
def test_a_blocked_move_is_tried_in_part(share, monkeypatch):
    problem, minimum, firsts = Bumpy(30), BoxModel.minimum, []

    def blocked(*given):
        best, has_grown = minimum(*given)
        return best._replace(share=share), has_grown

    monkeypatch.setattr(BoxModel, "minimum", blocked)
    search = lambda line: firsts.append(line.first_step) or line(line.first_step)  # noqa: E731
    run(LQNSSO([problem.x], max_iter=1, line_search_fn=search, bounds=(-0.08, 0.1)), problem)
    assert firsts == [share]


def boxed_model(space):
    view = FlatView([torch.zeros(SIZE).double()], GroupHandle())
    face = ActiveSet(view, space.basis)
    face.move_to(face.mask.clone())
    return BoxModel(view, space.basis, face, space.model), face


def test_the_rounds_of_a_hard_model_end_and_are_judged_as_a_dense_ones():
    for _ in range(150):
        space, (low, high) = filled(12), torch.rand(2, SIZE).double() * 10 ** torch.randn(())
        axes = torch.linalg.qr(torch.randn(12, 12).double())[0]
        space.model.parts[0], space.model.parts[1] = (axes * torch.randn(12).mul(2).exp() @ axes.T).numpy(), 0
        gradient = torch.from_numpy(space.gradient @ rows_of(space))
        (model, face), free = boxed_model(space), torch.ones(SIZE, dtype=torch.bool)
        move, share, free, _ = box_minimum(space, gradient, free, -low, high)
        best, has_grown = model.minimum(gradient, space.gradient, -low, high)
        assert_same_vector(best.move, move)
        assert torch.equal(face.mask, ~free) and (best.share, has_grown) == (
            pytest.approx(share),
            not free.all(),
        )


def test_a_model_that_has_overflowed_gives_the_clamped_gradient_step():
    space, gradient, wide = filled(4), torch.randn(SIZE).double(), torch.full((SIZE,), 0.5).double()
    space.model.parts[0] = math.nan
    best, _ = boxed_model(space)[0].minimum(gradient, space.gradient, -wide, wide)
    move = (-0.7 * gradient).clamp(-0.5, 0.5)
    assert torch.equal(best.move, move)
    assert best[1:] == pytest.approx((float(move @ gradient), float(move @ move), 1.0))


def test_the_face_notices_a_change_of_any_entry():
    face = boxed_model(filled(4))[1]
    changes = [face.move_to(torch.arange(SIZE) == place) for place in (0, 0, -1, SIZE - 1)]
    assert changes == [True, False, True, True]


@pytest.mark.parametrize(
    "size, all_bounded, is_short", [(10**3, True, False), (10**5, True, True), (10**5, False, False)]
)
def test_only_a_large_problem_that_is_all_bounded_shortens_its_history(size, all_bounded, is_short):
    groups = [{"params": [torch.zeros(size)], "bounds": (0, 1)}, {"params": [torch.zeros(1)]}]
    optimizer = LQNSSO(groups[: 2 - all_bounded], 0.0, history_size=40)
    optimizer.step()
    rule = optimizer._driver.rule
    assert (rule.space.shortened < rule.space.longest) == is_short and not isinstance(
        rule.preconditioner, Fitted
    )


def test_many_iterations_on_separable_batches_leave_finite_weights():
    x, y = torch.randn(400, 10), torch.randint(3, (400,))
    model = torch.nn.Sequential(torch.nn.Linear(10, 16), torch.nn.ReLU(), torch.nn.Linear(16, 3))
    optimizer = LQNSSO(model.parameters(), max_iter=20)
    for rows in torch.randint(400, (40, 8)):
        run(optimizer, lambda rows=rows: torch.nn.functional.cross_entropy(model(x[rows]), y[rows]))
    assert flat(model.parameters()).isfinite().all()
