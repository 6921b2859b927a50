"""Two running means of the batches' gradients, and the batches that share one move."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sso._loop.objective import Point
from torch_sso._loop.rule import Memory, Setting, own
from torch_sso._vector.flat import FlatView
from torch_sso._vector.matrices import Array
from torch_sso.lqnsso._coordinates import Learned
from torch_sso.lqnsso._pace.boost import Boost
from torch_sso.lqnsso._subspace import Subspace
from torch_sso.lqnsso._subspace.curvature import Secant

RESERVED = 4  # vectors of the history: the two means, the last move and the entries' scales
_MOMENTUM = 0.85
_LEAST_SLOPE, _LEAST_SLOPE_IF_COMPLETE = 0.3, 0.9  # the batch's own along the direction, over the momentum's
# The first trial starts at three times this, while the signal outweighs the noise, and is twice it at the
# given batch.
_STEP, _EARLY_BATCHES = 0.15, 50
_SLOW_MOMENTUM, _SLOW_PULL = 0.99, 2.5  # of a second mean, which starts from zero after the early batches
_GIVE = 0.4  # how far the step yields to that mean
_SINGLE_BATCHES, _GATHERED, _MOST_GATHERED = 5, 3, 4
_GATHERED_IF_COMPLETE = 2
_LONGEST_TRIAL = 0.8  # for which more batches are gathered than need be
_LONGEST_MOVE = 0.04  # of the parameters' length, for each batch
# Of the share of a new gradient's square that lies outside the span: a running mean's weight, and levels.
_SPAN_WEIGHT, _SPANNED, _MOSTLY_OUTSIDE = 0.1, 0.05, 0.5
_SHORT_HISTORY = 64


class Momentum(Memory):
    """A move costs a second closure call, and gains less than a new batch would unless there is little noise.

    So several batches go into the means, and then make one move for all. Only that move reads the history.

    Where the basis holds nearly all of each new gradient, the model `is_complete`: it knows the flat
    directions too, and the metric and the slow mean would only get in its way.
    """

    saved = ("batches", "gathered", "first_norm", "outside", "is_complete")

    def __init__(self, view: FlatView, space: Subspace, coordinates: Learned, has_bounds: bool) -> None:
        self._has_bounds = has_bounds
        self._view, self._space, self._coordinates, self.boost = view, space, coordinates, Boost(view)

    def reset(self) -> None:
        self.batches = self.gathered = 0  # in all, and since the last move
        self.first_norm: float | None = None  # of the parameters
        self.outside, self.is_complete = 1.0, False
        self._means: list[Tensor] = []
        self.boost.reset()

    @property
    def is_starting(self) -> bool:
        """While the step's scale is being found, every batch makes a move and checks it."""
        return self.batches <= _SINGLE_BATCHES

    @property
    def history(self) -> int | None:
        """The most vectors that are of use: few, if they hold little of a new gradient."""
        return _SHORT_HISTORY if self.outside > _MOSTLY_OUTSIDE else None

    @property
    def is_gentle(self) -> bool:
        """Whether γ should follow a batch slowly. At first it has far to go."""
        return not (self.is_starting or self.is_complete)

    def add(self, point: Point, weight: float, setting: Setting) -> None:
        self._means = self._means or [self._view.zeros()]
        if self.first_norm is None:
            self.first_norm = setting.x_norm
        self.batches += 1
        if not self.is_complete:
            self._coordinates.add_batch(point, self._scratch())
        self.boost.add_batch(point.projected, weight, setting.lr)
        gradient = point.projected if weight == 1 else torch.mul(point.projected, weight, out=self._scratch())
        self._means[0].lerp_(gradient, max(1 - _MOMENTUM, 1 / self.batches))
        if self.is_complete:
            del self._means[1:]
        elif self.batches > _EARLY_BATCHES:
            self._means[1:] = self._means[1:] or [self._view.zeros()]
            self._means[1].lerp_(gradient, 1 - _SLOW_MOMENTUM)

    def gathers(self, lr: float) -> bool:
        count = self.gathered + 2  # with this batch and the next
        fewest = _GATHERED_IF_COMPLETE if self.is_complete else 1 if self.boost.is_trusted else _GATHERED
        has_room = len(self._means) == 2 and count <= _MOST_GATHERED
        waits = count <= fewest or (has_room and count * self._share() * lr <= _LONGEST_TRIAL)
        if waits := waits and not self.is_starting:
            self.gathered += 1
        return waits

    def plan(self, point: Point, typical_norm: float, is_checked: bool) -> tuple[Array, float]:
        """The means pull, with as much more of the gradient as it takes to lead downhill on this batch."""
        space = self._space
        self.boost.judge()
        step, known = (self.gathered + 1) * self._share() * self.boost.factor, len(space.basis)
        if is_checked or self._has_bounds:  # otherwise nothing needs the batch's own coordinates
            space.take_gradient(point)
            if point.held is not None:
                return space.gradient, step
            self._follow_span(space.gradient, known)
        fast, *slow = self._means
        pull = torch.add(fast, slow[0], alpha=_SLOW_PULL, out=self._scratch()) if slow else fast
        momentum = space.take(self._coordinates.row_of_mean(pull, self._scratch()), typical_norm)
        if not is_checked:
            return momentum, step
        image = space.model.times(gradient := space.gradient)
        square, its_own = momentum @ space.model.times(momentum), gradient @ image
        # A gradient shorter than the means is asked for less, or it would be blown up to far beyond them.
        least = _LEAST_SLOPE_IF_COMPLETE if self.is_complete else _LEAST_SLOPE
        lack = least * np.sqrt(square) * np.sqrt(min(square, its_own)) - momentum @ image
        return momentum + np.maximum(lack, 0) / its_own * gradient, step

    def longest_move(self, x_norm: float, planned: float) -> float:
        """A longer one can lower its batch's loss and still spoil what the weights had learned.

        The limit widens for a model that outgrows its start. One that its first move would dwarf has none.
        """
        if self.batches == 1 and planned > x_norm:
            self.first_norm = 0.0
        growth = x_norm / (2 * self.first_norm) if self.first_norm and x_norm else math.inf
        return _LONGEST_MOVE * (self.gathered + 1) * (x_norm or 1) * max(growth, 1)

    def learn(self, secant: Secant, overshoot: float) -> None:
        """H may only shorten steps. A batch says little about flat directions, and long ones ruin the run."""
        self.boost.compare(secant, overshoot)
        if not self.is_complete:
            self._space.model.limit_to_scale()

    def state(self) -> dict[str, Any]:
        return {"momentum": {**super().state(), "means": self._means, "boost": self.boost.state()}}

    def load(self, state: dict[str, Any]) -> None:
        super().load(saved := state["momentum"])
        self._means = own(saved["means"], self._view)
        self.boost.load(saved["boost"])

    def _scratch(self) -> Tensor:
        return self._space.basis.vacant()

    def _follow_span(self, gradient: Array, known: int) -> None:
        outside = float(gradient[known:] @ gradient[known:] / (gradient @ gradient))
        if math.isfinite(outside):
            self.outside += _SPAN_WEIGHT * (outside - self.outside)
        self.is_complete = self.outside < _SPANNED * (1 + self.is_complete)

    def _share(self) -> float:
        """One batch's part of the first trial. It gives way as the slow mean adds to the pull."""
        grown = (1 - _SLOW_MOMENTUM ** max(self.batches - _EARLY_BATCHES, 0)) * (not self.is_complete)
        return _STEP * (1 + 2 / (1 + self.batches / _EARLY_BATCHES)) / (1 + _GIVE * grown)
