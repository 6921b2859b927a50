"""`least_squares` against SciPy's, closed forms and simulations."""

import math
import pickle

import numpy as np
import pytest
import scipy.optimize
import torch

from torch_sso import least_squares, minimize

T = torch.linspace(0, 4, 30).double()


def decay(p, seen):
    return p[..., :1] * (-p[..., 1:2] * T.to(p)).exp() + p[..., 2:] - seen


def decays(count, noise=0.03):
    truths = 0.7 + torch.rand(count, 3).double()
    return truths, decay(truths, 0) + noise * torch.randn(count, 30)


def ones(*shape):
    return torch.ones(shape, dtype=torch.float64)


def with_scipy(seen, **options):
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
    return scipy.optimize.least_squares(
        lambda p: decay(torch.tensor(p), seen), np.ones(3), **tight, **options
    )


@pytest.mark.parametrize("dtype, digits", [(torch.float64, 1e-7), (torch.float32, 1e-3)])
def test_it_finds_scipys_fit_and_covariance(dtype, digits):
    (seen,), calls = decays(1)[1], []
    fit = least_squares(lambda *given: calls.append(1) or decay(*given), ones(3).to(dtype), (seen.to(dtype),))
    found = with_scipy(seen)
    covariance = np.linalg.inv(found.jac.T @ found.jac) * 2 * found.cost / 27
    assert fit.converged is True and fit.evaluations == len(calls) and fit.x.dtype == dtype
    for ours, theirs in [(fit.x, found.x), (fit.covariance, covariance), (fit.loss, found.cost)]:
        np.testing.assert_allclose(ours, theirs, rtol=digits)
    for ours, theirs in [
        (fit.jacobian, found.jac),
        (fit.residuals, found.fun),
        (fit.stderr**2, covariance.diagonal()),
    ]:
        np.testing.assert_allclose(ours, theirs, atol=digits * np.abs(theirs).max())
    assert pickle.loads(pickle.dumps(fit)).advice.startswith("Converged")


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0.9, 1.2)])
def test_robust_losses_and_bounds_give_scipys_minima(loss, bounds):
    seen = decays(4)[1]
    seen[:, 5::9] += 1

    def inside(p, seen):
        assert ((bounds[0] <= p) & (p <= bounds[1])).all()
        return decay(p, seen)

    fits = least_squares(inside, ones(4, 3), (seen,), bounds=bounds, batched=True, loss=loss, f_scale=0.3)
    expected = [with_scipy(own, loss=loss, f_scale=0.3, bounds=bounds).cost for own in seen]
    assert fits.converged.all() and fits.loss.tolist() == pytest.approx(expected, rel=1e-9)
    torch.testing.assert_close(fits.residuals, decay(fits.x, seen))
    assert torch.equal(fits.at_bound, (fits.x == bounds[0]) | (fits.x == bounds[1]))
    assert torch.equal(fits.at_bound, fits.stderr.isinf())


@pytest.mark.parametrize("loss, outliers", [("linear", 0), ("huber", 0.05), ("cauchy", 0.05)])
def test_two_thirds_of_the_truths_lie_within_one_error(loss, outliers):
    truths, seen = decays(1500)
    seen += (torch.rand_like(seen) < outliers) * 0.3 * torch.randn_like(seen)
    fits = least_squares(decay, ones(1500, 3), (seen,), batched=True, loss=loss, f_scale=0.06)
    assert fits.converged.all() and 0.63 < ((fits.x - truths).abs() < fits.stderr).double().mean() < 0.72


def test_known_errors_are_taken_as_they_are():
    rows = torch.randn(9, 2).double()
    fit = least_squares(lambda p: (rows @ p - 1) / 0.1, ones(2), absolute_sigma=True)
    torch.testing.assert_close(fit.covariance, 0.01 * torch.linalg.inv(rows.T @ rows))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_what_the_data_do_not_determine_is_marked(dtype):
    t, seen = T.to(dtype), (3 * T + 1 + 0.1 * torch.randn(30)).to(dtype)
    fit = least_squares(
        lambda p: p[0] * p[1] * t + p[2] + 0 * p[3] - seen, torch.tensor([1, 2, 0, 5], dtype=dtype)
    )
    line = least_squares(lambda p: p[0] * t + p[1] - seen, torch.ones(2, dtype=dtype))
    assert fit.converged and fit.undetermined.tolist() == fit.stderr.isinf().tolist() == [
        True,
        True,
        False,
        True,
    ]
    assert (
        fit.stderr[2].item() == pytest.approx(line.stderr[1].item(), 1e-3)
        and "do not determine" in fit.advice
    )


def test_too_few_residuals_give_a_solution_with_infinite_errors():
    fit = least_squares(lambda p: [p @ p - 4, p[0] - 1], ones(3))
    assert fit.converged and fit.loss < 1e-25 and fit.stderr.isinf().all() and "too few" in fit.advice


