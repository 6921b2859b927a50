"""The models' minima within their boxes."""

import torch
from torch import Tensor

from torch_sso.minimization._batch.models import Model
from torch_sso.minimization._batch.points import Points
from torch_sso.minimization._batch.rows import choose, dot

_ROUNDS = 3


def is_in_the_way(points: Points, free: Tensor) -> Tensor:
    end = points.x + free
    return (points.held | (end < points.low) | (end > points.high)).any(1)


def boxed(model: Model, points: Points, free: Tensor) -> tuple[Tensor, Tensor]:
    """The move d, and the pull for which d = -H·pull. `free` is -H times the projected gradient.

    The held entries are fixed, and in each further round so are those that have left the box.
    """
    # A little too far, so that rounding cannot leave an entry just short of its bound.
    low, high = ((side - points.x) * (1 + 4 * torch.finfo(free.dtype).eps) for side in (points.low, points.high))
    gradient, scale, pinned = points.projected, model.scale[:, None], model.pinned()
    best = (-scale * gradient).clamp(low, high)
    pull, clamped = -best / scale, free.clamp(low, high).masked_fill_(points.held, 0)
    fixed = choose(points.held.any(1), points.held, clamped != free)
    for _ in range(_ROUNDS):
        forces, response = pinned.respond(fixed, (clamped - free) * fixed)
        move = torch.where(fixed, clamped, free + response)
        clamped = move.clamp(low, high)
        descends, fixed = dot(clamped, gradient) < 0, fixed | (clamped != move)
        best, pull = choose(descends, clamped, best), choose(descends, gradient - forces, pull)
    return best, pull
