"""The survey of `_loop/survey.py`, with one probe in each call, while the other problems go on."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sso._loop.roughness import slight
from torch_sso._loop.survey import (
    AIM,
    CLASS_WIDTH,
    CLASSES,
    FEW_ENTRIES,
    KINK,
    LEAST_BEND,
    MOST_BEND,
    SLIGHT,
    TRIES,
)
from torch_sso.minimization._batch.points import Points, Trial
from torch_sso.minimization._batch.rows import Rowwise, dot, norm, times


class Verdict(NamedTuple):
    gain: Tensor  # infinite where nothing can be said
    is_minimum: Tensor
    move: Tensor  # Newton's
    inverse: Tensor | None  # of the Hessian, if each entry is a class of its own


class _Classes:
    """Of the entries of some points. Each class has a direction, whose parts are in `units`."""

    def __init__(self, points: Points, count: int) -> None:
        sizes, self._count = points.x.abs(), count
        if count == sizes.shape[1]:
            self.members = torch.arange(count, device=sizes.device).expand_as(sizes)
        else:
            levels = (sizes / sizes.amax(1, keepdim=True)).log_().div_(-math.log(CLASS_WIDTH))
            self.members = levels.nan_to_num_(0).clamp_(0, count - 1).long()
        self.slopes, self.sizes = (self.totals(each.square()).sqrt_() for each in (points.projected, sizes))
        self.units = (-points.projected / self.slopes.gather(1, self.members)).nan_to_num_(0, 0, 0)

    def totals(self, values: Tensor) -> Tensor:
        return values.new_zeros(len(values), self._count).scatter_add_(1, self.members, values)


class Survey(Rowwise):
    """`probed` is the class that a problem probes: -1 outside a survey, and their number when it is ready."""

    def __init__(self, points: Points, limit: float | None) -> None:
        size, self._limit, self._spacing = points.x.shape[1], limit or math.inf, torch.finfo(points.dtype).eps
        self.count = size if size <= FEW_ENTRIES else CLASSES
        self.probed = torch.full_like(points.loss, -1, dtype=torch.long)
        self._has_room = False

    def probe(self, rows: Tensor, points: Points, hidden: Tensor, scale: Tensor) -> Tensor:
        """The moves of the `rows`, to which the arguments belong. Those outside a survey begin one."""
        if not self._has_room:
            self._has_room, total, like = True, len(self.probed), points.loss
            self.length, self.longest, self.tries, self.flaws, self.at_bounds = like.new_zeros(5, total)
            self.hessian = like.new_zeros(total, self.count, self.count)
        classes = self._classes = _Classes(points, self.count)
        begins = self.probed[rows] < 0
        probed = self.probed[rows] = torch.where(begins, self._after(self.probed[rows]), self.probed[rows])
        for part in (self.tries, self.flaws, self.at_bounds, self.hessian.view(len(self.probed), -1).T):
            part[..., rows] = part[..., rows].masked_fill(begins, 0)
        size = classes.sizes.gather(1, probed.clamp_max(self.count - 1)[:, None])[:, 0]
        first = (slight(self._spacing) * size).maximum((AIM * hidden * scale).sqrt().nan_to_num_(0))
        longest = self.longest[rows] = size.clamp(1).clamp_max_(self._limit)
        length = torch.where(
            self.tries[rows] == 0, torch.where(first > 0, first, slight(self._spacing)), self.length[rows]
        )
        length = self.length[rows] = length.minimum(longest)
        return classes.units * (classes.members == probed[:, None]) * length[:, None]

    def take(self, rows: Tensor, trial: Trial, hidden: Tensor) -> None:
        """The outcome of the last `probe`. One that is too short or too long is made again."""
        probed, asked, tries = self.probed[rows], self.length[rows], self.tries[rows] + 1
        bend, length = trial.bend.abs(), norm(trial.shift)
        excess = trial.rise + trial.descent - trial.bend / 2  # of the loss over the parabola
        relative = (bend.maximum(excess.abs()) / hidden).nan_to_num_(0)
        is_cut = (length < asked / 2) & (length > 0)  # by a bound
        is_short = (relative < LEAST_BEND) & (asked < self.longest[rows]) & ~is_cut
        is_long = (relative > MOST_BEND) & (excess.abs() > 0.02 * bend + hidden)
        repeats = (is_short | is_long | ~trial.is_finite) & (tries < TRIES)
        factor = torch.where(trial.is_finite, (AIM / relative.clamp_min(1e-6)).sqrt_().clamp_min_(1e-3), 0.01)
        self.length[rows], self.tries[rows] = asked * factor, tries * repeats
        is_kinked = ((excess - bend / 2).abs() < (0.5 - KINK) * bend) & (excess > hidden)
        is_blind = (asked == self._limit) & (bend < math.sqrt(self._spacing) * trial.descent)
        self.flaws[rows] += (is_kinked | is_blind | ~trial.is_finite | (length == 0)) & ~repeats
        ends_there = is_cut & (trial.descent >= trial.bend) & ~repeats
        self.at_bounds[rows] += (trial.descent - trial.bend / 2) * ends_there
        row = self._classes.totals(self._classes.units * trial.change) / length[:, None]
        index = probed.clamp_max(self.count - 1)
        row.scatter_(1, index[:, None], row.gather(1, index[:, None]).abs().clamp_min(1e-300))
        self.hessian[rows, index] = row.nan_to_num_(0, 0, 0) * ~ends_there[:, None]
        self.probed[rows] = torch.where(repeats, probed, self._after(probed))

    def conclude(self, rows: Tensor, points: Points, hidden: Tensor) -> Verdict:
        """End the surveys of the `rows`, to which the arguments belong."""
        classes, hessian, self.probed[rows] = _Classes(points, self.count), self.hessian[rows], -1
        bends = hessian.diagonal(0, 1, 2)
        least = math.sqrt(self._spacing) * classes.slopes / classes.sizes.clamp_min(1)
        units = torch.where(bends > 0, bends.maximum(least).rsqrt(), 0)
        inverse = _inverse(hessian * units[:, None] * units[:, :, None], self._spacing)
        inverse *= units[:, None] * units[:, :, None]
        steps = times(classes.slopes, inverse)
        gain, size = dot(steps, classes.slopes) / 2 + self.at_bounds[rows], points.loss.abs()
        hidden = hidden + dot(bends, (self._spacing * classes.sizes).square())  # by the rounding of x
        gain = torch.where(self.flaws[rows] > 0, math.inf, gain)
        is_minimum = (gain <= hidden) & ((gain <= SLIGHT * size) | (size <= 8 * hidden))
        move = classes.units * steps.gather(1, classes.members)
        if self.count < move.shape[1]:
            return Verdict(gain, is_minimum, move, None)
        return Verdict(gain, is_minimum, move, inverse * classes.units[:, None] * classes.units[:, :, None])

    def _after(self, probed: Tensor) -> Tensor:
        """The next class that has a slope."""
        indices = torch.arange(self.count, device=probed.device)
        return torch.where(
            (indices > probed[:, None]) & (self._classes.slopes > 0), indices, self.count
        ).amin(1)


def _inverse(crossed: Tensor, epsilon: float) -> Tensor:
    """With a diagonal of 1, and the least of three dampings that makes it positive definite."""
    unit = torch.eye(crossed.shape[1], dtype=crossed.dtype, device=crossed.device)
    doubt = torch.linalg.matrix_norm(crossed - crossed.mT)[:, None, None] + math.sqrt(epsilon)
    matrix, factor = (crossed + crossed.mT) / 2 * (1 - unit) + unit, unit.expand_as(crossed)
    for damping in (doubt, doubt / 30, epsilon):
        attempt, failure = torch.linalg.cholesky_ex(matrix + damping * unit)
        factor = torch.where((failure == 0)[:, None, None], attempt, factor)
    root = torch.linalg.solve_triangular(factor, unit.expand_as(factor), upper=False)
    return root.mT @ root
