"""Independent problems in lockstep: each call evaluates one trial for every one that is not finished."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_sso.lqnsso._update import SOUND_DROP
from torch_sso.minimization._batch import box
from torch_sso.minimization._batch.curvature_check import CurvatureCheck
from torch_sso.minimization._batch.function import Function
from torch_sso.minimization._batch.look_back import Finished, LookBack
from torch_sso.minimization._batch.models import Dense, Model
from torch_sso.minimization._batch.points import Points, Trial
from torch_sso.minimization._batch.results import Results
from torch_sso.minimization._batch.rows import are_finite, choose, dot, fill, keep_each, norm, rows_of, unless
from torch_sso.minimization._batch.state import Counts, State
from torch_sso.minimization._batch.stopping import Stopping
from torch_sso.minimization._batch.update import SecantUpdate
from torch_sso.minimization._problem import Limits
from torch_sso.report import StopReason


class Lockstep:
    """The host learns only how many problems are of each kind, once for each call.

    A curvature check costs as many operations for one problem as for all. So while it `defers` them, the
    problems that need one sit out, until no others are left. That changes no problem's result.
    """

    def __init__(
        self,
        function: Function,
        points: Points,
        new_model: Callable[[Points], Model],
        limits: Limits,
        results: Results,
        defers: bool,
    ) -> None:
        self._function, self._new_model, self._limits, self._results = function, new_model, limits, results
        self._defers, self.calls = defers, 1
        self._waiting: list[State] = []
        self._finished: list[Finished] = []
        self._begin(Counts(function.ids), points)

    def write(self) -> None:
        self._stopping.find_live()
        self._results.write(self._state, self.calls)

    def go_on(self, is_told_to_stop: bool) -> int:
        """Drop the finished problems, and make a call for the rest. Return how many are not finished."""
        live = self._try_live(is_told_to_stop)
        waiting = sum(len(each.counts.ids) for each in self._waiting)
        if waiting and not live:
            self._resume()
        return live + waiting

    def leave_plateaus(self, start: Tensor) -> int:
        """Once all have finished, take up those again that can get lower. Return how many they are."""
        self._let_go()
        look_back, self._finished = LookBack(self._finished, self._function, self._results, self._limits), []
        if not look_back.run(start):
            return 0
        counts, points, stopping = look_back.finished
        made = self._results.calls[counts.ids]
        self.calls = int(made.max())
        counts.sat_out = self.calls - made
        self._begin(counts, points)
        self._stopping.steepest = self._stopping.steepest.maximum(stopping.steepest)
        return len(made)

    def _try_live(self, is_told_to_stop: bool) -> int:
        points, stopping, check = self._points, self._stopping, self._check
        move = self._model.times(points.projected)
        promise, move = dot(move, points.projected), move.neg_()
        is_stuck = stopping.before_trial(move, promise)
        if is_told_to_stop:
            stopping.end(torch.ones_like(is_stuck), StopReason.CALLBACK)
        if self.calls >= (most_calls := self._limits.max_eval or 0):
            stopping.end(self._state.counts.sat_out <= self.calls - most_calls, StopReason.MAX_EVAL)
        is_live, is_broken = stopping.find_live(), ~((promise > 0) & (promise < math.inf))
        is_ready = check.probed == check.count
        is_boxed = [box.is_in_the_way(points, move) | is_broken] if points.has_box else []
        kinds = torch.stack([is_live, is_broken, is_ready, unless(is_stuck, is_ready), *is_boxed]) & is_live
        if self._defers:
            kinds = unless(kinds, is_stuck)
        others = is_live[None], self._update.is_calibrated[None]
        live, *counts, unfinished, calibrated = torch.cat([kinds, *others]).sum(1).tolist()
        self._update.calibrates = calibrated < len(is_live)
        if live < len(is_live):
            rows = self._drop(kinds[0].char() + is_live, live, unfinished)
            move, kinds = move[rows], kinds[:, rows]
        if live:
            self._try(
                move, *(rows_of(kind, count) if count else None for kind, count in zip(kinds[1:], counts))
            )
        return live

    def _begin(self, counts: Counts, points: Points) -> None:
        model, stopping = self._new_model(points), Stopping(points, self._limits, self._function.epsilon)
        self._take_up(State(counts, points, model, SecantUpdate(points, model), stopping))

    def _take_up(self, state: State) -> None:
        self._state, self._check = state, CurvatureCheck(state.points, self._limits.max_step)
        _, self._points, self._model, self._update, self._stopping = state

    def _let_go(self) -> None:
        """Free the memory of the problems that were in the last call."""
        del self._state, self._check, self._points, self._model, self._update, self._stopping

    def _resume(self) -> None:
        self._let_go()
        self._take_up(State.joined(self._waiting))
        self._state.counts.sat_out += self.calls
        self._function.take_up(self._state.counts.ids)
        self._waiting, self._defers = [], False

    def _drop(self, ranks: Tensor, live: int, unfinished: int) -> Tensor:
        """A rank is 2 for a problem that goes on, 1 for one that is to wait, and 0 for a finished one."""
        order, state = ranks.argsort(descending=True, stable=True), self._state
        if unfinished < len(order):
            finished = state.only(order[unfinished:])
            self._results.write(finished, self.calls)
            self._results.keep_model(finished.counts.ids, finished.model)
            self._finished.append(Finished(finished.counts, finished.points, finished.stopping))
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
        keep_each([state.counts, self._points, self._update, self._stopping, self._check], rows)
        return rows

    def _try(
        self,
        move: Tensor,
        broken: Tensor | None,
        ready: Tensor | None,
        stuck: Tensor | None,
        boxed: Tensor | None = None,
    ) -> None:
        points, model, update, stopping = self._points, self._model, self._update, self._stopping
        pull, is_tried = points.projected, torch.ones_like(points.loss, dtype=torch.bool)
        if broken is not None:
            update.start_afresh(broken, points.only(broken))
            move[broken] = -model.only(broken).times(pull[broken])
        if boxed is not None and len(boxed) == len(move):
            move, pull = box.boxed(model, points, move)
        elif boxed is not None:
            pull = pull.clone()
            move[boxed], pull[boxed] = box.boxed(model.only(boxed), points.only(boxed), move[boxed])
        if ready is not None:
            move[ready] = self._conclude(ready)
        share = update.share(move, self._limits.max_step)[:, None]
        move *= share
        if stuck is not None:
            hidden = stopping.hidden[stuck]
            fill(stuck, False, is_tried)
            move[stuck] = self._check.probe(stuck, points.only(stuck), hidden, model.scale[stuck])
        x = points.placed(move)
        trial, self.calls = points.trial(x, *self._function(x)), self.calls + 1
        if stuck is not None:
            self._check.take(stuck, Trial(*(each[stuck] for each in trial)), hidden)
        if stuck is None or len(stuck) < len(x):
            self._take(trial, -share * pull, is_tried)

    def _take(self, trial: Trial, expected: Tensor, is_tried: Tensor) -> None:
        points, stopping = self._points, self._stopping
        is_accepted = stopping.accepts(trial, is_tried)
        is_rejected = unless(is_tried, is_accepted)
        is_sound = trial.rise < -SOUND_DROP / 16 * stopping.hidden
        self._update.adjust(trial, is_accepted, is_rejected)
        self._update.learn(trial, expected, is_accepted, is_rejected, is_sound)
        points.accept(trial, is_accepted)
        stopping.after_trial(trial, is_accepted, is_tried)
        self._state.counts.iterations += is_accepted

    def _conclude(self, rows: Tensor) -> Tensor:
        """End their curvature checks, and return their moves."""
        verdict = self._check.conclude(rows, self._points.only(rows), self._stopping.hidden[rows])
        self._stopping.after_check(rows, verdict.gain, verdict.is_minimum)
        move = choose(norm(verdict.move) < math.inf, verdict.move, 0)
        self._update.release(rows, norm(move))
        if verdict.inverse is not None and isinstance(self._model, Dense):
            self._model.adopt(rows, are_finite(verdict.gain), verdict.inverse)
        return move
