"""Searches for a step length along one direction.

A search is a callable that takes a `Line` and returns one of its trials, or None if it found no
acceptable step. It sees floats only. A trial whose loss or gradient is not finite has an infinite loss,
so every search treats it as too long a step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from torch_sso import _checks

__all__ = ["Armijo", "Brent", "FixedStep", "Goldstein", "Line", "LineSearch", "StrongWolfe", "Trial"]

_SUFFICIENT_DECREASE = 1e-4
_MAX_TRIALS = 25
_MAX_FLAT_TRIALS = 6


class Trial(NamedTuple):
    """The loss and its derivative along the direction, `step` away from the start."""

    step: float
    loss: float
    slope: float


class Line(Protocol):
    """The loss along a descent direction. Each call costs one closure call."""

    start: Trial
    first_step: float  # the optimizer's guess
    max_step: float  # infinite unless a constraint or the optimizer's own limit is in the way
    epsilon: float  # relative rounding error of the loss

    def __call__(self, step: float) -> Trial: ...


LineSearch = Callable[[Line], Trial | None]


@dataclass(frozen=True)
class FixedStep:
    """Take the first step as it is, shortening it only to keep the loss finite.

    Example:
        >>> import torch, torch_sso
        >>> optimizer = torch_sso.LQNSSO([torch.zeros(2)], line_search_fn=FixedStep())
    """

    def __call__(self, line: Line) -> Trial | None:
        return _backtrack(line, lambda trial: math.isfinite(trial.loss))


@dataclass(frozen=True)
class Armijo:
    """Shorten the first step t until `f(t) ≤ f(0) + fraction · t · f'(0)`.

    Example:
        >>> import torch, torch_sso
        >>> optimizer = torch_sso.LQNSSO([torch.zeros(2)], line_search_fn=Armijo(0.1))

    Reference:
        Nocedal and Wright, "Numerical Optimization", section 3.1.
    """

    fraction: float = _SUFFICIENT_DECREASE

    def __post_init__(self) -> None:
        _checks.number("fraction", self.fraction, positive=True, below=1)

    def __call__(self, line: Line) -> Trial | None:
        return _backtrack(line, lambda trial: _decreases(line, trial, self.fraction))


@dataclass(frozen=True)
class StrongWolfe:
    """Find a step t that passes Armijo's test and has `|f'(t)| ≤ curvature · |f'(0)|`.

    Example:
        >>> import torch, torch_sso
        >>> optimizer = torch_sso.LQNSSO([torch.zeros(2)], line_search_fn=StrongWolfe(0.5))

    Reference:
        Nocedal and Wright, "Numerical Optimization", section 3.1.
    """

    curvature: float = 0.9

    def __post_init__(self) -> None:
        _checks.number("curvature", self.curvature, positive=True, below=1)

    def __call__(self, line: Line) -> Trial | None:
        def choose(low: Trial, high: Trial, trials: list[Trial]) -> float:
            return _interpolate(line, low, high)

        return _bracket(line, choose, self.curvature, 1e-2 * self.curvature, _MAX_TRIALS)


@dataclass(frozen=True)
class Brent:
    """Find a minimum to the precision of the dtype: an exact search.

    Every closure call yields a slope, so this is Brent's method for the slope's zero: inverse
    interpolation inside a bracket, and bisection whenever the moves stop halving.

    Example:
        >>> import torch, torch_sso
        >>> optimizer = torch_sso.LQNSSO([torch.zeros(2)], line_search_fn=Brent())

    Reference:
        Brent, "An algorithm with guaranteed convergence for finding a zero of a function" (1971).
    """

    def __call__(self, line: Line) -> Trial | None:
        tolerance = math.sqrt(line.epsilon)
        return _bracket(line, _brent_step, tolerance, tolerance, 4 * _MAX_TRIALS)


@dataclass(frozen=True)
class Goldstein:
    """Find a step t with `fraction ≤ (f(t) - f(0)) / (t · f'(0)) ≤ 1 - fraction`.

    Example:
        >>> import torch, torch_sso
        >>> optimizer = torch_sso.LQNSSO([torch.zeros(2)], line_search_fn=Goldstein(0.1))

    Reference:
        Nocedal and Wright, "Numerical Optimization", section 3.1.
    """

    fraction: float = 0.25

    def __post_init__(self) -> None:
        _checks.number("fraction", self.fraction, positive=True, below=0.5)

    def __call__(self, line: Line) -> Trial | None:
        start, step = line.start, line.first_step
        short, long = start, math.inf
        for _ in range(2 * _MAX_TRIALS):
            trial = line(step)
            # Where rounding hides the decrease, the mean of the two slopes measures it.
            rate = (start.slope + trial.slope) / 2
            if not _is_flat(line, start, trial):
                rate = (trial.loss - start.loss) / step
            if rate > self.fraction * start.slope:
                long = step
            elif rate < (1 - self.fraction) * start.slope and step < line.max_step:
                short = trial
            else:
                return trial
            step = min(2 * step, line.max_step) if long == math.inf else (short.step + long) / 2
        return short if short.loss < start.loss else None


def _is_flat(line: Line, a: Trial, b: Trial, margin: float = 1.0) -> bool:
    """Whether rounding could explain the difference between two losses."""
    return abs(a.loss - b.loss) <= 2 * margin * line.epsilon * abs(line.start.loss)


def _decreases(line: Line, trial: Trial, fraction: float = _SUFFICIENT_DECREASE) -> bool:
    start = line.start
    if _is_flat(line, start, trial):
        # Hager and Zhang's approximate test: slopes stay accurate long after losses stop differing.
        return trial.slope <= -0.8 * start.slope
    return trial.loss <= start.loss + fraction * trial.step * start.slope


def _backtrack(line: Line, accept: Callable[[Trial], bool]) -> Trial | None:
    step = line.first_step
    for _ in range(_MAX_TRIALS):
        trial = line(step)
        if accept(trial):
            return trial
        step = min(_interpolate(line, line.start, trial), step / 2)
    return None


def _bracket(
    line: Line,
    choose: Callable[[Trial, Trial, list[Trial]], float],
    slope_tolerance: float,
    width_tolerance: float,
    max_trials: int,
) -> Trial | None:
    """Lengthen the step until a minimum is enclosed, then close in on it with `choose`."""
    start, step = line.start, line.first_step
    low, high = start, None
    trials, flat = [start], 0
    while len(trials) <= max_trials and flat < _MAX_FLAT_TRIALS:
        trial = line(step)
        trials.append(trial)
        flat += _is_flat(line, start, trial)
        if not _decreases(line, trial) or (trial.loss > low.loss and not _is_flat(line, low, trial, 8)):
            high = trial
        elif abs(trial.slope) <= -slope_tolerance * start.slope:
            return trial
        else:
            if trial.slope * (trial.step - low.step) > 0:
                high = low
            low = trial
        if high is None:
            if step >= line.max_step:
                return low
            step = min(_extrapolate(trials[-2], low), line.max_step)
        elif abs(high.step - low.step) <= width_tolerance * low.step:
            break
        else:
            step = choose(low, high, trials)
    return low if low.loss < start.loss or abs(low.slope) < -0.5 * start.slope else None


def _secant(a: Trial, b: Trial) -> float:
    """Where the line through two slopes is zero, or NaN."""
    return a.step - a.slope * (b.step - a.step) / (b.slope - a.slope) if a.slope != b.slope else math.nan


def _extrapolate(previous: Trial, last: Trial) -> float:
    if last.slope <= previous.slope:
        return 10 * last.step
    return min(max(_secant(previous, last), 1.1 * last.step), 30 * last.step)


def _interpolate(line: Line, low: Trial, high: Trial) -> float:
    """The minimum of a cubic through two trials, kept away from both."""
    width = high.step - low.step
    fall = -low.slope * width  # the decrease that the slope at `low` promises at `high`
    if not math.isfinite(high.loss) or fall <= 0:
        return low.step + (0.5 if low.step else 0.1) * width
    # In units where the interval is [0, 1] and the first slope is -1, nothing can overflow.
    rise, end_slope = (high.loss - low.loss) / fall, high.slope * width / fall
    fraction = 0.5
    if _is_flat(line, low, high, 16):
        if end_slope > 0:
            fraction = 1 / (1 + end_slope)
    elif rise > 10:
        fraction = 0.5 / (1 + rise)  # a wall: a parabola retreats faster than a cubic
    else:
        square, cube = 3 * rise + 2 - end_slope, end_slope - 1 - 2 * rise
        discriminant = square * square + 3 * cube
        if discriminant >= 0 and square + math.sqrt(discriminant) > 0:
            fraction = 1 / (square + math.sqrt(discriminant))
    return low.step + min(max(fraction, 0.1 if low.step else 0.02), 0.9) * width


def _brent_step(low: Trial, high: Trial, trials: list[Trial]) -> float:
    if not math.isfinite(high.loss) and not low.step:
        return 0.1 * high.step
    recent = trials[-3:]
    guess = _secant(low, high)
    if len({trial.slope for trial in recent}) == 3:
        # Inverse quadratic interpolation, in Neville's form.
        a, b, c = recent
        guess = (c.slope * _secant(a, b) - a.slope * _secant(b, c)) / (c.slope - a.slope)
    inside = 0 < (guess - low.step) / (high.step - low.step) < 0.75
    halving = len(trials) < 4 or abs(guess - low.step) < abs(trials[-2].step - trials[-3].step) / 2
    return guess if inside and halving else (low.step + high.step) / 2
