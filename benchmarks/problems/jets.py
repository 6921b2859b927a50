"""A tanh network of (x, t) with its derivatives: u, u_x, u_t, and the second ones along the axes `twice`."""

from collections.abc import Callable
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn


class Network(NamedTuple):
    """Its inputs are the points less `centre`, times `scales`."""

    layers: nn.Sequential
    centre: Tensor
    scales: Tensor
    differentiate: Callable[["Network", Tensor, tuple[int, ...]], list[Tensor]]

    def __call__(self, points: Tensor) -> Tensor:
        return self.layers((points - self.centre) * self.scales)[:, 0]

    def jet(self, points: Tensor, *twice: int) -> list[Tensor]:
        return self.differentiate(self, points, twice)


def by_autograd(u: Network, points: Tensor, twice: tuple[int, ...]) -> list[Tensor]:
    """It costs what the usual PINN's code does. Unlike autograd.grad, it works under vmap."""

    def first(points: Tensor) -> tuple[Tensor, Tensor]:
        value, pull, *_ = torch.func.vjp(u.__call__, points)
        return pull(torch.ones_like(value))[0], value

    slopes, pull, value = torch.func.vjp(first, points, has_aux=True)  # type: ignore[misc]
    units = torch.eye(2, dtype=points.dtype)
    return [value, *slopes.unbind(1), *(pull(units[axis].expand_as(slopes))[0][:, axis] for axis in twice)]


def by_chain_rule(u: Network, points: Tensor, twice: tuple[int, ...]) -> list[Tensor]:
    """The same up to rounding, and faster, for runs that are not timed."""
    first, *others = cast(list[nn.Linear], u.layers[::2])
    value, slopes = first((points - u.centre) * u.scales), list(u.scales[:, None] * first.weight.T)
    bends = [torch.zeros_like(slopes[0]) for _ in twice]
    for layer in others:
        value = value.tanh()
        gain = torch.addcmul(value.new_ones(()), value, value, value=-1)
        passed = [gain * slope for slope in slopes]
        bends = [
            torch.addcmul(gain * bend, value * passed[axis], slopes[axis], value=-2)
            for axis, bend in zip(twice, bends)
        ]
        value = layer(value)
        slopes, bends = ([each @ layer.weight.T for each in kind] for kind in (passed, bends))
    return [each[:, 0] for each in (value, *slopes, *bends)]
