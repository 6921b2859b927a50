"""The solver's curvature check, with one probe in each call, while the other problems go on."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sso._solver.criteria import is_slight_gain, slight
from torch_sso._solver.curvature_check import (
    AIM,
    CLASS_WIDTH,
    CLASSES,
    FEW_ENTRIES,
    KINK,
    LEAST_BEND,
    MOST_BEND,
    TRIES,
)
from torch_sso._vector.transfer import on_any_device
from torch_sso.minimization._batch.points import Points, Trial
from torch_sso.minimization._batch.rows import (
    Rowwise,
    choose,
    constant,
    dot,
    fill,
    norm,
    times,
    unless,
)


class Verdict(NamedTuple):
    gain: Tensor  # infinite where nothing can be said
    is_minimum: Tensor
    move: Tensor  # Newton's
    inverse: Tensor | None  # of the Hessian, if each entry is a class of its own


class _Classes:
    """Of the entries of some points. Each class has a direction, whose parts are in `units`."""

    def __init__(self, points: Points, count: int) -> None:
        sizes, self._count, self._are_entries = points.x.abs(), count, count == points.x.shape[1]
        indices = torch.arange(count, device=sizes.device)
        if self._are_entries:
            self.members = indices.expand_as(sizes)
        else:
            levels = (sizes / sizes.amax(1, keepdim=True)).log_().div_(-math.log(CLASS_WIDTH))
            self.members = levels.nan_to_num_(0).clamp_(0, count - 1).long()
        self.slopes, self.sizes = (self._lengths(each) for each in (points.projected, sizes))
        self._sloping = torch.where(self.slopes > 0, indices, constant(-1, torch.long, sizes.device))
        self.units = (-points.projected / self.spread(self.slopes)).nan_to_num_(0, 0, 0)

    def totals(self, values: Tensor) -> Tensor:
        if self._are_entries:
            return values
        return values.new_zeros(len(values), self._count).scatter_add_(1, self.members, values)

    def after(self, probed: Tensor) -> Tensor:
        """The next class that has a slope."""
        return self._sloping.masked_fill(self._sloping <= probed[:, None], self._count).amin(1)

    def spread(self, values: Tensor) -> Tensor:
        """Each class's value, for each of its entries."""
        return values if self._are_entries else values.gather(1, self.members)

    def _lengths(self, vectors: Tensor) -> Tensor:
        return vectors.abs() if self._are_entries else self.totals(vectors.square()).sqrt_()


class _Probes(NamedTuple):
    """What `CurvatureCheck` has of the problems that are probing in this call."""

    classes: _Classes
    probed: Tensor
    column: Tensor
    progress: Tensor
    hessian: Tensor


