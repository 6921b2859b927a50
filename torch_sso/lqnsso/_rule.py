"""The default direction of LQNSSO: BFGS in the span of past gradients."""

from typing import Any

import numpy as np
import torch

from torch_sso._solver.objective import Point
from torch_sso._solver.rule import Arrival, Direction, Move, Rule, Setting
from torch_sso._vector.box import Box
from torch_sso._vector.flat import FlatView
from torch_sso.lqnsso._history_size import HistorySize
from torch_sso.lqnsso._preconditioner import Fitted, Identity, pair_fit
from torch_sso.lqnsso._step import Free
from torch_sso.lqnsso._step.box import SHORTEST_HISTORY, Boxed
from torch_sso.lqnsso._subspace import Subspace
from torch_sso.lqnsso._subspace.basis import Basis
from torch_sso.lqnsso._update import GROWTH, SecantUpdate, typical_sizes

_FIRST_STEP = 20  # the rows that its iterations would fill


class AdaptiveRule(Rule):
    """A reduced-Hessian method that scales itself, and compresses its history instead of dropping it.

    docs/lqnsso-method.md lists the steps. An unbounded loss can overflow the model, silently: its
    direction is then not finite, and the loop resets it.
    """

    saved = ("longest_move", "steps")
    takes_help = True

    def __init__(
        self, view: FlatView, history: HistorySize, is_preconditioned: bool, box: Box | None = None
    ) -> None:
        # A secant pair needs the old gradient and the step, so two directions is the least that works.
        least = max(SHORTEST_HISTORY if box else 2, pair_fit.SHORTEST_HISTORY * is_preconditioned)
        history = history.at_least(least)
        plan = pair_fit.FitPlan(view.dimension, history)
        rows = max(min(history.longest, view.dimension) + 1, plan.rows * is_preconditioned)
        basis = Basis(view.zeros(), rows, view.dimension, view.ranks.total, history.usual + 1)
        learned = Fitted(view, plan, box.members if box else []) if is_preconditioned else None
        self.preconditioner = learned or Identity()
        self.space = space = Subspace(
            basis, history, self.preconditioner.row_of, plan.most_pairs * is_preconditioned
        )
        self.update = SecantUpdate(space)
        self.stepper = (
            Boxed(view, space, self.preconditioner, box) if box else Free(space, self.preconditioner)
        )
        self._fits_whole = view.dimension < space.usual and view.ranks.shards == 1 and not is_preconditioned
        self._brief, self._is_cramped = history.brief, False
        self._is_large = is_preconditioned and history.brief < min(_FIRST_STEP, history.usual)
        if self._is_large:
            basis.rows.brief = self._brief + 1
        parts = space, self.preconditioner, self.update, self.stepper.active_set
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
        # Preconditioned moves go far along flat directions, and outrun a state that follows the parameters.
        if self.preconditioner.rest(setting.drifts and setting.options["metric"] is None):
            self.reset()
        # Telling minibatches takes up to three steps, and by then a large network's history would be there.
        is_early = self._is_large and self.steps <= (3 if setting.changed else 1)
        self._is_cramped = is_early and all(
            setting.options[name] is None for name in ("minibatch", "max_iter")
        )
        self.space.limit(self._brief if self._is_cramped else None)
        if setting.changed:
            self.space.last_pair = []
            self.space.unsettle()
        if setting.arrival is not Arrival.RESUMED:
            self._compress_if_full()
            if len(self.space.basis):
                self.space.take_gradient(point)

    @np.errstate(all="ignore")
    def propose(self, point: Point, setting: Setting) -> Direction:
        space = self.space
        if not self._is_cramped:
            self.preconditioner.refit(space, point)
        self._compress_if_full()
        if not len(space.basis):
            self._start_model(point, setting)
        # Once the model knows a curvature, any first trial but its own only costs Wolfe's search calls.
        knows_best = space.calibrated and setting.options["line_search_fn"] == "strong_wolfe"
        direction = self.stepper.direction(point, setting._replace(lr=1.0) if knows_best else setting)
        direction.step /= setting.lr if knows_best else 1
        if self.longest_move and direction.length:
            direction.step = min(direction.step, GROWTH * self.longest_move / direction.length / setting.lr)
        return direction

    @np.errstate(all="ignore")
    def observe(self, move: Move, setting: Setting) -> None:
        self.longest_move = max(self.longest_move, move.step * move.direction.length)
        self.space.age += 1
        secant = self.stepper.secant(move, setting)
        if not secant.predicted >= 0:
            self.reset()  # a clamped gradient would hide a broken model from the loop, by leading downhill
        else:
            self.update.learn(secant, move, setting)

    def state(self) -> dict[str, Any]:
        return super().state() | {key: value for part in self._parts for key, value in part.state().items()}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        for part in self._parts:
            part.load(state)

    def _start_model(self, point: Point, setting: Setting) -> None:
        """If a few entries differ in their typical sizes, the basis is the identity from the start."""
        sizes, view = None, self.view
        if self._fits_whole and (typical := typical_sizes(point.x)).min() < 1:
            sizes = typical.cpu().double().numpy()
            for unit in torch.eye(view.length, dtype=view.dtype, device=view.device):
                self.space.basis.extend(unit, 1.0)
        self.space.take_gradient(point)
        self.update.begin(self, point, setting, sizes)

    def _compress_if_full(self) -> None:
        try:
            if self.space.is_full():
                self.space.compress()
        except (torch.linalg.LinAlgError, OverflowError):
            self.reset()
