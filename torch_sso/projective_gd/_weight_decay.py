"""The objective that an inner optimizer really minimises: the loss, its sign, and weight decay."""

import math
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sso._vector.flat import local
from torch_sso.projective_gd._inner import is_named, state_of
from torch_sso.projective_gd._space import Piece, Space, Vector

# Optimizers that shrink the weights apart from the gradient, and may have no flag that says so.
_DECOUPLED = ("adamw", "muon", "adafactor", "lion")


def complete_gradient(
    inner: Optimizer, space: Space, gradient: Vector, x: Vector, active: list[bool]
) -> None:
    """Apply `maximize` and weight decay to a window's mean `gradient`, in place. `x` is the mean iterate."""
    for own, group in zip(gradient, space.groups_of_params(inner.param_groups)):
        if group.get("maximize"):
            own.neg_()
    # The inner step may have cleared a gradient, and then the window's mean stands in for it.
    latest = [mean if grad is None else grad for grad, mean in zip(space.gradients(), gradient)]
    for piece, decay, scale in _penalties(inner, space, [g if on else None for g, on in zip(latest, active)]):
        if scale is None:
            piece.of(gradient).add_(piece.of(x), alpha=decay)
        else:
            piece.of(gradient).addcmul_(piece.of(x), scale, value=decay)


def complete_loss(inner: Optimizer, space: Space, loss: Tensor) -> Tensor:
    """Apply `maximize` and weight decay to the loss at the current parameters."""
    signs = {bool(group.get("maximize")) for group in inner.param_groups}
    if len(signs) > 1:
        raise ValueError('variant="published" fits one loss, so all groups must agree on maximize.')
    tensors, penalties = space.tensors(), []
    for piece, decay, scale in _penalties(inner, space, space.gradients()):
        squares = piece.of(tensors).to(space.dtypes[piece.member]).square()
        penalties.append((piece, (squares if scale is None else squares.mul_(scale)).sum() * (decay / 2)))
    loss = -loss if signs.pop() else loss
    return loss + space.total(*zip(*penalties)) if penalties else loss


def _penalties(
    inner: Optimizer, space: Space, gradients: list[Tensor | None]
) -> Iterator[tuple[Piece, float, Tensor | None]]:
    """For each piece of a decayed parameter, the terms of the penalty `½ decay · scale · x²`.

    Decoupled decay comes to rest where `g / scale + decay · x` is zero, `scale` being whatever the
    optimizer divides its gradient by. Ordinary decay has no scale.
    """
    decoupled, groups = is_named(inner, _DECOUPLED), space.groups_of_params(inner.param_groups)
    for member, pieces in groupby(space.pieces, lambda piece: piece.member):
        group, gradient = groups[member], gradients[member]
        decay = float(group.get("weight_decay") or 0)
        if decay and gradient is not None:
            state = state_of(inner, space.params[member])
            is_scaled = decoupled or group.get("decoupled_weight_decay")
            divisor = _divisor(space, member, gradient, group, state) if is_scaled else lambda _: None
            yield from ((piece, decay, divisor(piece)) for piece in pieces)


def _divisor(
    space: Space, member: int, gradient: Tensor, group: dict[str, Any], state: dict[str, Any]
) -> Callable[[Piece], Tensor | None]:
    param, kind = space.params[member], (space.devices[member], space.dtypes[member])
    squares, source = state.get("max_exp_avg_sq", state.get("exp_avg_sq")), state.get("momentum_buffer")
    if isinstance(squares, Tensor) and squares.shape == param.shape and len(group.get("betas") or ()) > 1:
        values, step = {member: _plain(squares)}, state.get("step", math.inf)
        step = step.clamp_min(1) if isinstance(step, Tensor) else max(step, 1)
        correction = 1 - group["betas"][1] ** step
        return lambda piece: (piece.of(values).to(*kind) / correction).sqrt_().add_(group.get("eps") or 0)
    # Otherwise the update is normalised: the divisor is the gradient's typical size over the update's.
    gradient = _plain(source) if isinstance(source, Tensor) else gradient
    square = torch.linalg.vector_norm(gradient.to_dense(), dtype=kind[1]).square()
    typical = space.shards.add_up(square, member).div(max(param.numel(), 1)).sqrt()
    if "ns_steps" in group and param.dim() == 2:
        # Muon's update is an orthogonal matrix times a factor that depends on its shape.
        typical *= 5.0 if group.get("adjust_lr_fn") == "match_rms_adamw" else math.sqrt(param.shape[1])
    return lambda _: typical


def _plain(state: Tensor) -> Tensor:
    """This rank's part as ordinary numbers. A low-bit optimizer keeps a quantised subclass."""
    part = local(state)
    return part.dequantize() if type(part).dequantize is not Tensor.dequantize else part
