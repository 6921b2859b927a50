"""`scipy_method` under the real `scipy.optimize`."""

import copy
import itertools
import pickle
from functools import partial

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import Bounds, rosen, rosen_der, rosen_hess

from torch_sso import scipy_method

START = np.array([-1.2, 1.0])
ours = partial(scipy.optimize.minimize, method=scipy_method)
theirs = partial(scipy.optimize.minimize, method="L-BFGS-B")
GRADIENTS = {
    "apart": {"fun": rosen, "jac": rosen_der},
    "together": {
        "fun": lambda x, scale: (scale * rosen(x), scale * rosen_der(x)),
        "jac": True,
        "args": (2.0,),
    },
    "differences": {"fun": rosen},
}


@pytest.mark.parametrize("form", GRADIENTS)
@pytest.mark.parametrize(
    "bounds",
    [None, [(None, 0.5), (0.3, None)], np.array([[-2, 0.5], [0, 2]]), Bounds(-2, 0.5), [(0.5, 0.5), (0, 1)]],
    ids=str,
)
def test_it_finds_what_lbfgsb_finds(bounds, form):
    found, expected = (each(x0=[0.4, 0.4], bounds=bounds, **GRADIENTS[form]) for each in (ours, theirs))
    assert found.success and found.status == 0 and found.x == pytest.approx(expected.x, abs=1e-4)
    assert found.keys() >= {"fun", "jac", "nit", "nfev", "njev", "message", "hess_inv"}


@pytest.mark.parametrize("size", [5, 110])
def test_counts_gradient_and_inverse_hessian(size):
    calls = []
    found = ours(lambda x: calls.append(1) or rosen(x), np.full(size, 0.95), jac=rosen_der)
    assert found.nfev == len(calls) and np.array_equal(found.jac, rosen_der(found.x)) and found.fun < 1e-20
    dense = found.hess_inv.todense()
    assert (
        found.hess_inv @ np.ones(size) == pytest.approx(dense.sum(1)) and np.linalg.eigvalsh(dense).min() > 0
    )
    assert size > 5 or dense == pytest.approx(np.linalg.inv(rosen_hess(found.x)), rel=0.5)


@pytest.mark.parametrize(
    "options, field, status",
    [({"maxiter": 4}, "nit", 1), ({"maxfun": 4}, "nfev", 1), ({"maxiter": 4, "maxcor": 1}, "nit", 1)],
)
def test_limits(options, field, status):
    found = ours(rosen, START, jac=rosen_der, options=options)
    assert (found[field], found.status, found.success) == (4, status, False) and "LIMIT" in found.message


@pytest.mark.parametrize(
    "given", [{"tol": 1e-3}, {"options": {"ftol": 1e-3}}, {"options": {"gtol": 1e-2}}], ids=str
)
def test_tolerances_end_it_sooner(given):
    found = ours(rosen, START, jac=rosen_der, **given)
    assert found.success and found.nfev < ours(rosen, START, jac=rosen_der).nfev


def test_both_kinds_of_callback():
    points, losses = [], []

    def newer(intermediate_result):
        losses.append(intermediate_result.fun)
        if len(losses) == 3:
            raise StopIteration

    assert ours(rosen, START, jac=rosen_der, callback=points.append).nit == len(points)
    found = ours(rosen, START, jac=rosen_der, callback=newer)
    assert found.status == 99 and losses == [*map(rosen, points[:3])] and found.fun == losses[-1]


def test_a_function_may_overwrite_its_argument_and_reuse_its_gradient():
    gradient = np.zeros(2)

    def slopes(x):
        gradient[:], x[:] = rosen_der(x), np.nan
        return gradient

    assert ours(rosen, START, jac=slopes).x == pytest.approx([1, 1])


def test_failures_are_reported():
    assert ours(lambda x: np.nan, START, jac=np.zeros_like).status == 2
    assert ours(rosen, START, jac=lambda x: -rosen_der(x)).status == 2
    with pytest.raises(ValueError, match="not to constraints"):
        ours(rosen, START, constraints={"type": "eq", "fun": np.sum})
    with pytest.raises(TypeError, match="gradient has 1 entries"):
        ours(rosen, START, jac=np.sum)
    with pytest.warns(UserWarning, match="no use of hess, xtol"):
        ours(rosen, START, jac=rosen_der, hess=rosen_hess, options={"xtol": 1, "maxls": 5})


