"""The checkpoint layout, which docs/checkpoints.md describes.

`torch.distributed.checkpoint` keeps only `state` and `param_groups`, wants state for every trainable
parameter, and loads into a template with the same keys and tensor shapes. So the header lives in the
first group and the vectors are cut up by parameter. What varies in shape is made opaque to it: the
header's body is one JSON string, which also keeps float64 matrices safe from casts, and plain vectors
are wrapped in a tuple. Shards must stay visible, so they are padded to a fixed number of rows.
"""

import base64
import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_sso._core.flat import FlatView, Groups, all_params, local
from torch_sso._core.ranks import is_sharded

FORMAT_VERSION = 1
StateDict = dict[str, Any]


class Method(Protocol):
    """What holds an optimizer's vectors, of which there are at most `capacity`."""

    view: FlatView
    capacity: int

    def state(self) -> dict[str, Any]:
        """Nested dicts and lists, where every tensor is a flat vector and every small matrix an array."""

    def load(self, state: dict[str, Any]) -> None: ...


M = TypeVar("M", bound=Method)
Build = Callable[[list[Tensor]], M]


@dataclass
class Snapshot:
    """A copy of a method's state: its vectors as the rows of one matrix, and a tree of all the rest."""

    tree: Any
    rows: Tensor

    @classmethod
    def take(cls, method: Method) -> "Snapshot":
        view = method.view
        vectors: list[Tensor] = []

        def encode(leaf: Any) -> Any:
            if isinstance(leaf, Tensor):
                vectors.append(leaf)
                return {"row": len(vectors) - 1}
            if isinstance(leaf, np.ndarray):
                return {
                    "shape": leaf.shape,
                    "float64": base64.b64encode(leaf.astype("<f8").tobytes()).decode(),
                }
            return leaf.item() if isinstance(leaf, np.generic) else leaf

        tree = _map(encode, method.state())
        device = vectors[0].device if vectors else view.device
        rows = torch.empty(len(vectors), view.length, dtype=view.dtype, device=device)
        for row, vector in zip(rows, vectors):
            row.copy_(vector)
        return cls(tree, rows)

    def state(self) -> Any:
        def decode(leaf: Any) -> Any:
            if not isinstance(leaf, dict):
                return leaf
            if "row" in leaf:
                return self.rows[leaf["row"]]
            return np.frombuffer(base64.b64decode(leaf["float64"]), "<f8").reshape(leaf["shape"]).copy()

        return _map(decode, self.tree)


def _map(convert: Callable[[Any], Any], tree: Any) -> Any:
    if isinstance(tree, dict) and tree.keys() not in ({"row"}, {"shape", "float64"}):
        return {key: _map(convert, value) for key, value in tree.items()}
    if isinstance(tree, list):
        return [_map(convert, value) for value in tree]
    return convert(tree)


def refuse(cause: str) -> NoReturn:
    raise ValueError(f"Cannot load this checkpoint: {cause}. The optimizer is unchanged.")


def saved_ids(checkpoint: StateDict, groups: Groups) -> list[Any]:
    """The checkpoint's key for each parameter, once it is clear that the groups correspond."""
    if not isinstance(checkpoint, dict) or not {"state", "param_groups"} <= checkpoint.keys():
        refuse("it is not an optimizer's state_dict, which has 'state' and 'param_groups'")
    theirs, ours = ([len(group["params"]) for group in g] for g in (checkpoint["param_groups"], groups))
    if theirs != ours:
        refuse(f"it is for another model, with groups of {theirs} parameters where this has {ours}")
    return [key for group in checkpoint["param_groups"] for key in group["params"]]


@dataclass(frozen=True)
class Layout:
    """Adds one optimizer's entries, all under `key`, to a state_dict, and takes them out again.

    A checkpoint loads only into an optimizer with the same `identity`.
    """

    key: str
    identity: dict[str, Any]

    def attach(
        self, checkpoint: StateDict, groups: Groups, extras: dict[str, Any], method: Method | None
    ) -> StateDict:
        """Return `checkpoint` with the header and the method's state."""
        params, ids = all_params(groups), saved_ids(checkpoint, groups)
        entries = dict(checkpoint["state"])
        body = {"shapes": [list(param.shape) for param in params], **extras, "method": None}
        if method is not None:
            view, snapshot = method.view, Snapshot.take(method)
            positions = {id(param): position for position, param in enumerate(params)}
            members = [positions[id(param)] for param in view.params]
            body.update(method=snapshot.tree, members=members, rows=len(snapshot.rows))
            for index, position in enumerate(members):
                columns = snapshot.rows[:, view.offsets[index] : view.offsets[index + 1]]
                piece = _export(columns, params[position], method.capacity)
                entries[ids[position]] = {**entries.get(ids[position], {}), self.key: piece}
        first, *others = checkpoint["param_groups"]
        header = {"format_version": FORMAT_VERSION, **self.identity, "body": json.dumps(body)}
        return {**checkpoint, "state": entries, "param_groups": [{**first, self.key: header}, *others]}

    def read_body(self, checkpoint: StateDict, groups: Groups) -> dict[str, Any] | None:
        """The header's body if it suits these groups, or None if there is no header."""
        saved_ids(checkpoint, groups)
        header = checkpoint["param_groups"][0].get(self.key)
        if header is None:
            return None
        if header.get("format_version") != FORMAT_VERSION:
            refuse(
                f"it has format version {header.get('format_version')}, and this release reads "
                f"version {FORMAT_VERSION}. Upgrade torch_sso to read a newer format"
            )
        for name, value in self.identity.items():
            if header.get(name) != value:
                refuse(f"its {name} is {header.get(name)!r}, not {value!r}")
        body = json.loads(header["body"])
        for position, (shape, param) in enumerate(zip(body["shapes"], all_params(groups))):
            if tuple(shape) != param.shape:
                refuse(
                    f"it is for another model, whose parameter {position} has shape {tuple(shape)} "
                    f"rather than {tuple(param.shape)}"
                )
        return body

    def restore(
        self, checkpoint: StateDict, groups: Groups, body: dict[str, Any], build: Build[M]
    ) -> M | None:
        """Return `build(parameters)` with the saved state loaded into it, or None if there is none."""
        if body["method"] is None:
            return None
        params, ids = all_params(groups), saved_ids(checkpoint, groups)
        try:
            method = build([params[position] for position in body["members"]])
            pieces = [
                _import(checkpoint["state"][ids[position]][self.key], params[position], body["rows"])
                for position in body["members"]
            ]
            rows = torch.cat(pieces, 1)
            if rows.shape != (body["rows"], method.view.length):
                refuse("its vectors have another length, so it is for another model or another sharding")
            method.load(Snapshot(body["method"], rows).state())
        except (KeyError, IndexError, TypeError) as error:
            refuse(f"it is incomplete or damaged ({error!r})")
        return method

    def detach(self, checkpoint: StateDict) -> StateDict:
        """Return `checkpoint` without this optimizer's entries."""

        def without(entry: dict[str, Any]) -> dict[str, Any]:
            return {name: value for name, value in entry.items() if name != self.key}

        state = {key: without(e) for key, e in checkpoint["state"].items() if e.keys() != {self.key}}
        return {**checkpoint, "state": state, "param_groups": list(map(without, checkpoint["param_groups"]))}


