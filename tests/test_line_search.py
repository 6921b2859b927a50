import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_sso.line_search import Armijo, Brent, FixedStep, Goldstein, StrongWolfe, Trial

SHAPES = {
    "parabola": (lambda t: (t - 1) ** 2, lambda t: 2 * (t - 1), 1.0),
    "quartic": (lambda t: t**4 - 4 * t, lambda t: 4 * t**3 - 4, 1.0),
    "exponential": (lambda t: math.exp(t) - 5 * t, lambda t: math.exp(t) - 5, math.log(5)),
    "barrier": (lambda t: -math.log(2 - t) - t, lambda t: 1 / (2 - t) - 1, 1.0),
}


class Function:
    max_step, epsilon = math.inf, 2.2e-16

    def __init__(self, value, slope, first_step, scale=1.0):
        self.value, self.slope, self.first_step, self.scale = value, slope, first_step, scale
        self.calls = -1
        self.start = self(0.0)

    def __call__(self, step):
        self.calls += 1
        try:
            return Trial(step, self.scale * self.value(step), self.scale * self.slope(step))
        except (ValueError, OverflowError, ZeroDivisionError):
            return Trial(step, math.inf, math.nan)


lines = st.builds(
    lambda name, first, scale: (Function(*SHAPES[name][:2], 10**first, 10.0**scale), SHAPES[name][2]),
    st.sampled_from(sorted(SHAPES)),
    st.floats(-6, 6),
    st.integers(-100, 100),
)


@given(lines, st.sampled_from([0.1, 0.9]))
def test_strong_wolfe_conditions_hold(case, curvature):
    line, _ = case
    trial = StrongWolfe(curvature)(line)
    assert trial.loss <= line.start.loss + 1e-4 * trial.step * line.start.slope
    assert abs(trial.slope) <= curvature * abs(line.start.slope)


@given(lines)
def test_armijo_descends_and_never_lengthens(case):
    line, _ = case
    trial = Armijo()(line)
    assert trial.loss < line.start.loss and trial.step <= line.first_step


@given(lines, st.sampled_from([0.1, 0.6]))
def test_armijo_gains_the_given_fraction(case, fraction):
    line, _ = case
    trial = Armijo(fraction)(line)
    assert trial.loss <= line.start.loss + fraction * trial.step * line.start.slope
    with pytest.raises(ValueError, match="fraction"):
        Armijo(1 + fraction)


@given(lines)
def test_brent_finds_the_minimum(case):
    line, minimum = case
    assert Brent()(line).step == pytest.approx(minimum, rel=1e-6)


@given(lines)
def test_goldstein_lies_between_its_two_lines(case):
    line, _ = case
    trial = Goldstein(0.25)(line)
    assert 0.25 <= (trial.loss - line.start.loss) / (trial.step * line.start.slope) <= 0.75


def test_fixed_step_shortens_only_to_stay_finite():
    assert FixedStep()(Function(*SHAPES["parabola"][:2], 5.0)).step == 5.0
    assert FixedStep()(Function(*SHAPES["barrier"][:2], 5.0)).step < 2.0


@pytest.mark.parametrize("search", [StrongWolfe(), Brent(), Goldstein()])
def test_a_cap_is_respected(search):
    line = Function(*SHAPES["parabola"][:2], 1e-3)
    line.max_step = 0.01
    assert search(line).step == 0.01


@pytest.mark.parametrize("search", [StrongWolfe(0.1), Brent(), Goldstein()])
def test_slopes_are_trusted_where_losses_no_longer_differ(search):
    line = Function(lambda t: 1e20 + (t - 1) ** 2, lambda t: 2 * (t - 1), 7.0)
    assert search(line).step == pytest.approx(1.0, abs=0.5)


@pytest.mark.parametrize("search", [StrongWolfe(), Armijo(), Brent(), Goldstein(), FixedStep()])
def test_a_line_with_no_finite_point_fails(search):
    line = Function(lambda t: math.sqrt(-t), lambda t: -1.0, 1.0)
    assert search(line) is None and line.calls <= 100
