"""A method's vectors in a checkpoint: for each parameter, its part of them all as one stacked tensor."""

from typing import Any

import torch
from torch import Tensor

from torch_sso._checkpoint.format import Entry, Lost, refuse
from torch_sso._checkpoint.shards import export, own_part
from torch_sso._checkpoint.snapshot import Method, Snapshot, decode_array, encode_array
from torch_sso._vector.allocation import zeros_on_demand
from torch_sso._vector.flat import local
from torch_sso._vector.transfer import copy_each


def write_rows(method: Method) -> tuple[dict[str, Any], list[Entry]]:
    """What goes into the body, and an entry on the host for each of the method's parameters.

    A stack's shape may never change, so vectors beyond the method's capacity go into the body.
    """
    view, (tree, vectors) = method.view, Snapshot.gather(method)
    stacked, more = vectors[: method.capacity], vectors[method.capacity :]
    stacks = [zeros_on_demand((method.capacity, *piece.shape), view.dtype) for piece in view.tensors()]
    for row, vector in enumerate(stacked):
        copy_each([stack[row] for stack in stacks], view.split(vector.cpu()).pieces)
    entries = [{"rows": export(stack, param, True)} for stack, param in zip(stacks, view.params)]
    more_rows = [encode_array(vector.cpu().numpy()) for vector in more]
    return {"method": tree, "rows": len(stacked), "more_rows": more_rows}, entries


def read_rows(body: dict[str, Any], entries: list[Entry | None], params: list[Tensor], key: str) -> Any:
    """The method's state. Formats 1 and 2 have the stack under `key`."""
    if None in entries:
        raise Lost("some of the parameters that it spans are frozen now")
    parts = [stack_of(entry, param, body, key) for entry, param in zip(entries, params) if entry]
    rows, more = torch.cat(parts, 1), list(map(decode_array, body.get("more_rows", ())))
    return Snapshot(
        body["method"], [*rows, *(torch.from_numpy(row).to(rows.device) for row in more)]
    ).decode()


def stack_of(entry: Entry, param: Tensor, body: dict[str, Any], key: str) -> Tensor:
    """This rank's part of the vectors that are in use, of shape (vectors, entries)."""
    saved = entry["rows"] if body["version"] > 2 else entry[key]
    # Formats 1 and 2 put a plain stack into a tuple, and the second half of a long one into imaginary parts.
    saved = saved[0] if isinstance(saved, tuple | list) else saved
    stack = own_part(saved, param, True)
    stack = (stack.movedim(-1, 0).flatten(0, 1) if saved.is_complex() else stack)[: body["rows"]]
    if len(stack) != body["rows"] or stack.shape[1:].numel() != local(param).numel():
        refuse("its vectors have another length, so it is for another model or another sharding")
    return stack.reshape(len(stack), stack.shape[1:].numel())
