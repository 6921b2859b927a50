"""`minimize` on many problems at once."""

import math
import pickle
from functools import partial

import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import Bumpy, rosenbrock, run
from torch.utils._python_dispatch import TorchDispatchMode

from harness.memory import peak_bytes
from torch_sso import LQNSSO, minimize
from torch_sso.minimization._batch.models import Dense, Pairs
from torch_sso.minimization._inverse_hessian import model_of

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
MODELS = pytest.mark.parametrize("history_size", [None, 4], ids=["dense", "pairs"])
BOUNDS = pytest.mark.parametrize("bounds", [None, (-0.3, 0.4)], ids=["free", "bounded"])


def robust(x, rows, targets):
    return (1 + ((rows * x[:, None]).sum(2) - targets).square()).sqrt().sum(1)


def regressions(count=8, size=6, dtype=torch.float64):
    """Their start, and the arguments of `robust`. The later ones are harder."""
    scales = torch.logspace(0, -1, size) ** torch.linspace(0, 1, count)[:, None, None]
    rows, targets = scales * torch.randn(count, 3 * size, size), torch.randn(count, 3 * size)
    return torch.zeros(count, size, dtype=dtype), (rows.to(dtype), targets.to(dtype))


@DTYPES
@MODELS
@BOUNDS
def test_each_problem_ends_at_its_own_minimum_for_its_own_calls(bounds, history_size, dtype):
    (start, args), seen = regressions(dtype=dtype), []

    def loss(x, ids, *args):
        assert not bounds or (bounds[0] <= x.min() and x.max() <= bounds[1])
        seen.append(ids)
        return robust(x, *args)

    result = minimize(
        loss, start, (torch.arange(8), *args), bounds=bounds, batched=True, history_size=history_size
    )
    assert result.converged.all() and not start.any() and len(result.evaluations.unique()) > 1
    extra = torch.cat(seen).bincount() - result.evaluations  # of the one trial with a few rows
    assert extra.min() >= 0 and extra.sum() <= 3
    gradient = torch.func.grad(lambda x: robust(x, *args).sum())(result.x)
    torch.testing.assert_close((result.loss, result.gradient), (robust(result.x, *args), gradient))
    for row, found in enumerate(result.loss):
        own = [arg[row, None].double() for arg in args]
        assert found.item() == pytest.approx(
            minimize(robust, start[:1].double(), tuple(own), bounds=bounds).loss.item(),
            rel=50 * torch.finfo(dtype).eps,
        )


@MODELS
@BOUNDS
def test_a_problems_result_is_the_same_alone(bounds, history_size):
    (start, args), options = regressions(), {"bounds": bounds, "batched": True, "history_size": history_size}
    together = minimize(robust, start, args, max_eval=12, **options)
    for row in (0, 3, 7):
        alone = minimize(robust, start[:1], tuple(arg[row, None] for arg in args), max_eval=12, **options)
        torch.testing.assert_close(alone.x[0], together.x[row], atol=1e-10, rtol=0)


@DTYPES
@MODELS
@BOUNDS
def test_sick_problems_change_no_others_result(bounds, history_size, dtype):
    start, args = regressions(dtype=dtype)

    def loss(x, kind, *args):
        """1 is NaN, 2 has a wall of NaN, 3 raises at its wall, 4 is unbounded and 5 has a wrong slope."""
        value, is_away = robust(x, *args), x.abs().sum(1) > 0
        torch.linalg.cholesky(torch.where((kind == 3) & is_away, -1.0, 1.0).view(-1, 1, 1))
        value = value * torch.where((kind == 1) | ((kind == 2) & is_away), math.nan, 1)
        return torch.where(kind == 4, x.sum(1), torch.where(kind == 5, 2 * value.detach() - value, value))

    kinds, options = torch.tensor([0, 1, 2, 3, 4, 5, 0, 0]), {"bounds": bounds, "history_size": history_size}
    sick, well = (
        minimize(loss, start, (each, *args), batched=True, max_eval=150, **options)
        for each in (kinds, 0 * kinds)
    )
    assert (
        sick.x.isfinite().all() and list(sick.reason[1:4]) == ["non_finite"] * 3 and sick.evaluations[1] == 1
    )
    assert sick.converged.tolist() == [True, False, False, False, bool(bounds), False, True, True]
    assert torch.equal(sick.evaluations[kinds == 0], well.evaluations[kinds == 0])
    torch.testing.assert_close(sick.x[kinds == 0], well.x[kinds == 0])


