"""A method's state as plain data, for checkpoints, for pickling and for a change of dtype or device."""

import base64
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_sso._vector.flat import FlatView
from torch_sso._vector.matrices import Array

_KINDS = {"float32": "<f4", "float64": "<f8"}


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
            return as_json(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf

        return _map(encode, method.state()), vectors

    def decode(self) -> Any:
        def decode(leaf: Any) -> Any:
            if not isinstance(leaf, dict):
                return leaf
            return self.rows[leaf["row"]] if "row" in leaf else decode_array(leaf)

        return _map(decode, self.tree)


def as_json(value: Array | np.generic) -> Any:
    return value.item() if isinstance(value, np.generic) else encode_array(value.astype(np.float64))


def decode_arrays(tree: Any) -> Any:
    return _map(lambda leaf: decode_array(leaf) if isinstance(leaf, dict) else leaf, tree)


def encode_array(array: NDArray[np.floating]) -> dict[str, Any]:
    kind = "float32" if array.dtype == np.float32 else "float64"
    return {"shape": array.shape, kind: base64.b64encode(array.astype(_KINDS[kind]).tobytes()).decode()}


def decode_array(encoded: dict[str, Any]) -> NDArray[Any]:
    kind = "float32" if "float32" in encoded else "float64"
    return np.frombuffer(base64.b64decode(encoded[kind]), _KINDS[kind]).reshape(encoded["shape"]).copy()


def _map(convert: Callable[[Any], Any], tree: Any) -> Any:
    if isinstance(tree, dict) and tree.keys() not in ({"row"}, {"shape", "float64"}):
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
