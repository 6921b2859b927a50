"""Why each fit ends.

It has converged when the undamped step promises only rounding, or only noise and no less than before. It has
stalled if refusals shrink the step to nothing three times, or if an unknown has stopped mattering.
"""

import math

import torch
from torch import Tensor

from torch_sso._solver.criteria import hidden_gain, is_small_fall, slight
from torch_sso.fitting._points import Points
from torch_sso.minimization._batch.rows import Rowwise, dot, norm, times
from torch_sso.minimization._batch.stopping import CODES
from torch_sso.minimization._problem import Limits
from torch_sso.report import StopReason

_STRIKES = 3  # how often refusals may shrink the step to nothing, with no gain in between
_SETTLED = 1e-3  # of an unknown


class Stopping(Rowwise):
    """`noise` is the norm of the residuals' error, and `hidden` the gain that it and rounding could hide."""

    def __init__(self, points: Points, limits: Limits) -> None:
        self._limits, zeros = limits, torch.zeros_like(points.loss)
        self.reason, self.strikes = zeros.long(), zeros.long()
        self.noise, self.last_offer, self.was_refused = zeros, zeros + math.inf, zeros.bool()
        self.zero = points.loss.clamp_max(1) * points.epsilon**2.5  # the loss that counts as 0
        self.end(~points.is_finite, StopReason.NON_FINITE)
        self._look_at(points)

    @property
    def has_struck(self) -> Tensor:
        return self.strikes > 0

    def end(self, mask: Tensor, reason: StopReason) -> None:
        """The first reason holds."""
        self.reason = self.reason.masked_fill(mask & (self.reason == 0), CODES[reason])

    def before_trial(self, points: Points, promise: Tensor, damping: Tensor, largest: Tensor) -> None:
        """Where the damped step's `promise` is hidden, the undamped one decides. `largest` has past norms."""
        is_hidden = promise.abs() <= self.hidden
        if not len(rows := is_hidden.nonzero()[:, 0]):
            return
        own, hidden = points.only(rows), self.hidden[rows]
        inverse, rank = own.inverse(torch.zeros_like(own.x), own.active)
        offer = times(own.gradient, inverse.root.mT).square().sum(1) / 2
        is_rounding = offer <= own.epsilon / 16 * own.loss + 2 * self.grain[rows].square()
        # The offer may also stand still merely because the damping has yet to fall.
        is_tried = (promise[rows] > offer / 2) | self.was_refused[rows] | (damping[rows] < own.epsilon**2)
        is_minimum = is_rounding | ((offer <= hidden) & (offer > 0.8 * self.last_offer[rows]) & is_tried)
        # An unknown that has stopped mattering is on a plateau, unless a bound has switched it off.
        has_faded = (rank.undetermined & (own.norms < own.epsilon * largest[rows])).any(1)
        is_plateau = has_faded & ~own.at_bounds(own.x).any(1) & (own.loss > hidden)
        is_minimum, is_stuck = is_minimum & ~is_plateau, is_minimum & is_plateau
        if own.hessian is not None:
            self.strikes[rows] += (offer > hidden) & self.was_refused[rows]
            is_minimum, is_stuck = (
                is_minimum | _is_curved_minimum(own),
                is_stuck | (self.strikes[rows] >= _STRIKES),
            )
        self.last_offer[rows] = offer
        self.was_refused[rows] = torch.zeros_like(is_minimum)
        for mask, reason in ((is_minimum, StopReason.PRECISION), (is_stuck, StopReason.STALLED)):
            self.end(torch.zeros_like(is_hidden).index_put_((rows,), mask), reason)

    def note_miss(self, points: Points, step: Tensor, miss: Tensor) -> None:
        """What the linear model misses over a slight step is noise."""
        is_slight = (step.abs() <= slight(points.epsilon) * points.x.abs()).all(1)
        self.noise = self.noise.maximum((norm(miss) * is_slight).nan_to_num_(0, 0))

    def after_trial(self, old: Points, new: Points, is_accepted: Tensor) -> None:
        has_gained, limits = old.loss - new.loss > self.hidden, self._limits
        self.noise, self.strikes = self.noise * ~has_gained, self.strikes * ~has_gained
        self.was_refused = (self.was_refused | ~is_accepted) & ~has_gained
        self._look_at(new)
        if (share := limits.tolerance_relative or 0) > 0:
            self.end(is_accepted & is_small_fall(old.loss, new.loss, share), StopReason.TOLERANCE_CHANGE)
        if (change := limits.tolerance_change or 0) > 0:
            is_small = ((old.loss - new.loss).abs() < change) | ((old.x - new.x).abs().amax(1) <= change)
            self.end(is_accepted & is_small, StopReason.TOLERANCE_CHANGE)

    def _look_at(self, points: Points) -> None:
        self.grain = points.epsilon * norm(points.norms * points.x)  # what rounding x does to the residuals
        error = self.grain.maximum(self.noise)
        self.hidden = hidden_gain(points.loss, points.epsilon, error * (points.loss / 2).sqrt())
        self.end(points.loss <= self.zero, StopReason.PRECISION)
        if (tolerance := self._limits.tolerance_grad or 0) > 0:
            slopes = points.gradient.masked_fill(points.active, 0).abs().amax(1)
            self.end(slopes <= tolerance, StopReason.TOLERANCE_GRAD)


def _is_curved_minimum(points: Points) -> Tensor:
    """J may be singular at a minimum, whose curvature then lies in the residuals' own. Newton's step tells.

    On a plateau it gains nothing either, but it goes a good part further out.
    """
    inverse, is_definite = points.newton(torch.zeros_like(points.x), points.active)
    step = -inverse.times(points.gradient)
    stays = (step.abs().minimum((points.x + step).abs()) <= _SETTLED * points.x.abs()).all(1)
    return is_definite & stays & (-dot(step, points.gradient) <= points.epsilon * points.loss)