def test_a_global_search_passes_it_on():
    local = {"method": scipy_method, "jac": lambda x: 2 * x + 15 * np.sin(3 * x), "bounds": [(-5, 5)]}
    found = scipy.optimize.basinhopping(
        lambda x: x @ x - 5 * np.cos(3 * x[0]), [4.0], 30, 1, 2, local, seed=0
    )
    assert found.fun == pytest.approx(-5)


@pytest.mark.parametrize("search", ["shgo", "dual_annealing", "differential_evolution"])
def test_global_searches_give_it_their_bounds(search):
    def loss(x):
        assert (x >= 0.5).all() and (x <= 2).all()
        return (x[0] + 1) ** 2 + (x[1] - 1.3) ** 2

    options = {
        "shgo": {"minimizer_kwargs": {"method": scipy_method}},
        "dual_annealing": {
            "minimizer_kwargs": {"method": scipy_method, "bounds": [(0.5, 2)] * 2},
            "maxiter": 5,
        },
        "differential_evolution": {"polish": ours, "maxiter": 2},
    }
    if search == "differential_evolution" and tuple(map(int, scipy.__version__.split(".")[:2])) < (1, 17):
        pytest.skip("polish takes no function yet")
    found = getattr(scipy.optimize, search)(loss, [(0.5, 2)] * 2, **options[search])
    assert found.x == pytest.approx([0.5, 1.3], abs=1e-6)


def test_libraries_that_look_at_the_name_see_lbfgsb_also_after_pickling():
    assert scipy_method.lower() == "l-bfgs-b" and pickle.loads(pickle.dumps(scipy_method)) is scipy_method
    assert copy.deepcopy({"method": scipy_method})["method"] is scipy_method


@pytest.mark.parametrize("start", [np.float32, np.float64])
def test_differences_suit_a_model_in_float32(start):
    times, dtypes = np.linspace(0, 2, 20, dtype=np.float32), set()

    def loss(x):
        dtypes.add(x.dtype)
        height, rate = x.astype(np.float32)
        return np.square(height * np.exp(-rate * times) - 3 * np.exp(-times / 2)).sum()

    found = ours(loss, np.ones(2, start))
    assert found.success and found.x == pytest.approx([3, 0.5], abs=1e-3) and dtypes == {np.dtype(start)}


def test_without_a_gradient_a_badly_scaled_fit_is_solved():
    pressures = np.linspace(80, 760, 14)
    seen = 240 * (1 - np.exp(-5.5e-4 * pressures)) + 0.1 * np.sin(pressures)

    def residuals(x):
        return x[0] * (1 - np.exp(-x[1] * pressures)) - seen

    found = ours(lambda x: np.square(residuals(x)).sum(), [500, 1e-4])
    best = scipy.optimize.least_squares(residuals, [240, 5.5e-4], x_scale="jac")
    assert found.success and found.fun == pytest.approx(2 * best.cost, rel=1e-5)


def test_a_loss_that_differences_never_change_is_no_success():
    assert not ours(lambda x: float(np.round(x @ x)) + 0.1, [3.0, 2.0]).success


@pytest.mark.parametrize("jac", [rosen_der, None])
def test_a_function_that_breaks_down_gives_a_failure_at_its_best_point(jac):
    calls = itertools.count()
    found = ours(lambda x: rosen(x) if next(calls) < 20 else np.nan, START, jac=jac)
    assert found.status == 2 and found.fun == rosen(found.x) < rosen(START)


def test_fixed_entries_cost_no_differences():
    free = ours(lambda x: rosen(np.r_[x, np.ones(8)]), [0.0, 0.0])
    found = ours(rosen, np.r_[0.0, 0.0, np.ones(8)], bounds=[(None, None)] * 2 + [(1, 1)] * 8)
    assert found.success and found.nfev <= 1.5 * free.nfev and np.isnan(found.jac[2:]).all()
