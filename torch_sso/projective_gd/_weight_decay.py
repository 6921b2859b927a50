"""The objective that an inner optimizer really minimises: the loss, its sign, and weight decay."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sso._vector.flat import Buffer, FlatView, local
from torch_sso.projective_gd._inner import is_named, state_of

# Optimizers that shrink the weights apart from the gradient, and may have no flag that says so.
_DECOUPLED = ("adamw", "muon", "adafactor", "lion")


def complete_gradient(
    inner: Optimizer, view: FlatView, gradient: Buffer, x: Buffer, active: list[bool]
) -> None:
    """Apply `maximize` and weight decay to a window's mean `gradient`, in place. `x` is the mean iterate."""
    for piece, group in zip(gradient.pieces, view.groups_of_params(inner.param_groups)):
        if group.get("maximize"):
            piece.neg_()
    # The inner step may have cleared a gradient, and then the window's mean stands in for it.
    latest = [grad if grad is not None else piece for grad, piece in zip(view.gradients(), gradient.pieces)]
    for index, decay, scale in _penalties(inner, view, [g if on else None for g, on in zip(latest, active)]):
        if scale is None:
            gradient.pieces[index].add_(x.pieces[index], alpha=decay)
        else:
            gradient.pieces[index].addcmul_(x.pieces[index], scale, value=decay)


def complete_loss(inner: Optimizer, view: FlatView, loss: Tensor) -> Tensor:
    """Apply `maximize` and weight decay to the loss at the current parameters."""
    signs = {bool(group.get("maximize")) for group in inner.param_groups}
    if len(signs) > 1:
        raise ValueError('variant="published" fits one loss, so all groups must agree on maximize.')
    total = loss.to(torch.promote_types(loss.dtype, view.dtype)) * (-1 if signs.pop() else 1)
    tensors = view.tensors()
    for index, decay, scale in _penalties(inner, view, view.gradients()):
        squares = tensors[index].to(view.dtype).square()
        # Losses are averaged over the shards later, whereas their penalties must add up.
        total += (squares if scale is None else squares.mul_(scale)).sum() * (decay / 2 * view.ranks.shards)
    return total


def _penalties(
    inner: Optimizer, view: FlatView, gradients: list[Tensor | None]
) -> Iterator[tuple[int, float, Tensor | None]]:
    """For each decayed parameter, its index and the terms of the penalty `½ decay · scale · x²`.

    Decoupled decay comes to rest where `g / scale + decay · x` is zero, `scale` being whatever the
    optimizer divides its gradient by. Ordinary decay has no scale.
    """
    decoupled = is_named(inner, _DECOUPLED)
    for index, (param, group) in enumerate(zip(view.params, view.groups_of_params(inner.param_groups))):
        decay = float(group.get("weight_decay") or 0)
        if decay and (gradient := gradients[index]) is not None:
            scaled = decoupled or group.get("decoupled_weight_decay")
            yield (
                index,
                decay,
                _divisor(view, param, gradient, group, state_of(inner, param)) if scaled else None,
            )


def _divisor(
    view: FlatView, param: Any, gradient: Tensor, group: dict[str, Any], state: dict[str, Any]
) -> Tensor:
    squares, source = state.get("max_exp_avg_sq", state.get("exp_avg_sq")), state.get("momentum_buffer")
    if isinstance(squares, Tensor) and squares.shape == param.shape and len(group.get("betas") or ()) > 1:
        squares, step = local(squares).to(view.dtype), state.get("step", math.inf)
        step = step.clamp_min(1) if isinstance(step, Tensor) else max(step, 1)
        return (squares / (1 - group["betas"][1] ** step)).sqrt_().add_(group.get("eps") or 0)
    # Otherwise the update is normalised: the divisor is the gradient's typical size over the update's.
    gradient = (local(source) if isinstance(source, Tensor) else gradient).to(view.dtype)
    typical = view.ranks.total(gradient.square().sum()).div(max(param.numel(), 1)).sqrt()
    if "ns_steps" not in group or param.dim() != 2:
        return typical
    # Muon's update is an orthogonal matrix times a factor that depends on its shape.
    return typical * (5.0 if group.get("adjust_lr_fn") == "match_rms_adamw" else math.sqrt(param.shape[1]))
