"""The default direction of LQNSSO: BFGS in the span of past gradients."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torch_sso._loop.objective import Point
from torch_sso._loop.rule import Arrival, Direction, Move, Rule, Setting
from torch_sso._vector.box import Box
from torch_sso._vector.flat import FlatView
from torch_sso.lqnsso._coordinates import Learned, Plain, pair_fit
from torch_sso.lqnsso._history_size import USUAL, HistorySize
from torch_sso.lqnsso._older import brought_up_to_date
from torch_sso.lqnsso._pace import Fixed
from torch_sso.lqnsso._pace.minibatch import Minibatch
from torch_sso.lqnsso._pace.momentum import RESERVED, Momentum
from torch_sso.lqnsso._region import Free
from torch_sso.lqnsso._region.box import SHORTEST_HISTORY, Boxed
from torch_sso.lqnsso._subspace import Subspace
from torch_sso.lqnsso._subspace.basis import Basis

GROWTH = 10  # the most that a first trial may be, over the longest move so far
SOUND_DROP = 300  # roundings of the loss
_FIRST_STEP = 20  # the rows that its iterations would fill
_BY_HEART = 1e-3  # of the loss on entry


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
        self.momentum = Momentum(view, space, learned, box is not None) if learned else None
        self.fixed, self.minibatch = Fixed(space), Minibatch(space, self.momentum)
        self.region = Boxed(view, space, self.coordinates, box) if box else Free(space, self.coordinates)
        self._brief = max(min(history.brief, space.usual) - RESERVED, 3) if has_metric else history.brief
        self._is_large = has_metric and history.brief < min(_FIRST_STEP, history.usual)
        self._is_cramped = False
        if history.brief < (USUAL if has_metric else history.usual):
            basis.rows.brief = self._brief + 1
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
        # Only the second step can tell minibatches, and by then a large network's history would be there.
        is_open = setting.options["minibatch"] is not False and setting.options["max_iter"] is None
        self._is_cramped = is_batch or (self._is_large and self.steps == 1 and is_open)
        useful = self.momentum.history if self.momentum and is_batch else None
        self.space.limit(min(self._brief, useful or self._brief) if self._is_cramped else None)
        if is_batch and self.steps == 2 and setting.options["minibatch"] == "on_change":
            self.reset()  # the first step fitted the model to a single batch
        if setting.changed:
            self.space.last_pair = []
            self.space.unsettle()
        if is_batch and self.momentum:
            self._thin_out(self.space.make_room)
        elif setting.arrival is not Arrival.RESUMED:
            self._compress_if_full()
            if len(self.space.basis):
                self.space.take_gradient(point)
        if is_batch:
            self.minibatch.add_batch(point, setting)

    def gathers(self, point: Point, setting: Setting) -> bool:
        return setting.arrival is Arrival.NEW_BATCH and self.minibatch.gathers(point, setting)

    def pauses(self, point: Point, setting: Setting) -> bool:
        """If the first of many batches is known by heart, a survey would only waste calls and memory."""
        is_first = self._is_cramped and setting.arrival is not Arrival.NEW_BATCH
        return is_first and 0 <= point.loss < _BY_HEART * setting.ceiling

    @np.errstate(all="ignore")
    def propose(self, point: Point, setting: Setting) -> Direction:
        space, is_batch = self.space, setting.arrival is Arrival.NEW_BATCH
        if is_batch and self.momentum:
            self._thin_out(space.make_room)
            if not self.momentum.batches:  # there has been a reset since `begin`
                self.minibatch.add_batch(point, setting)
        else:
            if not self._is_cramped:
                self.coordinates.refit(space, point)
            self._compress_if_full()
        if not len(space.basis):
            space.take_gradient(point)
            space.model.unexplored_scale = self.first_length(point, setting) / point.gradient_norm
        plan = self.minibatch.plan(point, setting) if is_batch else (space.gradient, 1.0)
        direction = self.region.direction(point, setting, *plan)
        if is_batch:
            self.minibatch.restrain(direction, setting)
        if self.longest_move and direction.length:
            direction.step = min(direction.step, GROWTH * self.longest_move / direction.length / setting.lr)
        return direction

    def follow(self, direction: Direction, step: float) -> None:
        # Under bounds, the basis's buffer for the direction has other uses.
        self.minibatch.follow(
            replace(direction, vector=direction.vector.clone()) if self.box else direction, step
        )

    def regret(self) -> None:
        self.minibatch.regret()

    @np.errstate(all="ignore")
    def observe(self, move: Move, setting: Setting) -> None:
        self.longest_move = max(self.longest_move, move.step * move.direction.length)
        if setting.arrival is Arrival.NEW_BATCH:
            self.follow(move.direction, move.step)
        self.space.age += 1
        secant, drop = self.region.secant(move, setting), move.old.loss - move.new.loss
        if not secant.predicted >= 0:
            self.reset()  # a clamped gradient would hide a broken model from the loop, by leading downhill
        elif 1e-290 < secant.predicted < math.inf and secant.descent > 0:
            is_sound = drop > SOUND_DROP * setting.objective.epsilon * abs(move.old.loss)
            secant = secant._replace(was_too_long=move.step < setting.lr * move.direction.step)
            self._pace(setting).learn(secant, drop if is_sound else None, setting.changed)

    def state(self) -> dict[str, Any]:
        return super().state() | {key: value for part in self._parts for key, value in part.state().items()}

    def load(self, state: dict[str, Any]) -> None:
        metric = self.coordinates.metric if isinstance(self.coordinates, Learned) else None
        state = brought_up_to_date(state, self.view, metric, self.state())
        super().load(state)
        for part in self._parts:
            part.load(state)

    def _pace(self, setting: Setting) -> Fixed | Minibatch:
        return self.minibatch if setting.arrival is Arrival.NEW_BATCH else self.fixed

    def _compress_if_full(self) -> None:
        if self.space.is_full():
            self._thin_out(self.space.compress)

    def _thin_out(self, compress: Callable[[], None]) -> None:
        try:
            compress()
        except (torch.linalg.LinAlgError, OverflowError):
            self.reset()