@pytest.mark.parametrize("seed", range(2))
def test_it_learns_as_the_optimizer_does_from_the_same_moves(seed):
    """The two choose their trials differently, so the optimizer is made to take the batch's steps."""
    problem, path = Bumpy(seed=seed), []
    result = minimize(
        lambda x: path.append(x.detach()[0]) or problem(x[0]), problem.x[None], batched=True, max_eval=6
    )
    assert result.iterations == 5
    lengths = iter((after - before).norm().item() for before, after in zip(path, path[1:]))
    optimizer = LQNSSO(
        [problem.x], max_iter=5, line_search_fn=lambda line: line(next(lengths) / line.direction.length)
    )
    run(optimizer, problem)
    torch.testing.assert_close(problem.x.detach(), path[-1], atol=1e-9, rtol=0)
    vector = torch.randn(12).double()
    torch.testing.assert_close(
        (result.inverse_hessian @ vector[None])[0], model_of(optimizer._driver.rule, vector) @ vector
    )


@pytest.mark.parametrize("history", [None, 3])
def test_the_models_match_plain_bfgs(history):
    x, eye = torch.zeros(4, 7).double(), torch.eye(7).double()
    model, pairs = Pairs(x, history, x.dtype) if history else Dense(x), [[] for _ in x]
    model.start(slice(None), x)
    for _ in range(8):
        shift, learns = torch.randn_like(x), torch.rand(4) < 0.7
        change = shift * (0.5 + torch.rand_like(x))
        shift, change = (
            each * learns[:, None] / (shift * change).sum(1, keepdim=True).sqrt() for each in (shift, change)
        )
        model.update(shift, change, learns)
        for row in learns.nonzero()[:, 0]:
            pairs[row].append((shift[row], change[row]))
    model.scale, vectors, fixed = 1 + torch.rand(4).double(), torch.randn_like(x), torch.rand(4, 7) < 0.4
    forces, moves = model.pinned().respond(fixed, vectors * fixed)
    for row in range(4):
        matrix = model.scale[row] * eye
        for s, y in pairs[row][-(history or 8) :]:
            matrix = (eye - s.outer(y)) @ matrix @ (eye - y.outer(s)) + s.outer(s)
        torch.testing.assert_close(model.times(vectors)[row], matrix @ vectors[row])
        torch.testing.assert_close(moves[row], matrix @ forces[row])
    torch.testing.assert_close((moves[fixed], forces[~fixed]), (vectors[fixed], 0 * forces[~fixed]))


@DTYPES
@pytest.mark.parametrize("size, history_size", [(4, None), (40, None), (40, 10)])
def test_badly_scaled_problems_are_not_given_up(size, history_size, dtype):
    powers = torch.rand(20, 4) * 8 - 4 if size == 4 else torch.tensor([-3.0, 4]).repeat(20, 20)
    units, weights = (10**powers).to(dtype), 1 + torch.rand(size, dtype=dtype)
    start = units * (0.5 + torch.rand_like(units))
    result = minimize(
        lambda x, u: 1 + (x / u - 1).square() @ weights,
        start,
        (units,),
        batched=True,
        history_size=history_size,
    )
    assert result.converged.all() and result.loss.max() < 1 + 1e3 * torch.finfo(dtype).eps


@DTYPES
def test_minima_of_zero_converge_and_kinks_do_not(dtype):
    start = torch.rand(10, 3, dtype=dtype)
    assert minimize(torch.vmap(rosenbrock), start, batched=True).converged.all()
    kinked = minimize(
        lambda x: 1 + 100 * (x[:, 1] - x[:, 0] ** 2).abs() + (1 - x[:, 0]).abs(),
        start,
        batched=True,
        max_eval=200,
    )
    assert (~kinked.converged | (kinked.loss < 1.001)).all()