def test_a_term_that_a_bound_switches_off_is_a_minimum():
    fit = least_squares(decay, ones(3), (T / 3,), bounds=(0, None))
    assert fit.converged and fit.loss.item() == pytest.approx((T / 3).var(correction=0).item() * 15)
    assert fit.stderr[:2].isinf().all()


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("weight", [1e-8, 1e8])
def test_units_change_nothing(unit, weight):
    (seen,), units = decays(1)[1], torch.tensor([unit, 1, 1 / unit]).double()
    plain, fit = (
        least_squares(decay, ones(3), (seen,)),
        least_squares(lambda p: weight * decay(p / units, seen), units),
    )
    assert fit.converged
    torch.testing.assert_close((fit.x / units, fit.stderr / units), (plain.x, plain.stderr))


def test_a_low_start_does_not_land_on_the_plateau():
    times = torch.tensor([1, 2, 3, 5, 7, 10]).double()
    seen = 200 * (1 - (-times / 2).exp()) * (1 + 0.03 * times.sin())
    fit = least_squares(lambda p: p[0] * (1 - (-p[1] * times).exp()) - seen, [1, 1])
    assert fit.converged and fit.x.tolist() == pytest.approx([200, 0.5], rel=0.06)


def test_a_minimum_with_a_singular_jacobian_converges_and_a_kink_does_not():
    """The first is Jennrich and Sampson's, whose two rates meet."""
    k = torch.arange(1.0, 11).double()
    fit = least_squares(lambda p: 2 + 2 * k - (k * p[:, None]).exp().sum(0), [0.3, 0.4])
    assert (
        fit.converged and 2 * fit.loss.item() == pytest.approx(124.362, abs=1e-3) and (fit.stderr > 1e3).all()
    )
    assert least_squares(lambda p: [(p - 0.3).abs() + 1, p / 9], [2.0]).reason == "stalled"
    assert not least_squares(lambda p: 1 / p + torch.tensor([1, 2]), [2.0]).converged


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_complex_residuals_do_not_depend_on_their_phase(loss):
    seen = 2 / (1 + 0.7j * T) + 0.3 * torch.randn(30, dtype=torch.complex128)
    fit, turned = (
        least_squares(
            lambda p, phase: phase * (p[0] / (1 + 1j * p[1] * T) - seen), ones(2), (phase,), loss=loss
        )
        for phase in (1, np.exp(1j))
    )
    torch.testing.assert_close((fit.x, fit.stderr), (turned.x, turned.stderr))
    torch.testing.assert_close(fit.jacobian[:, 0], 1 / (1 + 1j * fit.x[1] * T))
    assert (
        fit.converged
        and fit.residuals.is_complex()
        and ((fit.x - torch.tensor([2, 0.7])).abs() < 4 * fit.stderr).all()
    )


def test_complex_unknowns():
    rows, seen = torch.randn(9, 2, dtype=torch.complex128), torch.randn(9, dtype=torch.complex128)
    fit = least_squares(lambda p: rows @ p - seen, torch.zeros_like(rows[0]))
    torch.testing.assert_close(fit.x, torch.linalg.lstsq(rows, seen).solution)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("solve", [least_squares, minimize])
def test_a_dict_goes_by_name(solve, batched):
    seen, batch, names = decays(2)[1], (2,) * batched, []
    seen, measure = (
        seen if batched else seen[0],
        lambda r: r if solve is least_squares else r.square().sum(-1),
    )

    def named(p, seen):
        return measure(decay(torch.cat([p["term"], p["level"][..., None]], -1), seen))

    start, watch = {"term": ones(*batch, 2), "level": 1}, lambda so_far: names.extend(so_far.x)
    fit = solve(named, start, (seen,), bounds={"level": (None, 0.6)}, batched=batched, callback=watch)
    high = torch.tensor([math.inf, math.inf, 0.6], dtype=torch.float64)
    plain = solve(
        lambda *given: measure(decay(*given)), ones(*batch, 3), (seen,), bounds=(None, high), batched=batched
    )
    torch.testing.assert_close(fit.x, {"term": plain.x[..., :2], "level": plain.x[..., 2]})
    assert set(names) == fit.gradient.keys() and (fit.x["level"] == 0.6).all()
    assert solve is minimize or (fit.stderr["term"].shape == (*batch, 2) and fit.at_bound["level"].all())


@pytest.mark.parametrize("blocks", [False, True])
def test_bad_problems_change_no_others(blocks, monkeypatch):
    seen, start = decays(12)[1], ones(12, 3)
    clean = least_squares(decay, start, (seen,), batched=True)
    monkeypatch.setattr("torch_sso.fitting._run._ON_HOST", 400 if blocks else 10**6)
    seen[1, 4], seen[2], start[3, 0], start[4, 2] = math.nan, T, math.inf, -99

    def fragile(p, seen):
        return decay(p, seen) + 0 * torch.linalg.cholesky(50 + p[:, 2:, None])[:, 0]

    fits = least_squares(fragile, start, (seen,), batched=True, max_eval=300)
    assert list(fits.reason[[1, 3, 4]]) == ["non_finite"] * 3 and not fits.converged[1:5].any()
    assert fits.stderr[[1, 3, 4]].isinf().all() and "not finite" in fits.advice[1]
    torch.testing.assert_close((fits.x[5:], fits.stderr[5:]), (clean.x[5:], clean.stderr[5:]))


