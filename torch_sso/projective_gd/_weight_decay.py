"""The objective that an inner optimizer really minimises: the loss, its sign, and weight decay."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sso._vector.flat import local
from torch_sso._vector.transfer import read_numbers, upload
from torch_sso.projective_gd._inner import is_named, state_of
from torch_sso.projective_gd._layout import Piece, Vector
from torch_sso.projective_gd._space import Space, Tensors, differs

# Optimizers that shrink the weights apart from the gradient, and may have no flag that says so.
_DECOUPLED = ("adamw", "muon", "adafactor", "lion", "lqnsso")


def complete_gradient(
    inner: Optimizer, space: Space, gradient: Vector, x: Vector, active: list[bool]
) -> None:
    """Apply `maximize` and weight decay to a window's mean `gradient`, in place. `x` is the mean iterate.

    An entry with no gradient gets no decay, since it is left to the inner optimizer.
    """
    groups = space.groups_of_params(inner.param_groups)
    if gains := [gradient[member] for member, group in enumerate(groups) if group.get("maximize")]:
        torch._foreach_neg_(gains)
    # The inner step may have cleared a gradient, and then the window's mean stands in for it.
    latest = [gradient[member] if grad is None else grad for member, grad in enumerate(space.gradients())]
    for piece, strength in _penalties(inner, space, [g if on else None for g, on in zip(latest, active)]):
        piece.of(gradient).addcmul_(piece.of(x), strength.mul_(differs(piece.of(gradient), 0)))


def complete_loss(inner: Optimizer, space: Space, loss: Tensor) -> Tensor:
    """Apply `maximize` and weight decay to the loss at the current parameters."""
    signs = {bool(group.get("maximize")) for group in inner.param_groups}
    if len(signs) > 1:
        raise ValueError('variant="published" fits one loss, so all groups must agree on maximize.')
    tensors, penalties = space.tensors(), []
    for piece, strength in _penalties(inner, space, space.gradients()):
        x = space.read(piece, tensors.__getitem__)
        penalties.append((piece, strength.mul_(x).mul_(x).sum() / 2))
    loss = -loss if signs.pop() else loss
    return loss + space.total(*zip(*penalties)) if penalties else loss


def _penalties(inner: Optimizer, space: Space, gradients: Tensors) -> Iterator[tuple[Piece, Tensor]]:
    """For each piece with a decayed parameter, the strength of each entry's penalty `½ strength · x²`.

    Decoupled decay comes to rest where `g / scale + decay · x` is zero, `scale` being whatever the optimizer
    divides its gradient by. So a strength is `a √v + b`, for Adam's mean square v and two numbers for each
    parameter. Ordinary decay has no scale.
    """
    groups, is_decoupled = space.groups_of_params(inner.param_groups), is_named(inner, _DECOUPLED)
    states = [state_of(inner, param) for param in space.params]
    decays = read_numbers(
        [0 if g is None else own.get("weight_decay") or 0 for g, own in zip(gradients, groups)]
    )
    squares: dict[int, Tensor] = {}
    normalised: dict[int, Tensor] = {}
    for member, (gradient, group, state) in enumerate(zip(gradients, groups, states)):
        if gradient is not None and decays[member] and (is_decoupled or group.get("decoupled_weight_decay")):
            v, momentum = state.get("max_exp_avg_sq", state.get("exp_avg_sq")), state.get("momentum_buffer")
            if isinstance(v, Tensor) and v.shape == space.params[member].shape and _second_beta(group):
                squares[member] = v
            else:
                normalised[member] = momentum if isinstance(momentum, Tensor) else gradient
    terms = [[0.0, decay] for decay in decays]
    for member, step in zip(squares, read_numbers([states[m].get("step", math.inf) for m in squares])):
        correction = 1 - float(_second_beta(groups[member])[0]) ** max(step, 1)
        terms[member] = [decays[member] / correction**0.5, decays[member] * (groups[member].get("eps") or 0)]
    for member, size in zip(normalised, _typical_sizes(space, normalised)):
        terms[member][1] *= size * _over_update(space.params[member], groups[member])

    @lru_cache(1)  # the parts of a large parameter follow each other
    def square_of(member: int) -> Tensor | None:
        return _plain(squares[member]).to(space.devices[member]) if member in squares else None

    for piece in space.pieces:
        if any(decays[member] for member in piece.members):
            dtype = space.dtypes[piece.members[0]]
            strength = space.read(piece, square_of).to(dtype).sqrt()
            own = upload([terms[member] for member in piece.members], strength.device, dtype)
            for row, a, b in zip(piece.rows(strength), *map(piece.factors, own.T)):
                row.mul_(a).add_(b)
            yield piece, strength


def _second_beta(group: dict[str, Any]) -> Any:
    """As a sequence of one, or an empty one."""
    return (group.get("betas") or ())[1:2]


def _typical_sizes(space: Space, gradients: dict[int, Tensor]) -> list[float]:
    """The root mean square of each, over all shards."""
    if not gradients:
        return []
    dense = [_plain(gradient).to_dense() for gradient in gradients.values()]
    norms = [norm.to(space.device) for norm in torch._foreach_norm(dense, 2, space.dtype)]
    squares = space.shards.each(torch.stack(norms).square_()[None], list(gradients))[0].tolist()
    return [math.sqrt(square / max(space.params[m].numel(), 1)) for m, square in zip(gradients, squares)]


def _over_update(param: Tensor, group: dict[str, Any]) -> float:
    """1 over the typical entry of a normalised update. Muon's is an orthogonal matrix times a factor."""
    if "ns_steps" not in group or param.dim() != 2:
        return 1.0
    return 5.0 if group.get("adjust_lr_fn") == "match_rms_adamw" else math.sqrt(param.shape[1])


def _plain(state: Tensor) -> Tensor:
    """This rank's part as ordinary numbers. A low-bit optimizer keeps a quantised subclass."""
    part = local(state)
    return part.dequantize() if type(part).dequantize is not Tensor.dequantize else part