def test_bounds_and_shapes_may_differ_from_the_usual():
    low, targets = torch.rand(5, 1, 1).double(), np.linspace(-1, 2, 30).reshape(5, 2, 3)

    def loss(x, targets, power):
        return (x - torch.tensor(targets)).cosh().pow(power).sum((1, 2)).squeeze()

    result = minimize(loss, torch.zeros(5, 2, 3).double(), (targets, 2), bounds=(low, None), batched=True)
    torch.testing.assert_close(result.x, torch.tensor(targets).maximum(low), atol=1e-6, rtol=0)
    assert pickle.loads(pickle.dumps(result)).inverse_hessian.to_dense().shape == (5, 6, 6)
    assert minimize(loss, torch.zeros(0, 2), batched=True).reason.shape == (0,)


def test_non_negative_least_squares_match_scipys():
    rows, targets = torch.rand(12, 40, 25).double(), torch.rand(12, 40).double()
    result = minimize(
        lambda x, a, b: ((a @ x[..., None])[..., 0] - b).square().sum(1),
        torch.ones(12, 25).double(),
        (rows, targets),
        bounds=(0, None),
        batched=True,
    )
    expected = np.stack([scipy.optimize.nnls(*pair)[0] for pair in zip(rows, targets)])
    assert result.x.numpy() == pytest.approx(expected, abs=1e-6) and result.evaluations.max() < 60


@pytest.mark.filterwarnings("error")
def test_a_function_that_closes_over_all_rows_keeps_getting_them():
    start, args = regressions()
    closed, passed = (
        minimize(lambda x: robust(x, *args), start, batched=True),
        minimize(robust, start, args, batched=True),
    )
    torch.testing.assert_close((closed.x, closed.evaluations), (passed.x, passed.evaluations))


