"""Finding the rate, from two estimates that approach it from below."""

import math

import torch
from torch import Tensor

from torch_sso._vector.ranks import Ranks
from torch_sso._vector.transfer import upload

START = 1e-3  # of the weights' root mean square
_MEMORY, _GAIN, _PATIENCE = 0.9, 0.2, 100  # of the search
# In a game the other player renews the slope, so a search that went on would raise the rate for ever.
_SEARCH_STEPS = 200
_RAMP = 3  # meanwhile the rate stays below a linear warm-up, since an early overshoot does lasting harm
_LEAN, _LEANING = 0.5, 50  # at first, a slope that is lost in noise counts as a reason to go faster
_BOUND_MEMORY, _BOUND_FACTOR, _BOUND_GROWTH = 0.9995, 2.0, math.exp(0.1)
_RETAINED = 1 / 2  # of the highest rate. Both estimates overshoot, because momentum delays the signs of it.


class Rate:
    """All is on the device, and works on a sample of the entries.

    The search raises its estimate while each new batch still falls along the recent path. It is quick but
    greedy, and only starts a run. The bound is that of Mishchenko and Defazio's "Prodigy: An Expeditiously
    Adaptive Parameter-Free Learner". It is slow to start.

    In a game that bound grows with the rate, and would chase it upwards. So after the search, a new peak
    needs the steady bound, which divides by the sum of the gradients' lengths instead of the length of their
    sum. The two agree only while the gradients do, as on the way to a far minimum.
    """

    def __init__(self, length: int, like: Tensor, ranks: Ranks) -> None:
        self._ranks = ranks
        # The mean of the recent moves, the way back to the start, and the weighted sum of the gradients.
        self.vectors = like.new_zeros(3, length)
        # The rate, the search's estimate, the highest rate, the typical slope, the bound's numerator, the
        # weighted sum of the gradients' lengths, and the first rate.
        self.numbers = like.new_zeros(7)
        factors = [_BOUND_GROWTH, 1, _RETAINED, 1, _BOUND_MEMORY, _BOUND_MEMORY, 1]
        self._factors = upload(factors, like.device, like.dtype)

    @property
    def value(self) -> Tensor:
        return self.numbers[0]

    def start(self, rate: Tensor) -> None:
        self.numbers[:3] = self.numbers[-1] = rate

    def observe(
        self,
        gradient: Tensor,
        step: int,
        schedule: float,
        decayed: float,
        limit: float | None,
        is_sound: Tensor | None,
    ) -> None:
        """Take in a batch's gradient, after the move that it has led to. If `is_sound` is 0, it is zeros.

        The user's schedule has `decayed` by this share.
        """
        rate, estimate, peak, typical, _, _, first = self.numbers.unbind()
        _, way_back, total = self.vectors.unbind()
        ceiling, _, floor, _, numerator, lengths, _ = (self.numbers * self._factors).unbind()
        weight = rate.square()
        total.mul_(_BOUND_MEMORY).addcmul_(gradient, weight, value=schedule)
        norms = (torch.linalg.vector_norm(each, 1) for each in (total, gradient))
        sums = self._ranks.total(torch.stack([way_back @ gradient, *norms]))
        numerator.addcmul_(sums[0], weight, value=_BOUND_FACTOR * schedule)
        lengths = torch.addcmul(lengths, sums[2], weight, value=schedule, out=sums[2])
        bound, steady_bound = (numerator / sums[1:]).nan_to_num_(0, 0, 0).unbind()
        if step <= _SEARCH_STEPS:
            estimate, typical = self._search(gradient, step, schedule, estimate, typical)
            # A schedule that falls this early belongs to a short run, which cannot afford a long warm-up.
            ramp = first * (_RAMP * (step + _SEARCH_STEPS * decayed))
            estimate = estimate.minimum(ramp)
            rate = bound.clamp_(floor, ceiling).clamp_(estimate, ramp)
        else:
            rate = bound.clamp_(floor, steady_bound.clamp_(peak, ceiling))
        numbers = torch.stack([rate, estimate, peak.maximum(rate), typical, numerator, lengths, first])
        if limit:
            numbers[:3].clamp_max_(limit)
        self.numbers = numbers if is_sound is None else self.numbers.lerp(numbers, is_sound)

    def follow(self, move: Tensor, step: int, schedule: float) -> None:
        """The parameters have lost `schedule` times this `move`."""
        path, way_back, _ = self.vectors.unbind()
        way_back.add_(move, alpha=schedule)
        if step < _SEARCH_STEPS:
            path.lerp_(move, 1 - _MEMORY)

    def _search(
        self, gradient: Tensor, step: int, schedule: float, estimate: Tensor, typical: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the new `estimate`, and the `typical` size of a slope."""
        path = self.vectors[0]
        overlap, square = self._ranks.total(torch.stack([path @ gradient, path @ path])).unbind()
        slope = overlap.mul_(square.rsqrt_()).nan_to_num_(0, 0, 0)
        typical = typical.lerp(slope.abs(), 1 - _MEMORY)
        verdict = (
            slope.div_(typical).nan_to_num_(0, 0, 0).clamp_(-1, 1).add_(_LEAN * math.exp(-step / _LEANING))
        )
        return estimate * math.exp(_GAIN * schedule / (1 + step / _PATIENCE)) ** verdict, typical
