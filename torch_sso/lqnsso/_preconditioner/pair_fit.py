"""Fitting the preconditioner to secant pairs, and carrying the model over into the new coordinates."""

import math

import numpy as np
from torch import Tensor

from torch_sso.lqnsso._history_size import HistorySize
from torch_sso.lqnsso._preconditioner.kronecker import Kronecker
from torch_sso.lqnsso._subspace import Subspace
from torch_sso.lqnsso._subspace.curvature import InverseHessian

SHORTEST_HISTORY = 8
_EARLY_FITS = (5, 5, 10, 15, 15)  # the pairs in each of the first fits
_PAIRS = 25  # in each later one
# A fit costs the model much of what it has learned. So after this many moves on one objective, each wait is
# twice the last, and a fit has more pairs and carries more.
_YOUNG, _LATE_PAIRS = 200, 50
_REPEATED = 5  # the pairs whose updates are made again after a fit
_BLOCK = 64  # larger ones saved no calls
# Above this many entries, blocks are smaller, fits carry less, and the later ones wait for the usual rows.
_DEAR = 2**15
_LEAST_POWER = 0.4  # a fit to few pairs is noisy, so it goes only part of the way


class FitPlan:
    """When a fit comes, and how large it is."""

    def __init__(self, dimension: int, history: HistorySize) -> None:
        self._dimension, self._history, self._is_dear = dimension, history, dimension > _DEAR
        self.block = _BLOCK // 2 if self._is_dear else _BLOCK
        self.most_pairs = min(_LATE_PAIRS, history.longest // 4)
        self.rows = self._carried(history.longest) + 2 * self.most_pairs

    def carried(self, space: Subspace) -> int:
        """The directions of the model that a fit carries over."""
        return self._carried(self._history.longest if space.age > _YOUNG else self._history.usual)

    def pairs(self, space: Subspace) -> int:
        """The most that a fit uses."""
        return self.most_pairs if space.age > _YOUNG else min(_PAIRS, self._history.usual // 4)

    def is_due(self, space: Subspace, fits: int) -> bool:
        due, count = _EARLY_FITS[fits] if fits < len(_EARLY_FITS) else _PAIRS, len(space.pairs)
        on_time = count >= min(due, self.pairs(space)) and not (self._is_dear and due == _PAIRS)
        is_ready = on_time or len(space.basis) > space.usual
        has_waited = space.age - space.fitted_at >= space.fitted_at - _YOUNG
        return count > 1 and (space.is_full() or (is_ready and has_waited))

    def _carried(self, size: int) -> int:
        return min(size // (3 if self._is_dear else 2), self._dimension)


def fit_to_pairs(kronecker: Kronecker, space: Subspace, plan: FitPlan) -> None:
    """It replaces a compression, and leaves `space` without a gradient, or in pieces if it raises.

    The pairs are written out into the basis's own rows, beside the directions that are carried over.
    """
    scale, basis = space.model.unexplored_scale, space.basis
    shifts, changes = (
        np.stack([space.padded(pair[i]) for pair in space.pairs[-plan.pairs(space) :]]) for i in (0, 1)
    )
    shifts, changes = shifts / math.sqrt(scale), changes * math.sqrt(scale)  # so that P stays near 1
    space.pairs, space.fitted_at, count = [], space.age, len(shifts)
    if not np.isfinite([shifts, changes]).all():
        raise OverflowError
    values, vectors = space.model.most_unusual(plan.carried(space))
    flat, repeated = values > 1, min(_REPEATED, count, max(1, plan.pairs(space) // 3))
    # Moves and gradients change in opposite ways. The older pairs come last, and are dropped.
    sections = [vectors[flat], shifts[-repeated:], vectors[~flat], changes[-repeated:]]
    sections += [shifts[:-repeated], changes[:-repeated]]
    ends = np.cumsum([0, *map(len, sections)]).tolist()
    basis.write_out(np.concatenate(sections))

    def rows(*chosen: int) -> list[Tensor]:
        return [part for index in chosen for part in basis.batches(ends[index], ends[index + 1])]

    power = min(1.0, _LEAST_POWER + (1 - _LEAST_POWER) * count / _PAIRS)
    for_moves, for_gradients = kronecker.fit(lambda: rows(1, 4), lambda: rows(3, 5), count, power)
    for part in basis.batches(0, ends[2]):
        kronecker.apply(for_moves, part, part)
    for part in basis.batches(ends[2], ends[4]):
        kronecker.apply(for_gradients, part, part)
    del for_moves, for_gradients
    longer, new_shifts, shorter, new_changes = np.split(basis.adopt(ends[4]), ends[1:4])
    before, after = (
        math.sqrt(np.square(s[-repeated:]).sum() / np.square(y[-repeated:]).sum())
        for s, y in ((shifts, changes), (new_shifts, new_changes))
    )
    space.model = InverseHessian.from_corrections(
        scale * after / before,
        longer * np.sqrt(scale * (values[flat] - 1))[:, None],
        shorter * np.sqrt((1 / values[~flat] - 1) / scale)[:, None],
    )
    for shift, gradient_change in zip(new_shifts * math.sqrt(scale), new_changes / math.sqrt(scale)):
        if shift @ gradient_change > 0.5:  # it is 1, unless the new basis has lost a part of the pair
            space.model.update(shift, gradient_change)
    if not (len(basis) and space.model.is_finite()):
        raise OverflowError
    space.last_move, space.last_pair = np.zeros(0), []
