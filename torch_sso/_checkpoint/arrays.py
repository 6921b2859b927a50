"""The NumPy arrays of a checkpoint's body: small ones inside its JSON, and large ones in one tensor."""

import base64
import json
from typing import Any, SupportsIndex

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_KINDS = {"float32": "<f4", "float64": "<f8"}
_MOST_INLINE = 4096  # bytes, of all the arrays together
_STAMP = np.dtype("<i8")


class Parcel(int):
    """A stamp that carries a tensor of bytes, and is saved as that tensor. The bytes begin with the stamp.

    The arrays grow during a run. `torch.distributed.checkpoint` loads a tensor only into one of the same
    shape, and flattening allows nothing else but numbers. A number goes through both whole.
    """

    tensor: Tensor

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return self.tensor.__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> "Parcel":
        return self


def encoded(body: dict[str, Any], stamp: int | None) -> tuple[str, int | None]:
    """Return the JSON, and the `stamp`, which is a `Parcel` if it has taken the arrays. None takes none."""
    parts = [np.array([stamp or 0], _STAMP).view(np.uint8)]

    def apart(array: NDArray[Any]) -> Any:
        if not array.ndim:
            return inline(array)
        offset, kind = sum(map(len, parts)), _kind(array)
        parts.append(np.ascontiguousarray(array, _KINDS[kind]).ravel().view(np.uint8))
        return {"shape": array.shape, kind: offset}

    text = json.dumps(body, default=apart)
    if stamp is None or sum(map(len, parts)) <= _MOST_INLINE:
        return json.dumps(body, default=inline), stamp
    parcel = Parcel(stamp)
    parcel.tensor = torch.from_numpy(np.concatenate(parts))
    return text, parcel


def inline(array: NDArray[Any] | np.generic) -> Any:
    if isinstance(array, np.generic):
        return array.item()
    kind = _kind(array)
    return {"shape": array.shape, kind: base64.b64encode(array.astype(_KINDS[kind]).tobytes()).decode()}


def unpacked(stamp: Any) -> tuple[Any, NDArray[np.uint8] | None]:
    """Return the plain stamp, and any bytes that it carries."""
    carried = stamp.tensor if isinstance(stamp, Parcel) else stamp
    if not isinstance(carried, Tensor):
        return stamp, None
    data = carried.to("cpu", torch.uint8).numpy()
    return int(data[: _STAMP.itemsize].view(_STAMP)[0]), data


def decoded(node: dict[str, Any], data: NDArray[np.uint8] | None = None) -> Any:
    """An array if the `node` stands for one, or None if that is in `data` which are missing."""
    kind = next((kind for kind in _KINDS if node.keys() == {"shape", kind}), None)
    if kind is None:
        return node
    if isinstance(node[kind], str):
        return np.frombuffer(base64.b64decode(node[kind]), _KINDS[kind]).reshape(node["shape"]).copy()
    return None if data is None else np.ndarray(node["shape"], _KINDS[kind], data, node[kind]).copy()


def _kind(array: NDArray[Any]) -> str:
    return "float32" if array.dtype == np.float32 else "float64"
