"""The default direction of LQNSSO: BFGS in the span of past gradients."""

import math
from typing import Any

import numpy as np
import torch

from torch_sso._loop.objective import Point
from torch_sso._loop.rule import Arrival, Direction, Move, Rule, Setting
from torch_sso._vector.box import Box
from torch_sso._vector.flat import FlatView
from torch_sso.lqnsso._coordinates import Learned, Plain, pair_fit
from torch_sso.lqnsso._history_size import HistorySize
from torch_sso.lqnsso._pace import Fixed
from torch_sso.lqnsso._pace.minibatch import Minibatch
from torch_sso.lqnsso._pace.momentum import Momentum
from torch_sso.lqnsso._region import Free
from torch_sso.lqnsso._region.box import SHORTEST_HISTORY, Boxed
from torch_sso.lqnsso._subspace import Subspace
from torch_sso.lqnsso._subspace.basis import Basis

GROWTH = 10  # the most that a first trial may be, over the longest move so far
SOUND_DROP = 300  # roundings of the loss
_IF_NOT_SAVED: dict[str, Any] = {
    **dict.fromkeys(("longest_move", "typical", "misled"), 0.0),
    **dict.fromkeys(("age", "wait", "fitted_at", "wary"), 0),
    "pairs": [],
    "has_flattened": False,
}


class AdaptiveRule(Rule):
    """A reduced-Hessian method that steers its scale, and compresses its history instead of dropping it.

    docs/lqnsso-method.md gives the formulas. An unbounded loss can overflow the model, silently: its
    direction is then not finite, and the loop resets it.
    """

    saved = ("longest_move", "steps")
    takes_help = True

    def __init__(
        self, view: FlatView, history: HistorySize, has_metric: bool, box: Box | None = None
    ) -> None:
        # A secant pair needs the old gradient and the step, so two directions is the least that works.
        least = max(SHORTEST_HISTORY if box else 2, pair_fit.SHORTEST_HISTORY * has_metric)
        history = history.at_least(least)
        plan = pair_fit.FitPlan(view.dimension, history)
        rows = max(min(history.longest, view.dimension) + 1, plan.rows * has_metric)
        basis = Basis(view.zeros(), rows, view.dimension, view.ranks.total, history.usual + 1)
        learned = Learned(view, plan, box.members if box else []) if has_metric else None
        self.coordinates = learned or Plain()
        self.space = space = Subspace(basis, history, self.coordinates.row_of, plan.most_pairs * has_metric)
        self.momentum = Momentum(space, learned) if learned else None
        self.fixed, self.minibatch = Fixed(space), Minibatch(space, self.momentum)
        self.region = Boxed(view, space, self.coordinates, box) if box else Free(space, self.coordinates)
        parts = space, self.coordinates, self.momentum, self.fixed, self.minibatch, self.region.face
        self._parts = [part for part in parts if part]
        self.box, self.capacity, self.steps = box, min(history.usual, view.dimension + bool(box)) + 1, 0
        super().__init__(view)

    def reset(self) -> None:
        self.longest_move = 0.0
        for part in self._parts:
            part.reset()

    @np.errstate(all="ignore")
    def begin(self, point: Point, setting: Setting) -> None:
        is_batch, self.steps = setting.arrival is Arrival.NEW_BATCH, self.steps + 1
        # A metric's long moves along flat directions outrun a state that follows the parameters.
        rests = setting.drifts and setting.options["metric"] is None and not is_batch
        if not self.coordinates.suits(is_batch, rests):
            self.reset()
        self.coordinates.rest(rests)
        if is_batch:
            self.coordinates.add_batch(point)
            if self.steps == 2 and setting.options["minibatch"] == "on_change":
                self.reset()  # the first step fitted the model to a single batch
        if setting.changed:
            self.space.last_pair = []
            self.space.unsettle()
        if setting.arrival is not Arrival.RESUMED:
            self._compress_if_full()
            if len(self.space.basis):
                self.space.take_gradient(point)
        if is_batch:
            self.minibatch.add_batch(point.gradient_norm)

    def gathers(self, point: Point, setting: Setting) -> bool:
        # A move beside held entries has no momentum, so it would lose the gathered batches.
        return self.momentum is not None and point.held is None and self.momentum.gathers(setting.lr)

    @np.errstate(all="ignore")
    def propose(self, point: Point, setting: Setting) -> Direction:
        space, pace = self.space, self._pace(setting)
        self.coordinates.refit(space, point)
        self._compress_if_full()
        if not len(space.basis):
            space.take_gradient(point)
            space.model.unexplored_scale = self.first_length(point, setting) / point.gradient_norm
        direction = self.region.direction(point, setting, *pace.plan())
        direction.search = pace.search
        if self.longest_move and direction.length:
            direction.step = min(direction.step, GROWTH * self.longest_move / direction.length / setting.lr)
        return direction

    @np.errstate(all="ignore")
    def observe(self, move: Move, setting: Setting) -> None:
        self.longest_move = max(self.longest_move, move.step * move.direction.length)
        self.space.age += 1
        secant, drop = self.region.secant(move, setting), move.old.loss - move.new.loss
        if not secant.predicted >= 0:
            self.reset()  # a clamped gradient would hide a broken model from the loop, by leading downhill
        elif 1e-290 < secant.predicted < math.inf and secant.descent > 0:
            is_sound = drop > SOUND_DROP * setting.objective.epsilon * abs(move.old.loss)
            secant = secant._replace(was_too_long=move.step < setting.lr * move.direction.step)
            self._pace(setting).learn(secant, drop if is_sound else None, setting.changed)
        if self.momentum:
            self.momentum.end_move()

    def state(self) -> dict[str, Any]:
        return super().state() | {key: value for part in self._parts for key, value in part.state().items()}

    def load(self, state: dict[str, Any]) -> None:
        state = {**_IF_NOT_SAVED, **state}  # older formats lack some
        super().load(state)
        for part in self._parts:
            part.load(state)

    def _pace(self, setting: Setting) -> Fixed | Minibatch:
        return self.minibatch if setting.arrival is Arrival.NEW_BATCH else self.fixed

    def _compress_if_full(self) -> None:
        try:
            if self.space.is_full():
                self.space.compress()
        except (torch.linalg.LinAlgError, OverflowError):
            self.reset()