@pytest.mark.parametrize("fault", ["cuts its data", "averages"])
def test_a_function_that_would_go_wrong_on_fewer_rows_is_found_out(fault):
    start, args = regressions()
    loss = (
        (lambda x, *a: robust(x, *a) / len(x))
        if fault == "averages"
        else lambda x, *_: robust(x, *(a[: len(x)] for a in args))
    )
    with pytest.warns(UserWarning, match="other losses for a few rows"):
        result = minimize(loss, start, args, batched=True)
    torch.testing.assert_close(result.x, minimize(robust, start, args, batched=True).x, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "start, args, message",
    [
        (
            torch.zeros(3, 2),
            (torch.zeros(3), np.zeros((2, 3))),
            r"args\[1\] has shape \(2, 3\), but x0 has 3",
        ),
        (torch.zeros(()), (), "a row of entries"),
        (torch.zeros(3, 2).half(), (), "float32 or float64"),
    ],
)
def test_bad_batches_are_refused(start, args, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(lambda x, *_: x.sum(1), start, args, batched=True)


@pytest.mark.parametrize("count", [1, 3, 500])
def test_an_error_of_every_row_is_raised(count):
    with pytest.raises(torch.linalg.LinAlgError):
        minimize(lambda x: torch.linalg.cholesky(-x).sum((1, 2)), torch.ones(count, 1, 1), batched=True)


@pytest.mark.parametrize(
    "option, value",
    [("tolerance_grad", 0.01), ("tolerance_change", 0.01), ("tolerance_relative", 1e-3), ("max_eval", 4)],
)
def test_each_limit_ends_every_problem_sooner(option, value):
    start, args = regressions()
    result, full = (minimize(robust, start, args, batched=True, **each) for each in ({option: value}, {}))
    assert (result.reason == option.replace("relative", "change")).all() and (
        result.evaluations < full.evaluations
    ).all()


def test_the_callback_sees_every_row_and_max_step_holds():
    (start, args), seen = regressions(), []

    def watch(result):
        seen.append(result)
        if len(seen) == 9:
            raise StopIteration
        return True  # as tqdm's update may

    result = minimize(robust, start, args, batched=True, max_step=0.02, callback=watch)
    moves = torch.stack([start, *(each.x for each in seen)]).diff(dim=0)
    assert moves.abs().max().item() == pytest.approx(0.02) and torch.equal(seen[-1].x, result.x)
    assert set(seen[0].reason) == {"running"} and set(result.reason) == {"callback"}


@pytest.mark.parametrize("closes_over", [False, True])
def test_a_large_batch_in_blocks_gives_the_same_results(closes_over, monkeypatch):
    (start, args), sizes = regressions(11), []
    whole = minimize(robust, start, args, bounds=(-0.3, 0.4), batched=True)
    monkeypatch.setattr("torch_sso.minimization._batch._BLOCK", 4)

    def loss(x, *own):
        sizes.append(len(x))
        return robust(x, *(args if closes_over else own))

    parts = minimize(loss, start, args, bounds=(-0.3, 0.4), batched=True)
    for read in (lambda r: (r.x, r.evaluations), lambda r: r.inverse_hessian @ torch.ones_like(start)):
        torch.testing.assert_close(read(parts), read(whole), atol=1e-4, rtol=1e-4)
    assert max(sizes[1:]) == (11 if closes_over else 4)


class Watch(TorchDispatchMode):
    """Counts the operations after which the host must wait for a device, and the largest tensor."""

    WAITS = "_local_scalar_dense", "nonzero", "masked_select", "_linalg_check_errors", "equal", "unique"

    def __init__(self):
        super().__init__()
        self.waits = self.largest = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__
        has_mask = (
            name.startswith("index")
            and isinstance(args[1], list)
            and any(i is not None and i.dtype == torch.bool for i in args[1])
        )
        self.waits += name in (*self.WAITS, "item", "is_nonzero") or has_mask
        self.largest = max(self.largest, result.numel() if isinstance(result, torch.Tensor) else 0)
        return result


@MODELS
@BOUNDS
def test_the_host_waits_once_for_each_call(bounds, history_size, monkeypatch):
    (start, args), calls, tolist = regressions(dtype=torch.float32), [], torch.Tensor.tolist
    with Watch() as watch:

        def counted(tensor):
            watch.waits += 1
            return tolist(tensor)

        monkeypatch.setattr(torch.Tensor, "tolist", counted)
        loss = lambda x, *args: calls.append(watch.waits) or robust(x, *args)  # noqa: E731
        minimize(loss, start, args, bounds=bounds, batched=True, history_size=history_size)
    # A few more when the problems that have sat out come back, and for the test for plateaus at the end.
    assert len(calls) > 10 and sum(np.diff(calls) - 1) <= 4


@BOUNDS
def test_memory_is_linear_in_the_unknowns(bounds):
    targets = torch.randn(3, 2000)
    with Watch() as watch:
        result = minimize(
            lambda x, y: (x - y).cosh().sum(1), torch.zeros(3, 2000), (targets,), bounds=bounds, batched=True
        )
    assert result.converged.all() and watch.largest <= 20 * targets.numel()
    torch.testing.assert_close(result.x, targets.clamp(*bounds) if bounds else targets, atol=0.05, rtol=0)


@pytest.mark.parametrize("closes_over", [False, True])
@pytest.mark.parametrize("options", [{}, {"bounds": (0.7, 1.3)}, {"history_size": 2}], ids=str)
def test_sitting_out_until_the_surveys_changes_no_result(options, closes_over):
    t, (a, b, c) = torch.linspace(0, 4, 16), 0.5 + torch.rand(3, 48, 1)
    y = a / (1 + b * t) + c + 0.05 * torch.randn(48, 16)

    def error(x, y=y):
        return (x[:, :1] / (1 + x[:, 1:2].abs() * t) + x[:, 2:] - y).square().sum(1)

    fits = partial(minimize, error, torch.ones(48, 3), () if closes_over else (y,), batched=True, **options)
    deferred, at_once = fits(), fits(max_eval=1300)
    assert deferred.converged.all() and (deferred.loss - at_once.loss).abs().max() < 1e-6
    assert (deferred.evaluations == at_once.evaluations).float().mean() > 0.9
    torch.testing.assert_close(deferred.loss, error(deferred.x))


def test_problems_that_end_in_a_curvature_check_hold_no_spare_copies_of_their_models():
    noisy = torch.randn(8, 200, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def smoothing(x, noisy):
        return (x - noisy).square().sum(1) + (x.diff().square() + 1e-3).sqrt().sum(1)

    peak = peak_bytes(lambda: minimize(smoothing, noisy, (noisy,), batched=True))
    assert peak < 3 * 20 * noisy.nbytes  # a model has 20 vectors, and is copied once when it is finished
