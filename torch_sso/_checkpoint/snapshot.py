"""A method's state as plain data, for checkpoints, for pickling and for a change of dtype or device."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_sso._vector.flat import FlatView


class Method(Protocol):
    """What holds an optimizer's vectors."""

    view: FlatView
    capacity: int  # the rows of a checkpoint's stack, whose shape must not depend on how far the run is

    def state(self) -> dict[str, Any]:
        """Nested dicts and lists, where every tensor is a flat vector and every small matrix an array."""

    def load(self, state: dict[str, Any]) -> None: ...


M = TypeVar("M", bound=Method)
Build = Callable[[list[Tensor]], M]


@dataclass
class Snapshot:
    """A method's state, copied to the host: its vectors as the rows of one matrix, and a tree of the rest."""

    tree: Any
    rows: Tensor | list[Tensor]

    @classmethod
    def encode(cls, method: Method) -> "Snapshot":
        view, (tree, vectors) = method.view, cls.gather(method)
        rows = torch.empty(len(vectors), view.length, dtype=view.dtype, device="cpu")
        for row, vector in zip(rows, vectors):
            row.copy_(vector)
        return cls(tree, rows)

    @staticmethod
    def gather(method: Method) -> tuple[Any, list[Tensor]]:
        """The tree, and the live vectors that it refers to."""
        vectors: list[Tensor] = []

        def encode(leaf: Any) -> Any:
            if isinstance(leaf, Tensor):
                vectors.append(leaf)
                return {"row": len(vectors) - 1}
            return leaf.copy() if isinstance(leaf, np.ndarray) else leaf

        return _map(encode, method.state()), vectors

    def decode(self) -> Any:
        return _map(lambda leaf: self.rows[leaf["row"]] if isinstance(leaf, dict) else leaf, self.tree)


def _map(convert: Callable[[Any], Any], tree: Any) -> Any:
    if isinstance(tree, dict) and tree.keys() != {"row"}:
        return {key: _map(convert, value) for key, value in tree.items()}
    if isinstance(tree, list):
        return [_map(convert, value) for value in tree]
    return convert(tree)


def rebind(method: M | None, params: list[Tensor], build: Build[M]) -> M:
    """Return a method for `params`. State follows a change of dtype or device, but not of membership."""
    if method is not None and method.view.describes(params):
        return method
    fresh = build(params)
    if method is not None and method.view.has_layout_of(params):
        fresh.load(Snapshot.encode(method).decode())
    return fresh
