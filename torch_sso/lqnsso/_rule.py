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
from torch_sso.lqnsso._pace import Pace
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
    takes_help = leaves_batches = True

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
        self.pace = Pace(space)
        self.region = Boxed(view, space, self.coordinates, box) if box else Free(space, self.coordinates)
        self._brief, self._is_cramped = history.brief, False
        self._is_large = has_metric and history.brief < min(_FIRST_STEP, history.usual)
        if self._is_large:
            basis.rows.brief = self._brief + 1
        parts = space, self.coordinates, self.pace, self.region.face
        self._parts = [part for part in parts if part]
        self.box, self.capacity, self.steps = box, min(history.usual, view.dimension + bool(box)) + 1, 0
        super().__init__(view)

    def reset(self) -> None:
        self.longest_move = 0.0
        for part in self._parts:
            part.reset()

    @np.errstate(all="ignore")
    def begin(self, point: Point, setting: Setting) -> None:
        self.steps += 1
        # A metric's long moves along flat directions outrun a state that follows the parameters.
        if self.coordinates.rest(setting.drifts and setting.options["metric"] is None):
            self.reset()
        # Only the second step can tell minibatches, and by then a large network's history would be there.
        is_open = setting.options["minibatch"] is None and setting.options["max_iter"] is None
        self._is_cramped = self._is_large and self.steps == 1 and is_open
        self.space.limit(self._brief if self._is_cramped else None)
        if setting.changed:
            self.space.last_pair = []
            self.space.unsettle()
        if setting.arrival is not Arrival.RESUMED:
            self._compress_if_full()
            if len(self.space.basis):
                self.space.take_gradient(point)

    def pauses(self, point: Point, setting: Setting) -> bool:
        """If the first of many batches is known by heart, a survey would only waste calls and memory."""
        return self._is_cramped and 0 <= point.loss < _BY_HEART * setting.ceiling

    @np.errstate(all="ignore")
    def propose(self, point: Point, setting: Setting) -> Direction:
        space = self.space
        if not self._is_cramped:
            self.coordinates.refit(space, point)
        self._compress_if_full()
        if not len(space.basis):
            space.take_gradient(point)
            space.model.unexplored_scale = self.first_length(point, setting) / point.gradient_norm
        # Once the model knows a curvature, any first trial but its own only costs Wolfe's search calls.
        knows_best = space.calibrated and setting.options["line_search_fn"] == "strong_wolfe"
        direction = self.region.direction(point, setting._replace(lr=1.0) if knows_best else setting)
        direction.step /= setting.lr if knows_best else 1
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
            self.pace.learn(secant, drop if is_sound else None, setting.changed)

    def state(self) -> dict[str, Any]:
        return super().state() | {key: value for part in self._parts for key, value in part.state().items()}

    def load(self, state: dict[str, Any]) -> None:
        if state.get("noise"):  # up to format 3, the history of a minibatch run had other coordinates
            return self.reset()
        super().load({"longest_move": 0.0, **state})
        for part in self._parts:
            part.load(state)

    def _compress_if_full(self) -> None:
        try:
            if self.space.is_full():
                self.space.compress()
        except (torch.linalg.LinAlgError, OverflowError):
            self.reset()
