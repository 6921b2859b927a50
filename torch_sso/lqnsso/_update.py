"""What the model learns from a move: a self-scaling BFGS update. docs/lqnsso-method.md outlines it."""

import math
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torch_sso._solver.objective import Point
from torch_sso._solver.rule import Memory, Move, Rule, Setting
from torch_sso._vector.matrices import Array
from torch_sso.lqnsso._subspace.curvature import InverseHessian, Secant, damped

GROWTH = 10  # the most that a first trial may be, over the longest move so far
SOUND_DROP = 300  # roundings of the loss, from which its fall is accurate enough for a cubic
_ORDINARY = 4  # entries up to this size are taken to have the same units
WOLFE = 0.09  # the least sᵀy over -sᵀg, of a step that meets the curvature condition
TIMID = 1.2  # predicted over observed curvature
TIMID_STREAK = 4
LEAST_CURVATURE = 1e-3  # sᵀy over -sᵀg


def typical_sizes(x: Tensor) -> Tensor:
    """The units in which the first steps measure the entries. The first H has their squares on its diagonal.

    Otherwise a height of 500 would creep while a rate of 1 made up for it, and ran out onto a plateau.
    A start near 0 says nothing of an entry's units. The largest is 1, so that no trial gets longer.
    """
    sizes = x.abs().clamp_(_ORDINARY, torch.finfo(x.dtype).max ** 0.25)
    return sizes.div_(sizes.amax(-1, keepdim=True))


class Space(Protocol):
    """What holds the model. It is `calibrated` once γ has been set from a measured curvature."""

    model: InverseHessian
    last_pair: list[Array]
    calibrated: bool

    def keep_pair(self, shift: Array, change: Array) -> None: ...


class SecantUpdate(Memory):
    """BFGS with Powell's damping, and with self-scaling after Oren and Luenberger."""

    saved = ("timid_streak", "sizes")

    def __init__(self, space: Space) -> None:
        self._space = space

    def reset(self) -> None:
        self.timid_streak = 0
        self.sizes: Array | None = None  # the typical ones, if the coordinates are the entries

    def begin(self, rule: Rule, point: Point, setting: Setting, sizes: Array | None) -> None:
        """Make the model's first step one of the rule's `first_length`, in units of any `sizes`."""
        model, self.sizes = self._space.model, sizes
        if sizes is not None:
            model.parts[1] = np.diag(sizes**2)
            point = point._replace(gradient_norm=math.hypot(*(sizes * point.projected.tolist())))
        model.unexplored_scale = rule.first_length(point, setting) / point.gradient_norm

    def learn(self, secant: Secant, move: Move, setting: Setting) -> None:
        if not (1e-290 < secant.predicted < math.inf and secant.descent > 0):
            return
        space, shift, change = self._space, secant.shift, secant.change
        observed = float(shift @ change)
        if meets_wolfe := observed > WOLFE * secant.descent:
            space.keep_pair(shift, change)
        drop = move.old.loss - move.new.loss
        if observed > 0 and drop > SOUND_DROP * setting.objective.epsilon * abs(move.old.loss):
            change *= end_curvature(drop, secant.descent, observed)
        if not space.calibrated and observed > LEAST_CURVATURE * secant.descent:
            length, space.calibrated = (
                math.hypot(*(change if self.sizes is None else change * self.sizes)),
                True,
            )
            space.model.unexplored_scale = float(shift @ change) / length / length
        else:
            if setting.changed or not meets_wolfe:
                change = damped(shift, change, secant.expected)
            ratio = secant.predicted / float(shift @ change)
            # BFGS soon mends steps that are too long, and is slow to mend short ones.
            space.model.unexplored_scale *= max(ratio, ratio**0.5)
            if secant.most_scale is None:
                self._scale_learned(ratio)
            else:
                space.model.unexplored_scale = min(space.model.unexplored_scale, secant.most_scale)
        if space.last_pair:
            shift, change = conjugated(shift, change, *space.last_pair)
        space.last_pair = [shift, change]
        space.model.update(shift, change)

    def _scale_learned(self, ratio: float) -> None:
        """What was learned goes stale as the loss flattens, which shows as one short step after another."""
        self.timid_streak = self.timid_streak + 1 if ratio > TIMID else 0
        power = 1.25 if self.timid_streak >= TIMID_STREAK else 0.25
        self._space.model.scale_learned(min(max(ratio, 0.5), 2.0) ** power)


def end_curvature(drop: float, descent: float, curvature: float) -> float:
    """The curvature at the end of a step over its mean, by a cubic through both losses and both slopes.

    `drop` is the fall in loss, `descent` is -sᵀg at the start and `curvature` is sᵀy. A quadratic gives 1.
    """
    return min(max(4 + 6 * (drop - descent) / curvature, 0.3), 3.0)


def conjugated(step: Array, change: Array, last_step: Array, last_change: Array) -> tuple[Array, Array]:
    """A secant pair made conjugate to the last, so that the update keeps the last secant equation too.

    It is returned as it is unless the two pairs could nearly have come from one quadratic.
    """
    curvature, last_curvature = float(step @ change), float(last_step @ last_change)
    forward, backward = float(step @ last_change) / last_curvature, float(last_step @ change) / last_curvature
    symmetric = abs(forward - backward) < 0.3 * math.sqrt(curvature / last_curvature)
    if symmetric and 0 < forward * backward * last_curvature < 0.95 * curvature:
        return step - forward * last_step, change - backward * last_change
    return step, change
