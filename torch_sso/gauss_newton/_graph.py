"""Finds where a graph of autograd's multiplies rows by a weight, or adds a bias to them."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sso._vector.graphs import nodes_behind

_TRANSPOSE = "TBackward0"
# For a kind of node and the place of the parameter among its inputs, the name of the other factor.
_OTHER_FACTOR = {
    ("MmBackward0", 0): "_saved_mat2",
    ("MmBackward0", 1): "_saved_self",
    ("AddmmBackward0", 1): "_saved_mat2",
    ("AddmmBackward0", 2): "_saved_mat1",
}
_BIASES = {("AddmmBackward0", 0), ("AddBackward0", 0), ("AddBackward0", 1)}


class Product(NamedTuple):
    """A use of a parameter, whose gradient is a sum over rows of outer products.

    One side of each is the gradient at the `node`'s output. The other is the other factor's, or 1 for a bias.
    """

    node: Any
    member: int
    other: str | None
    is_left: bool
    is_transposed: bool

    def output_rows(self, gradient: Tensor) -> Tensor:
        return gradient.T if self.is_left else gradient.reshape(-1, gradient.shape[-1])

    def sides(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The rows that go with the parameter's rows, and those that go with its columns."""
        rows = self.output_rows(gradient)
        if self.other is None:
            return rows, torch.ones_like(rows[:, :1])
        other = getattr(self.node, self.other).detach()
        other = other.T if self.is_left else other
        return (rows, other) if self.is_left != self.is_transposed else (other, rows)


def find_products(residuals: Tensor, params: list[Tensor]) -> tuple[list[Product], set[int]]:
    """Return them, and the positions of the parameters that are used in any other way."""
    members, products, others = {id(param): member for member, param in enumerate(params)}, [], set()
    for node in nodes_behind(residuals):
        if (kind := type(node).__name__) == _TRANSPOSE:
            continue
        for place, (source, _) in enumerate(node.next_functions):
            is_transposed = False
            while type(source).__name__ == _TRANSPOSE:
                source, is_transposed = source.next_functions[0][0], not is_transposed
            if (member := members.get(id(getattr(source, "variable", None)))) is None:
                continue
            param, other = params[member], _OTHER_FACTOR.get((kind, place))
            is_plain = getattr(node, "_saved_alpha", 1) == getattr(node, "_saved_beta", 1) == 1
            if (
                is_plain
                and not param.is_complex()
                and (other or ((kind, place) in _BIASES and _is_row(param, node)))
            ):
                products.append(Product(node, member, other, other == "_saved_mat2", is_transposed))
            else:
                others.add(member)
    return [product for product in products if product.member not in others], others


def _is_row(param: Tensor, node: Any) -> bool:
    shape = node._input_metadata[0].shape
    return bool(param.dim() and len(shape) > 1 and param.numel() == param.shape[-1] == shape[-1])