def _export(columns: Tensor, param: Any, capacity: int) -> Any:
    piece = columns.reshape(len(columns), *local(param).shape)
    if not is_sharded(param):
        return (piece,)
    from torch.distributed.tensor import DTensor, Shard

    if any(not (p.is_replicate() or type(p) is Shard) for p in param.placements):
        raise NotImplementedError(
            f"Checkpoints support Shard and Replicate placements, not {param.placements}."
        )
    padded = piece.new_zeros(capacity, *piece.shape[1:])
    padded[: len(piece)] = piece
    whole = torch.empty(capacity, *param.shape, *[2] * param.is_complex(), device="meta")
    placements = [p if p.is_replicate() else Shard(p.dim + 1) for p in param.placements]
    return DTensor.from_local(padded, param.device_mesh, placements, shape=whole.shape, stride=whole.stride())


def _import(entry: Any, param: Any, rows: int) -> Tensor:
    piece = entry[0] if isinstance(entry, tuple | list) else entry
    if is_sharded(param) and not is_sharded(piece):
        from torch.distributed.tensor import Shard, distribute_tensor

        placements = [p if p.is_replicate() else Shard(p.dim + 1) for p in param.placements]
        piece = distribute_tensor(piece, param.device_mesh, placements)
    piece = local(piece)[:rows]
    return piece.reshape(rows, piece.shape[1:].numel())


class Checkpointed(torch.optim.Optimizer):
    """Runs the standard hooks around a subclass's own saving and loading, and pickles its attributes.

    The stock `load_state_dict` would cast float64 matrices to the parameters' dtype.
    """

    _pickled: tuple[str, ...] = ()

    def _save(self) -> StateDict:
        raise NotImplementedError

    def _load(self, checkpoint: StateDict) -> None:
        raise NotImplementedError

    def state_dict(self) -> StateDict:
        """Return a copy of the state that `torch.load(..., weights_only=True)` can read."""
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        with torch.no_grad():
            checkpoint = self._save()
        for after in self._optimizer_state_dict_post_hooks.values():
            checkpoint = after(self, checkpoint) or checkpoint
        return checkpoint

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Continue from a checkpoint, or raise ValueError and change nothing."""
        checkpoint = dict(state_dict)
        for before in self._optimizer_load_state_dict_pre_hooks.values():
            checkpoint = before(self, checkpoint) or checkpoint
        with torch.no_grad():
            self._load(checkpoint)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def _freeze(self, method: Method | None) -> dict[str, Any]:
        """The attributes to pickle. Buffers are views of each other, so `method` goes as a snapshot."""
        state = {name: getattr(self, name) for name in self._pickled}
        if method is not None:
            snapshot = Snapshot.take(method)
            state["_frozen"] = (method.view.params, snapshot.tree, snapshot.rows)
        return {**state, "_format_version": FORMAT_VERSION}

    def _thaw(self, state: dict[str, Any], build: Build[M]) -> M | None:
        state = dict(state)
        if state.pop("_format_version") > FORMAT_VERSION:
            refuse("it was pickled in a newer format version. Upgrade torch_sso")
        frozen = state.pop("_frozen", None)
        torch.optim.Optimizer.__setstate__(self, state)
        if frozen is None:
            return None
        params, tree, rows = frozen
        with torch.no_grad():
            method = build(params)
            method.load(Snapshot(tree, rows).state())
        return method


def rebind(method: M | None, params: list[Tensor], build: Build[M]) -> M:
    """Return a method for `params`. State follows a change of dtype or device, but not of membership."""
    if method is not None and method.view.describes(params):
        return method
    fresh = build(params)
    if method is not None and method.view.has_layout_of(params):
        fresh.load(Snapshot.take(method).state())
    return fresh
