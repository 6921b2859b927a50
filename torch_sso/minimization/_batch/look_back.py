"""Tests the problems that have finished for a plateau, all in the same calls."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_sso._solver import plateau
from torch_sso.minimization._batch.function import Function
from torch_sso.minimization._batch.points import Points
from torch_sso.minimization._batch.results import Results
from torch_sso.minimization._batch.rows import are_finite, choose, joined, keep_each, unless
from torch_sso.minimization._batch.state import Counts
from torch_sso.minimization._batch.stopping import Stopping
from torch_sso.minimization._problem import Limits
from torch_sso.report import StopReason


class Finished(NamedTuple):
    counts: Counts
    points: Points
    stopping: Stopping


class LookBack:
    """Narrows the `finished` problems down to those that can go on, and adds its calls to the `results`."""

    def __init__(self, parts: list[Finished], function: Function, results: Results, limits: Limits) -> None:
        self.finished = Finished(*map(joined, zip(*parts)))
        keep_each(list(self.finished), self.finished.counts.ids.argsort())
        self._function, self._results, self._limits = function, results, limits
        function.take_up(self.finished.counts.ids)

    def run(self, start: Tensor) -> bool:
        """Return whether any are left. Their points are then the lower ones. `start` has every problem's."""
        counts, points, stopping = self.finished
        limit, epsilon = self._limits.max_step or torch.inf, torch.finfo(points.dtype).eps

        def suspect() -> plateau.Suspect:
            back = (start[counts.ids] - points.x).clamp_(-limit, limit)
            numbers = points.loss[:, None], stopping.hidden[:, None]
            return plateau.Suspect(back, points.gradient, stopping.steepest, *numbers)

        if not len(self._keep(stopping.is_unexplained() & plateau.candidates(suspect()).any(1), 1)):
            return False
        flat = plateau.flat_entries(suspect(), epsilon, self._evaluate)
        halfway = plateau.halfway_in(points.x, start[counts.ids], epsilon).clamp_(-limit, limit)
        if (are_far := self._spend(halfway.any(1), 1)).any():
            have_run_off = are_far & plateau.has_run_off(suspect(), halfway, epsilon, self._evaluate)
            self._results.end(counts.ids, have_run_off, StopReason.STALLED)
        if not len(flat := flat[self._keep(flat.any(1), plateau.PROBES)]):
            return False
        move, gains = plateau.way_down(suspect(), flat, self._evaluate, plateau.PROBES)
        if not len(move := move[self._keep(gains, 1)]):
            return False
        points.x = points.placed(move)
        points.begin(*self._function(points.x))
        return True

    def _keep(self, chosen: Tensor, calls: int) -> Tensor:
        """Go on with the `chosen` problems that have so many `calls` left, and return their rows."""
        rows = self._spend(chosen, calls).nonzero()[:, 0]
        if 0 < len(rows) < len(chosen):
            self._function.keep(rows, self.finished.points)
            keep_each(list(self.finished), rows)
        return rows

    def _spend(self, chosen: Tensor, calls: int) -> Tensor:
        """Count more `calls` for the `chosen` problems that have them left, and return which do."""
        ids, results = self.finished.counts.ids, self._results
        has_enough = results.calls[ids] <= (self._limits.max_eval or 0) - calls
        results.calls[ids] += (chosen & has_enough) * calls
        results.end(ids, unless(chosen, has_enough), StopReason.MAX_EVAL)
        return chosen & has_enough

    def _evaluate(self, move: Tensor) -> tuple[Tensor, Tensor]:
        loss, gradient = self._function(self.finished.points.placed(move))
        return choose(are_finite(loss), loss, torch.nan)[:, None], gradient
