"""Rises of the loss along a line that its slopes cannot explain."""

import math
from typing import Protocol

from torch_sso._solver.criteria import slight
from torch_sso._solver.objective import Outdated
from torch_sso.line_search import Trial

_HOPELESS = 30  # the noise, over what the slopes promise


class NoiseDominates(Exception):
    """The search has met noise, and may as well end: at a `trial` that only noise spoke against, if any."""

    def __init__(self, trial: Trial | None = None) -> None:
        self.trial = trial


def unseen_fall(before: float, after: float, promised: float, epsilon: float) -> float:
    """The noise of a loss near 0 that stands still although its slopes have `promised` a fall, or else 0.

    Such a loss is what terms of order 1 leave when they cancel, as in the cross-entropy of separated classes.
    """
    is_unseen = before == after and math.sqrt(epsilon) * abs(before) < abs(promised) <= epsilon
    return min(_HOPELESS * abs(promised), epsilon) if is_unseen else 0.0


class Line(Protocol):
    """What `NoiseEstimate` asks of its line."""

    start: Trial
    rounding: float
    slack: float

    def is_slight(self, step: float, in_each_entry: bool) -> bool: ...

    def repeat_start(self) -> float | None: ...


class NoiseEstimate:
    """Watches one line's trials. What the slopes leave unexplained after a slight step is `noise`.

    A rise that stays as the step shrinks may also mean that the start's loss is out of date, because the
    function has a state.
    """

    def __init__(self) -> None:
        self.noise = self._last_rise = 0.0
        self._has_repeated = False
        self._sound: Trial | None = None  # the first trial that its slope would accept

    def check(self, line: Line, trial: Trial) -> None:
        start, size, step = line.start, abs(line.start.loss), abs(trial.step)
        promised, rise = -step * (start.slope + trial.slope) / 2, trial.loss - start.loss
        if quantum := unseen_fall(start.loss, trial.loss, promised, line.rounding):
            self.noise = max(self.noise, quantum)
            raise NoiseDominates
        if not self._sound and abs(trial.slope) <= -0.9 * start.slope and rise <= line.slack:
            self._sound = trial
        if rise <= 2 * step * max(abs(start.slope), abs(trial.slope)) + 2 * line.rounding * size:
            return
        is_large = rise > slight(line.rounding) * size
        is_straight = abs(trial.slope - start.slope) < -start.slope / 2
        is_noise = line.is_slight(step, is_large and not is_straight)
        stays = rise / 2 < self._last_rise < 2 * rise
        is_hopeless, self._last_rise = is_noise and _HOPELESS * _promise(start, trial) < rise, rise
        if is_large and (stays or is_hopeless) and not self._has_repeated:
            self._has_repeated = True
            if (again := line.repeat_start()) is not None and abs(again - start.loss) > rise / 4:
                raise Outdated
        if is_noise:
            self.noise = max(self.noise, rise)
        if self._sound and self._sound.loss - start.loss <= 2 * self.noise > 0:
            raise NoiseDominates(self._sound)
        if is_hopeless:
            raise NoiseDominates


def _promise(start: Trial, trial: Trial) -> float:
    """The fall to the minimum of a parabola with both slopes."""
    bend = trial.slope - start.slope
    return start.slope / bend * start.slope * trial.step / 2 if bend > 0 else math.inf
