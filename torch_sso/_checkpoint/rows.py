"""A method's vectors in a checkpoint: for each parameter, its part of them all as one stacked tensor."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sso._checkpoint.format import Entry, Lost, Saved, refuse
from torch_sso._checkpoint.shards import export, own_part
from torch_sso._checkpoint.snapshot import Method, Snapshot
from torch_sso._vector.allocation import zeros_on_demand
from torch_sso._vector.flat import entry_count, local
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
    more_rows = np.stack([vector.cpu().numpy() for vector in more]) if more else None
    return {"method": tree, "rows": len(stacked), "more_rows": more_rows}, entries


def read_rows(saved: Saved) -> tuple[list[Tensor], Any]:
    """Return the method's parameters, and its state with this rank's part of each vector."""
    body, entries = saved.body, saved.entries_of(saved.body["members"])
    if None in entries:
        raise Lost("some of the parameters that it spans are frozen now")
    params, count = [saved.params[position] for position in body["members"]], body["rows"]
    rows = list(_joined([entry["rows"] for entry in entries if entry], params, count))
    if body["more_rows"] is not None:  # these are whole, since a sharded run has none
        parts = torch.from_numpy(body["more_rows"]).split(list(map(entry_count, params)), 1)
        stacks = [part.reshape(len(part), *p.shape, *[2] * p.is_complex()) for part, p in zip(parts, params)]
        rows += _joined(stacks, params, len(stacks[0])).to(rows[0].device)
    return params, Snapshot(body["method"], rows).decode()


def _joined(stacks: list[Tensor], params: list[Tensor], count: int) -> Tensor:
    """This rank's part of the first `count` vectors, as the rows of a matrix."""
    parts = [own_part(stack, param, True)[:count] for stack, param in zip(stacks, params)]
    if any(part.shape != (count, *local(param).shape) for part, param in zip(parts, params)):
        refuse("its vectors have another length, so it is for another model or another sharding")
    return torch.cat([part.reshape(count, part.shape[1:].numel()) for part in parts], 1)
