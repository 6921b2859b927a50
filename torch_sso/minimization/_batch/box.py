"""The models' minima within their boxes."""

import torch
from torch import Tensor

from torch_sso.minimization._batch.models import Model
from torch_sso.minimization._batch.points import Points
from torch_sso.minimization._batch.rows import choose, dot

_ROUNDS = 2  # a third saved no calls


def is_in_the_way(points: Points, free: Tensor) -> Tensor:
    end = points.x + free
    return (points.active | (end < points.low) | (end > points.high)).any(1)


def boxed(model: Model, points: Points, free: Tensor) -> tuple[Tensor, Tensor]:
    """The move d, and the pull for which d = -H·pull. `free` is -H times the projected gradient.

    The active entries are fixed, and in a second round so are those that have left the box.
    """
    # A little too far, so that rounding cannot leave an entry just short of its bound.
    low, high = (
        (side - points.x) * (1 + 4 * torch.finfo(free.dtype).eps) for side in (points.low, points.high)
    )
    gradient, scale, pinned = points.projected, model.scale[:, None], model.pinned()
    best, least = (-scale * gradient).clamp(low, high), torch.zeros_like(points.loss)
    best_pull, move, pull, clamped = -best / scale, free, gradient, free.clamp(low, high)
    has_active = points.active.any(1)
    fixed, wanted = choose(has_active, points.active, clamped != free), clamped.masked_fill(points.active, 0)
    for index in range(_ROUNDS):
        # Fixing several entries at once may cost the model more than stopping at the first bound does.
        share = torch.where(clamped == move, 1, clamped / move).amin(1) * ~(has_active & (index == 0))
        value = share * (dot(move, gradient) - share * dot(move, pull) / 2)
        is_better, least = value < least, least.fmin(value)
        best = choose(is_better, share[:, None] * move, best)
        best_pull = choose(is_better, share[:, None] * pull, best_pull)
        forces, response = pinned.respond(fixed, (wanted - free) * fixed)
        move, pull = torch.where(fixed, wanted, free + response), gradient - forces
        wanted = clamped = move.clamp(low, high)
        fixed = fixed | (clamped != move)
    is_better = (dot(clamped, gradient) < 0) & (dot(move, gradient - pull / 2) <= least + least.abs() / 100)
    return choose(is_better, clamped, best), choose(is_better, pull, best_pull)
