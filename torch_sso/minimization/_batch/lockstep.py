"""Independent problems in lockstep: each call evaluates one trial for every one that is not finished."""

import math

import torch
from torch import Tensor

from torch_sso.lqnsso._rule import SOUND_DROP
from torch_sso.minimization._batch import box
from torch_sso.minimization._batch.function import Function
from torch_sso.minimization._batch.ledger import Ledger
from torch_sso.minimization._batch.models import Dense, Model
from torch_sso.minimization._batch.pace import Pace
from torch_sso.minimization._batch.points import Points, Trial
from torch_sso.minimization._batch.rows import are_finite, choose, dot, fill, keep_each, norm, rows_of, unless
from torch_sso.minimization._batch.state import Counts, State
from torch_sso.minimization._batch.stopping import Stopping
from torch_sso.minimization._batch.survey import Survey
from torch_sso.minimization._problem import Limits
from torch_sso.report import StopReason


class Lockstep:
    """The host learns only how many problems are of each kind, once for each call.

    A survey costs as many operations for one problem as for all. So while it `defers` them, the problems that
    need one sit out, until no others are left. That changes no problem's result.
    """

    def __init__(
        self, function: Function, points: Points, model: Model, limits: Limits, ledger: Ledger, defers: bool
    ) -> None:
        self._function, self._ledger, self._max_step, self._defers = function, ledger, limits.max_step, defers
        stopping = Stopping(points, limits, function.epsilon)
        self._take_up(State(Counts(function.ids), points, model, Pace(points, model), stopping))
        self._waiting: list[State] = []
        self.calls = 1

    def write(self) -> None:
        self._stopping.find_live()
        self._ledger.write(self._state, self.calls)

    def go_on(self, most_calls: int, is_told_to_stop: bool) -> int:
        """Drop the finished problems, and make a call for the rest. Return how many are not finished."""
        points, stopping, survey = self._points, self._stopping, self._survey
        move = self._model.times(points.projected)
        promise, move = dot(move, points.projected), move.neg_()
        is_stuck = stopping.before_trial(move, promise)
        if is_told_to_stop:
            stopping.end(torch.ones_like(is_stuck), StopReason.CALLBACK)
        if self.calls >= most_calls:
            stopping.end(self._state.counts.sat_out <= self.calls - most_calls, StopReason.MAX_EVAL)
        is_live, is_broken = stopping.find_live(), ~((promise > 0) & (promise < math.inf))
        is_ready = survey.probed == survey.count
        is_boxed = [box.is_in_the_way(points, move) | is_broken] if points.has_box else []
        kinds = torch.stack([is_live, is_broken, is_ready, unless(is_stuck, is_ready), *is_boxed]) & is_live
        if self._defers:
            kinds = unless(kinds, is_stuck)
        others = is_live[None], self._pace.is_calibrated[None]
        live, *counts, unfinished, calibrated = torch.cat([kinds, *others]).sum(1).tolist()
        self._pace.calibrates = calibrated < len(is_live)
        if live < len(is_live):
            rows = self._drop(kinds[0].char() + is_live, live, unfinished)
            move, kinds = move[rows], kinds[:, rows]
        if live:
            self._try(
                move, *(rows_of(kind, count) if count else None for kind, count in zip(kinds[1:], counts))
            )
        waiting = sum(len(each.counts.ids) for each in self._waiting)
        if waiting and not live:
            self._resume()
        return live + waiting

    def _take_up(self, state: State) -> None:
        self._state, self._survey = state, Survey(state.points, self._max_step)
        _, self._points, self._model, self._pace, self._stopping = state

    def _resume(self) -> None:
        self._take_up(State.joined(self._waiting))
        self._state.counts.sat_out += self.calls
        self._function.take_up(self._state.counts.ids)
        self._waiting, self._defers = [], False

    def _drop(self, ranks: Tensor, live: int, unfinished: int) -> Tensor:
        """A rank is 2 for a problem that goes on, 1 for one that is to wait, and 0 for a finished one."""
        order, state = ranks.argsort(descending=True, stable=True), self._state
        if unfinished < len(order):
            finished = state.only(order[unfinished:])
            self._ledger.write(finished, self.calls)
            self._ledger.keep_model(finished.counts.ids, finished.model)
        if live < unfinished:
            self._waiting.append(state.only(order[live:unfinished]))
            self._waiting[-1].counts.sat_out -= self.calls
        if not live:
            if 0 < unfinished < len(order):
                self._function.keep(order[:unfinished], self._points)
            return order[:0]
        # The last rows fill the gaps, so that the models of all the others need not be copied.
        holes = order[live:].sort()[0][:live]
        movers = order[:live].flip(0)[: len(holes)]
        rows = torch.arange(len(order), device=order.device).index_put_((holes,), movers)[:live]
        self._model.close_up(holes, movers, live)
        self._function.keep(rows, self._points)
        keep_each([state.counts, self._points, self._pace, self._stopping, self._survey], rows)
        return rows

    def _try(
        self,
        move: Tensor,
        broken: Tensor | None,
        ready: Tensor | None,
        stuck: Tensor | None,
        boxed: Tensor | None = None,
    ) -> None:
        points, model, pace, stopping = self._points, self._model, self._pace, self._stopping
        pull, is_tried = points.projected, torch.ones_like(points.loss, dtype=torch.bool)
        if broken is not None:
            pace.start_afresh(broken, points.only(broken))
            move[broken] = -model.scale[broken, None] * pull[broken]
        if boxed is not None and len(boxed) == len(move):
            move, pull = box.boxed(model, points, move)
        elif boxed is not None:
            pull = pull.clone()
            move[boxed], pull[boxed] = box.boxed(model.only(boxed), points.only(boxed), move[boxed])
        if ready is not None:
            move[ready] = self._conclude(ready)
        share = pace.share(move, self._max_step)[:, None]
        move *= share
        if stuck is not None:
            hidden = stopping.hidden[stuck]
            fill(stuck, False, is_tried)
            move[stuck] = self._survey.probe(stuck, points.only(stuck), hidden, model.scale[stuck])
        x = points.placed(move)
        trial, self.calls = points.trial(x, *self._function(x)), self.calls + 1
        if stuck is not None:
            self._survey.take(stuck, Trial(*(each[stuck] for each in trial)), hidden)
        if stuck is None or len(stuck) < len(x):
            self._take(trial, -share * pull, is_tried)

    def _take(self, trial: Trial, expected: Tensor, is_tried: Tensor) -> None:
        points, stopping = self._points, self._stopping
        is_accepted = stopping.accepts(trial, is_tried)
        is_rejected = unless(is_tried, is_accepted)
        is_sound = trial.rise < -SOUND_DROP / 16 * stopping.hidden
        self._pace.adjust(trial, is_accepted, is_rejected)
        self._pace.learn(trial, expected, is_accepted, is_rejected, is_sound)
        points.accept(trial, is_accepted)
        stopping.after_trial(trial, is_accepted, is_tried)
        self._state.counts.iterations += is_accepted

    def _conclude(self, rows: Tensor) -> Tensor:
        """End their surveys, and return their moves."""
        verdict = self._survey.conclude(rows, self._points.only(rows), self._stopping.hidden[rows])
        self._stopping.after_survey(rows, verdict.gain, verdict.is_minimum)
        move = choose(norm(verdict.move) < math.inf, verdict.move, 0)
        self._pace.release(rows, norm(move))
        if verdict.inverse is not None and isinstance(self._model, Dense):
            self._model.adopt(rows, are_finite(verdict.gain), verdict.inverse)
        return move
