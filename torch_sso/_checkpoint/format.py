"""The checkpoint layout, which docs/checkpoints.md describes.

`torch.distributed.checkpoint` keeps only `state` and `param_groups`, wants state for every trainable
parameter, and loads into a template with the same keys and tensor shapes. So the header lives in the
first group and the vectors are cut up by parameter. What varies in shape is made opaque to it: the
header's body is one JSON string, which also keeps float64 matrices safe from casts, and plain vectors
are wrapped in a tuple. Shards must stay visible, so they are padded to a fixed number of rows.

A template must also fit what older releases saved, so no key or shape can ever be added. Newer options
go into the body, and rows beyond the fixed number into the imaginary parts of those there are.
"""

import json
from dataclasses import dataclass
from typing import Any, NoReturn

import torch
from torch import Tensor

from torch_sso._checkpoint.snapshot import Build, M, Method, Snapshot
from torch_sso._vector.flat import Groups, all_params, local
from torch_sso._vector.ranks import is_sharded

FORMAT_VERSION = 2
StateDict = dict[str, Any]


def refuse(cause: str) -> NoReturn:
    raise ValueError(f"Cannot load this checkpoint: {cause}. The optimizer is unchanged.")


def has_usual_form(checkpoint: Any, groups: Groups) -> bool:
    """Whether it is laid out as torch does for these groups, so that entries can be added to it."""
    try:
        ids = [key for group in checkpoint["param_groups"] for key in group["params"]]
        return (
            [len(group["params"]) for group in checkpoint["param_groups"]]
            == [len(g["params"]) for g in groups]
            and all(isinstance(key, int | str) for key in ids)
            and isinstance(checkpoint["state"], dict)
            and all(isinstance(checkpoint["state"].get(key, {}), dict) for key in ids)
        )
    except (KeyError, TypeError, IndexError):
        return False


def find_header(checkpoint: Any, key: str) -> dict[str, Any] | None:
    try:
        return checkpoint["param_groups"][0][key]
    except (KeyError, TypeError, IndexError):
        return None


def packed(groups: Groups) -> Groups:
    """The groups with each parameter replaced by its position, as in a state_dict."""
    positions = iter(range(len(all_params(groups))))
    return [{**group, "params": [next(positions) for _ in group["params"]]} for group in groups]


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

    def write(
        self, checkpoint: StateDict, groups: Groups, extras: dict[str, Any], method: Method | None
    ) -> StateDict:
        """Return `checkpoint` with the header and the method's state."""
        params, ids = all_params(groups), saved_ids(checkpoint, groups)
        entries = dict(checkpoint["state"])
        body = {"shapes": [list(param.shape) for param in params], **extras, "method": None}
        if method is not None:
            view, snapshot = method.view, Snapshot.encode(method)
            positions = {id(param): position for position, param in enumerate(params)}
            members = [positions[id(param)] for param in view.params]
            body.update(method=snapshot.tree, members=members, rows=len(snapshot.rows))
            for index, position in enumerate(members):
                columns = snapshot.rows[:, view.offsets[index] : view.offsets[index + 1]]
                piece = _export(columns, params[position], method)
                entries[ids[position]] = {**entries.get(ids[position], {}), self.key: piece}
        first, *others = checkpoint["param_groups"]
        header = {"format_version": FORMAT_VERSION, **self.identity, "body": json.dumps(body)}
        return {**checkpoint, "state": entries, "param_groups": [{**first, self.key: header}, *others]}

    def read_body(self, checkpoint: StateDict, groups: Groups) -> dict[str, Any] | None:
        """The header's body if it suits these groups, or None if there is no header."""
        saved_ids(checkpoint, groups)
        header = find_header(checkpoint, self.key)
        if header is None:
            return None
        if header.get("format_version") not in range(1, FORMAT_VERSION + 1):
            refuse(
                f"it has format version {header.get('format_version')}, and this release reads "
                f"versions 1 to {FORMAT_VERSION}. Upgrade torch_sso to read a newer format"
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

    def read_method(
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
            method.load(Snapshot(body["method"], rows).decode())
        except (KeyError, IndexError, TypeError) as error:
            refuse(f"it is incomplete or damaged ({error!r})")
        return method

    def strip(self, checkpoint: StateDict) -> StateDict:
        """Return `checkpoint` without this optimizer's entries."""

        def without(entry: Any) -> Any:
            has_ours = isinstance(entry, dict) and self.key in entry
            return {name: value for name, value in entry.items() if name != self.key} if has_ours else entry

        state = {
            key: without(entry)
            for key, entry in checkpoint["state"].items()
            if not (isinstance(entry, dict) and entry.keys() == {self.key})
        }
        return {**checkpoint, "state": state, "param_groups": list(map(without, checkpoint["param_groups"]))}


def _export(columns: Tensor, param: Any, method: Method) -> Any:
    piece = columns.reshape(len(columns), *local(param).shape)
    if not is_sharded(param):
        return (piece,)
    from torch.distributed.tensor import DTensor, Shard

    if any(not (p.is_replicate() or type(p) is Shard) for p in param.placements):
        raise NotImplementedError(
            f"Checkpoints support Shard and Replicate placements, not {param.placements}."
        )
    capacity = method.capacity
    padded = piece.new_zeros(capacity * (1 + method.exceeds_capacity), *piece.shape[1:])
    padded[: len(piece)] = piece
    if method.exceeds_capacity:
        padded = torch.complex(padded[:capacity], padded[capacity:])
    whole = torch.empty(capacity, *param.shape, *[2] * param.is_complex(), device="meta")
    placements = [p if p.is_replicate() else Shard(p.dim + 1) for p in param.placements]
    return DTensor.from_local(padded, param.device_mesh, placements, shape=whole.shape, stride=whole.stride())


def _import(entry: Any, param: Any, rows: int) -> Tensor:
    piece = entry[0] if isinstance(entry, tuple | list) else entry
    if is_sharded(param) and not is_sharded(piece):
        from torch.distributed.tensor import Shard, distribute_tensor

        placements = [p if p.is_replicate() else Shard(p.dim + 1) for p in param.placements]
        piece = distribute_tensor(piece, param.device_mesh, placements)
    piece = (local(piece).movedim(-1, 0).flatten(0, 1) if piece.is_complex() else local(piece))[:rows]
    return piece.reshape(rows, piece.shape[1:].numel())
