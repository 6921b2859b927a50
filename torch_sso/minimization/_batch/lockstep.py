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
from torch_sso.minimization._batch.stopping import Stopping
from torch_sso.minimization._batch.survey import Survey
from torch_sso.minimization._problem import Limits
from torch_sso.report import StopReason


class Lockstep:
    """The host learns only how many problems are of each kind, once for each call."""

    def __init__(
        self, function: Function, points: Points, model: Model, limits: Limits, ledger: Ledger
    ) -> None:
        self._function, self._points, self._model = function, points, model
        self._ledger, self._max_step = ledger, limits.max_step
        self._pace, self._survey = Pace(points, self._model), Survey(points, limits.max_step)
        self._stopping = Stopping(points, limits, function.epsilon)
        self._iterations, self.calls = torch.zeros_like(self._stopping.reason), 1

    def write(self) -> None:
        self._ledger.write(
            self._function.ids, self._points, self._stopping.reason, self._iterations, self.calls
        )

    def go_on(self, ending: StopReason | None) -> int:
        """Drop the finished problems, and make a call for the rest. Return their number."""
        points, stopping, survey = self._points, self._stopping, self._survey
        move = -self._model.times(points.projected)
        promise = -dot(move, points.projected)
        is_stuck = stopping.before_trial(move, promise)
        if ending:
            stopping.end(torch.ones_like(is_stuck), ending)
        is_ready = survey.probed == survey.count
        is_live, is_broken = stopping.reason == 0, ~((promise > 0) & (promise < math.inf))
        is_boxed = [box.is_in_the_way(points, move) | is_broken] if points.has_box else []
        kinds = torch.stack([is_live, is_broken, is_ready, unless(is_stuck, is_ready), *is_boxed]) & is_live
        live, *counts = kinds.sum(1).tolist()
        if live < len(is_live):
            rows = self._drop(is_live, live)
            move, kinds = move[rows], kinds[:, rows]
        if live:
            self._try(
                move, *(rows_of(kind, count) if count else None for kind, count in zip(kinds[1:], counts))
            )
        return live

    def _drop(self, is_live: Tensor, live: int) -> Tensor:
        rows, ended = rows_of(is_live, len(is_live)).split([live, len(is_live) - live])
        ids, stopping = self._function.ids[ended], self._stopping
        self._ledger.write(
            ids, self._points.only(ended), stopping.reason[ended], self._iterations[ended], self.calls
        )
        self._ledger.keep_model(ids, self._model.only(ended))
        if live:
            # The last rows fill the gaps, so that the models of all the others need not be copied.
            holes, movers = ended[:live], rows[-len(ended) :].flip(0)
            rows = torch.arange(len(is_live), device=rows.device).index_put_((holes,), movers)[:live]
            self._model.close_up(holes, movers, live)
            self._function.keep(rows, self._points)
            keep_each([self._points, self._pace, stopping, self._survey], rows)
            self._iterations = self._iterations[rows]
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
        pull, is_tried = points.projected.clone(), torch.ones_like(points.loss, dtype=torch.bool)
        if broken is not None:
            pace.start_afresh(broken, points.only(broken))
            move[broken] = -model.scale[broken, None] * pull[broken]
        if boxed is not None and len(boxed) == len(move):
            move, pull = box.boxed(model, points, move)
        elif boxed is not None:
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
        self._iterations += is_accepted

    def _conclude(self, rows: Tensor) -> Tensor:
        """End their surveys, and return their moves."""
        verdict = self._survey.conclude(rows, self._points.only(rows), self._stopping.hidden[rows])
        self._stopping.after_survey(rows, verdict.gain, verdict.is_minimum)
        move = choose(norm(verdict.move) < math.inf, verdict.move, 0)
        self._pace.release(rows, norm(move))
        if verdict.inverse is not None and isinstance(self._model, Dense):
            self._model.adopt(rows, are_finite(verdict.gain), verdict.inverse)
        return move