class CurvatureCheck(Rowwise):
    """`probed` is the class that a problem probes: -1 outside a check, and their number at its end."""

    def __init__(self, points: Points, limit: float | None) -> None:
        size, self._limit, self._spacing = points.x.shape[1], limit or math.inf, torch.finfo(points.dtype).eps
        self.count = size if size <= FEW_ENTRIES else CLASSES
        self.probed = torch.full_like(points.loss, -1, dtype=torch.long)
        self._has_room = False

    def probe(self, rows: Tensor, points: Points, hidden: Tensor, scale: Tensor) -> Tensor:
        """The moves of the `rows`, to which the arguments belong. Those outside a check begin one."""
        if not self._has_room:
            self._has_room, total, like = True, len(self.probed), points.loss
            # The columns: the probe's length, the longest, the tries, the flaws, and the gain at bounds.
            self.progress, self.hessian = (
                like.new_zeros(total, 5),
                like.new_zeros(total, self.count, self.count),
            )
        classes = _Classes(points, self.count)
        probed = self.probed[rows]
        begins = probed < 0
        probed = torch.where(begins, classes.after(probed), probed)
        hessian = self.hessian[rows].masked_fill_(begins[:, None, None], 0)
        progress = self.progress[rows].masked_fill_(begins[:, None], 0)
        index = probed.clamp_max(self.count - 1)[:, None]
        self._probes = _Probes(classes, probed, index, progress, hessian)
        length, longest, tries, _, _ = progress.unbind(1)
        size = classes.sizes.gather(1, index)[:, 0]
        first = (slight(self._spacing) * size).maximum((AIM * hidden * scale).sqrt().nan_to_num_(0))
        longest.copy_(torch.where(tries == 0, size.clamp_min(1), longest).clamp_max_(self._limit))
        wanted = torch.where(tries == 0, choose(first > 0, first, slight(self._spacing)), length)
        torch.minimum(wanted, longest, out=length)
        return classes.units * (classes.members == probed[:, None]) * length[:, None]

    def take(self, rows: Tensor, trial: Trial, hidden: Tensor) -> None:
        """The outcome of the last `probe`. One that is too short or too long is made again."""
        classes, probed, index, progress, hessian = self._probes
        asked, longest, tries, flaws, at_bounds = progress.unbind(1)
        bend, length, is_lost = trial.bend.abs(), norm(trial.shift), ~trial.is_finite
        fall = trial.descent.sub(trial.bend, alpha=0.5)  # of the parabola
        excess = trial.rise + fall
        error = excess.abs()
        relative = (bend.maximum(error) / hidden).nan_to_num_(0)
        is_cut = (length < asked / 2) & (length > 0)  # by a bound
        is_straight = bend < math.sqrt(self._spacing) * trial.descent
        longest.masked_fill_(is_straight & (trial.descent < hidden), self._limit)
        is_short = unless((relative < LEAST_BEND) & (asked < longest), is_cut)
        is_long = (relative > MOST_BEND) & (error > hidden.add(bend, alpha=0.02))
        repeats = (is_short | is_long | is_lost) & (tries.add_(1) < TRIES)
        is_kinked = (excess.sub(bend, alpha=0.5).abs_() < (0.5 - KINK) * bend) & (excess > hidden)
        is_flawed = is_kinked | is_lost | (length == 0)
        if self._limit < math.inf:  # which may be too short to show any curvature
            is_flawed |= (asked == self._limit) & is_straight
        ends_there = unless(is_cut & (trial.descent >= trial.bend), repeats)
        asked *= choose(trial.is_finite, relative.div_(AIM).clamp_(1e-6 / AIM, 1e6).rsqrt_(), 0.01)
        tries *= repeats
        flaws += unless(is_flawed, repeats)
        at_bounds.addcmul_(fall, ends_there)
        row = classes.totals(classes.units * trial.change) / length[:, None]
        row.scatter_(1, index, row.gather(1, index).abs_().clamp_min_(1e-300))
        row.nan_to_num_(0, 0, 0).masked_fill_(ends_there[:, None], 0)
        self.hessian[rows] = hessian.scatter_(1, index[:, None].expand(-1, 1, self.count), row[:, None])
        self.progress[rows] = progress
        self.probed[rows] = torch.where(repeats, probed, classes.after(probed))

    def conclude(self, rows: Tensor, points: Points, hidden: Tensor) -> Verdict:
        """End the checks of the `rows`, to which the arguments belong."""
        classes, hessian = _Classes(points, self.count), self.hessian[rows]
        fill(rows, -1, self.probed)
        bends, (*_, flaws, at_bounds) = hessian.diagonal(0, 1, 2), self.progress[rows].unbind(1)
        least = math.sqrt(self._spacing) * classes.slopes / classes.sizes.clamp_min(1)
        units = bends.maximum(least).rsqrt_().masked_fill_(bends <= 0, 0)
        scales = units[:, None] * units[:, :, None]
        inverse = _inverse(hessian * scales, self._spacing).mul_(scales)
        steps = times(classes.slopes, inverse)
        gain, size = dot(steps, classes.slopes) / 2 + at_bounds, points.loss.abs()
        hidden = hidden + dot(bends, (self._spacing * classes.sizes).square())  # by the rounding of x
        gain = gain.masked_fill_(flaws > 0, math.inf)
        is_minimum = (gain <= hidden) & is_slight_gain(gain, size, hidden)
        move = classes.units * classes.spread(steps)
        if self.count < move.shape[1]:
            return Verdict(gain, is_minimum, move, None)
        return Verdict(gain, is_minimum, move, inverse * classes.units[:, None] * classes.units[:, :, None])


def _inverse(crossed: Tensor, epsilon: float) -> Tensor:
    """With a diagonal of 1, and the least of three dampings that makes it positive definite."""
    unit = torch.eye(crossed.shape[1], dtype=crossed.dtype, device=crossed.device)
    doubt = torch.linalg.matrix_norm(crossed - crossed.mT)[:, None] + math.sqrt(epsilon)
    matrix, factor = crossed.lerp(crossed.mT, 0.5), unit.expand_as(crossed)
    for diagonal in (1 + doubt, 1 + doubt / 30, constant(1 + epsilon, unit.dtype, unit.device)):
        matrix.diagonal(0, 1, 2).copy_(diagonal)
        attempt, failure = on_any_device(torch.linalg.cholesky_ex, matrix)
        factor = torch.where((failure == 0)[:, None, None], attempt, factor)
    root = torch.linalg.solve_triangular(factor, unit.expand_as(factor), upper=False)
    return root.mT @ root
