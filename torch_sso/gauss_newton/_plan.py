"""Finds out which residual each row of a product belongs to, so that a backward pass gives many rows of J.

A pass serves a group of residuals that share no row. Weighing each by a power of 2, which is exact, then
writes a digit of its index into the gradients of its rows.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_sso.gauss_newton._graph import Product
from torch_sso.gauss_newton._parts import Layer

_BASE = 16
_MOST_TRIES = 64  # of groups
_SPARSEST = 16  # the most slots for each row that is in use


class Group(NamedTuple):
    chosen: Tensor  # 1 for its residuals, and 0 for the others
    owners: list[Tensor]  # for each product's rows, the index of their residual, or -1


class Plan:
    """`slots` has, for a parameter and each residual, the places of its rows among those of all passes."""

    def __init__(self, groups: list[Group], products: list[Product], count: int) -> None:
        self._cotangents, owners = [group.chosen for group in groups], defaultdict(list)
        for group in groups:
            for product, own in zip(products, group.owners):
                owners[product.member].append(own)
        found = {member: _slots(torch.cat(own), count) for member, own in owners.items()}
        self.slots = {member: slots for member, slots in found.items() if slots is not None}
        self._lengths = [len(own) for own in groups[0].owners]

    @classmethod
    def find(cls, residuals: Tensor, shapes: list[torch.Size], products: list[Product]) -> "Plan | None":
        """`shapes` are those of the tensors that the residuals came in. None if too many share their rows."""
        places = torch.arange(len(residuals), device=residuals.device)
        blocks = [each.view(shape) for each, shape in zip(places.split([s.numel() for s in shapes]), shapes)]
        waiting, groups = [blocks], list[Group]()
        for _ in range(_MOST_TRIES):
            if not waiting:
                return cls(groups, products, len(residuals))
            chosen = torch.cat([block.flatten() for block in waiting[-1]])
            if group := _as_group(residuals, chosen, products):
                _join(groups, group)
                waiting.pop()
            else:
                waiting += _halves(waiting.pop())
        return None

    def layers(self, residuals: Tensor, products: list[Product]) -> dict[int, Layer] | None:
        """By the parameter's position. None if the graph is not the plan's."""
        if len(products) != len(self._lengths) or len(residuals) != len(self._cotangents[0]):
            return None
        sides = defaultdict(list)
        for cotangent in self._cotangents:
            for product, gradient, length in zip(
                products, _gradients(residuals, cotangent, products), self._lengths
            ):
                sides[product.member].append(pair := product.sides(gradient))
                if len(pair[0]) != length:
                    return None
        if not self.slots.keys() <= sides.keys():
            return None
        return {
            member: Layer(
                *(torch.cat([*rows, torch.zeros_like(rows[0][:1])])[slots] for rows in zip(*sides[member]))
            )
            for member, slots in self.slots.items()
        }


def _gradients(residuals: Tensor, cotangent: Tensor, products: list[Product]) -> list[Tensor]:
    edges = {product.node: GradientEdge(product.node, 0) for product in products}
    found = torch.autograd.grad(
        residuals, list(edges.values()), cotangent.to(residuals), retain_graph=True, allow_unused=True
    )
    by_node = {
        node: residuals.new_zeros(node._input_metadata[0].shape) if gradient is None else gradient
        for node, gradient in zip(edges, found)
    }
    return [by_node[product.node] for product in products]


def _as_group(residuals: Tensor, places: Tensor, products: list[Product]) -> Group | None:
    """None if some row serves several of the residuals at these `places`."""

    def rows(weights: Tensor) -> list[Tensor]:
        found = _gradients(residuals, chosen.index_put((places,), weights.to(chosen)), products)
        return [product.output_rows(gradient) for product, gradient in zip(products, found)]

    chosen = torch.zeros_like(residuals).index_fill_(0, places, 1)
    plain, tolerance = rows(torch.ones_like(places)), torch.finfo(residuals.dtype).eps ** 0.5
    peaks = [each.abs().max(1, keepdim=True) for each in plain]
    # The gradients of a saturated unit may be too small to be scaled exactly, and then add nothing to J.
    counts = [sizes[:, 0] > torch.finfo(sizes.dtype).tiny ** 0.75 for sizes, _ in peaks]
    owners = [torch.zeros_like(each, dtype=torch.long) for each in counts]
    for unit in (_BASE**power for power in range(math.ceil(math.log(len(residuals) + 1, _BASE)))):
        weighted, errors = rows(2 ** (places // unit % _BASE)), []
        for before, after, (sizes, at), does_count, own in zip(plain, weighted, peaks, counts, owners):
            digits = (after.gather(1, at) / before.gather(1, at)).log2().round().nan_to_num(0, 0, 0)
            errors.append(((after / 2**digits - before).abs() > tolerance * sizes).any(1) & does_count)
            own += digits[:, 0].long() * unit
        if torch.cat(errors).any():
            return None
    return Group(
        chosen, [own.masked_fill_(~each | (own >= len(chosen)), -1) for own, each in zip(owners, counts)]
    )


def _halves(blocks: list[Tensor]) -> list[list[Tensor]]:
    """Tensors are parted first, and then columns, which are likely to be the equations of one point."""
    if len(blocks) > 1:
        return [blocks[: len(blocks) // 2], blocks[len(blocks) // 2 :]]
    return [[half] for half in torch.atleast_1d(blocks[0].squeeze()).chunk(2, -1)]


def _join(groups: list[Group], new: Group) -> None:
    """Add it to the first of the `groups` with which it shares no row."""
    for index, group in enumerate(groups):
        if not torch.cat([ours.minimum(theirs) >= 0 for ours, theirs in zip(group.owners, new.owners)]).any():
            groups[index] = Group(
                group.chosen + new.chosen, list(map(torch.maximum, group.owners, new.owners))
            )
            return
    groups.append(new)


def _slots(owners: Tensor, count: int) -> Tensor | None:
    """An empty slot points past the last row. None if a few residuals have far more rows than the rest."""
    rows = (owners >= 0).nonzero()[:, 0]
    ordered, order = owners[rows].sort(stable=True)
    ranks = torch.arange(len(rows), device=rows.device) - torch.searchsorted(ordered, ordered)
    if (width := int(ranks.max()) + 1 if len(rows) else 1) * count > _SPARSEST * max(len(rows), count):
        return None
    return rows.new_full((count, width), len(owners)).index_put_((ordered, ranks), rows[order])
