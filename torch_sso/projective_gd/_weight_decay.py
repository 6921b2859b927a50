"""The objective that an inner optimizer really minimises: the loss, its sign, and weight decay."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sso._vector.flat import Buffer, FlatView, local

# Optimizers that shrink the weights apart from the gradient, and may have no flag that says so.
_DECOUPLED = ("AdamW", "Muon", "Adafactor", "Lion")


def complete_gradient(inner: Optimizer, view: FlatView, gradient: Buffer, x: Buffer) -> None:
    """Apply `maximize` and weight decay to a window's mean `gradient`, in place. `x` is the mean iterate."""
    for piece, group in zip(gradient.pieces, view.groups_of_params(inner.param_groups)):
        if group.get("maximize"):
            piece.neg_()
    for index, decay, scale in _penalties(inner, view):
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
    for index, decay, scale in _penalties(inner, view):
        squares = tensors[index].to(view.dtype).square()
        # Losses are averaged over the shards later, whereas their penalties must add up.
        total += (squares if scale is None else squares.mul_(scale)).sum() * (decay / 2 * view.ranks.shards)
    return total


def _penalties(inner: Optimizer, view: FlatView) -> Iterator[tuple[int, float, Tensor | None]]:
    """For each decayed parameter, its index and the terms of the penalty `½ decay · scale · x²`.

    Decoupled decay comes to rest where `g / scale + decay · x` is zero, `scale` being whatever the
    optimizer divides its gradient by. Ordinary decay has no scale.
    """
    decoupled = any(name in cls.__name__ for cls in type(inner).__mro__ for name in _DECOUPLED)
    for index, (param, group) in enumerate(zip(view.params, view.groups_of_params(inner.param_groups))):
        decay = float(group.get("weight_decay") or 0)
        if decay and param.grad is not None:
            scaled = decoupled or group.get("decoupled_weight_decay")
            yield index, decay, _divisor(view, param, group, inner.state.get(param, {})) if scaled else None


def _divisor(view: FlatView, param: Any, group: dict[str, Any], state: dict[str, Any]) -> Tensor:
    if "exp_avg_sq" in state and "betas" in group:
        squares = local(state.get("max_exp_avg_sq", state["exp_avg_sq"])).to(view.dtype)
        step = torch.as_tensor(state.get("step", math.inf)).clamp_min(1)
        return (squares / (1 - group["betas"][1] ** step)).sqrt_().add_(group.get("eps", 0))
    # Otherwise the update is normalised: the divisor is the gradient's typical size over the update's.
    source = state.get("momentum_buffer")
    gradient = local(param.grad if source is None else source).to(view.dtype)
    typical = view.ranks.total(gradient.square().sum()).div(max(param.numel(), 1)).sqrt()
    if "ns_steps" not in group or param.dim() != 2:
        return typical
    # Muon's update is an orthogonal matrix times a factor that depends on its shape.
    return typical * (5.0 if group.get("adjust_lr_fn") == "match_rms_adamw" else math.sqrt(param.shape[1]))