class ByHand(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.result = x.exp()
        return ctx.result.clone()

    @staticmethod
    def backward(ctx, gradient):
        return torch.from_numpy(gradient.detach().numpy() * ctx.result.numpy())


def test_a_backward_pass_outside_autograd_gives_the_same_fit():
    (seen,) = decays(1)[1]
    fit = least_squares(lambda p: p[0] * ByHand.apply(-p[1] * T) + p[2] - seen, [0, 1, 1])
    plain = least_squares(decay, [0, 1, 1], (seen,))
    torch.testing.assert_close((fit.x, fit.stderr), (plain.x, plain.stderr))


@pytest.mark.parametrize(
    "option, value, reason",
    [
        ("max_eval", 7, "max_eval"),
        ("tolerance_grad", 0.1, "tolerance_grad"),
        ("tolerance_change", 0.01, "tolerance_change"),
        ("tolerance_relative", 0.01, "tolerance_change"),
        ("callback", lambda fit: next(iter([1] * (fit.iterations < 2))), "callback"),
    ],
)
def test_each_limit_ends_it_sooner(option, value, reason, capsys):
    (seen,) = decays(1)[1]
    fit, whole = (
        least_squares(decay, ones(3), (seen,), **each) for each in ({option: value, "progress": True}, {})
    )
    assert fit.reason == reason and fit.evaluations < whole.evaluations and "calls" in capsys.readouterr().err
    assert fit.loss.item() == pytest.approx(decay(fit.x, seen).square().sum().item() / 2)


@pytest.mark.parametrize(
    "fun, options, message",
    [
        (lambda p: p.log(), {"x0": [-1.0]}, "sum of squares is not finite at the start"),
        (lambda p: (p - 1).sqrt() + 1, {}, "Jacobian is not finite at the start"),
        (lambda p: (p[0] * T - 9)[p[0] * T < 3], {}, "changed their shape"),
        (lambda p: p + torch.randn(2), {}, "other residuals at the same x"),
        (lambda p: p.detach(), {}, "without a graph"),
        (lambda p: p[:0], {}, "no residuals"),
        (lambda p: p.sum(), {"batched": True}, "a row of residuals for each"),
        (lambda p: p, {"loss": "l1"}, "loss must be"),
        (lambda p: p, {"f_scale": 0}, "f_scale"),
        (lambda p: p, {"x0": torch.ones(2).half()}, "float32 or float64"),
        (lambda p: p, {"x0": {"a": 1}, "bounds": {"b": (0, 1)}}, r"bounds for \['b'\]"),
        (lambda p: p, {"x0": {"a": ones(2), "b": torch.ones(2)}}, "one dtype"),
        (lambda p: p, {"x0": {"a": ones(2), "b": ones(3)}, "batched": True}, "a row for each"),
        (lambda p: p, {"bounds": {"a": (0, 1)}}, "an x0 that is a dict"),
    ],
)
def test_bad_input_gets_an_error_that_names_the_cause(fun, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        least_squares(fun, **{"x0": ones(2), **options})


@pytest.mark.parametrize("raises", [False, True])
def test_a_trial_outside_the_domain_is_too_long_a_step(raises):
    def residuals(p):
        logs = 2 * torch.linalg.cholesky(p.diag()).diag().log() if raises else p.log()
        return torch.cat([logs + 9, logs + 11])

    fit = least_squares(residuals, ones(2))
    assert fit.converged and fit.x.tolist() == pytest.approx([math.exp(-10)] * 2)


def test_a_batch_of_scalars():
    seen = torch.randn(5, 7).double()
    fits = least_squares(
        lambda mean, seen: seen - mean[:, None], torch.zeros(5).double(), (seen,), batched=True
    )
    torch.testing.assert_close((fits.x, fits.stderr), (seen.mean(1), seen.std(1) / 7**0.5))


def test_float32_goes_on_along_a_flat_direction_while_the_damping_falls():
    powers = torch.linspace(1, 2, 100)[:, None] ** torch.arange(4)
    seen = powers.sum(1) + 1e-3 * torch.randn(20, 100)
    best = torch.linalg.lstsq(powers.double(), seen.double().T).solution.T
    fits = least_squares(lambda p, seen: p @ powers.T - seen, torch.ones(20, 4), (seen,), batched=True)
    assert fits.converged.all() and ((fits.x - best).abs() < 0.1 * fits.stderr).all()
