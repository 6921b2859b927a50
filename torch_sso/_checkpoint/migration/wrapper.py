"""The steps for ProjectiveGD."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sso._checkpoint.format import WRAPPER, Saved
from torch_sso._checkpoint.migration.stacks import old_stack
from torch_sso._checkpoint.shards import export
from torch_sso._checkpoint.snapshot import Snapshot
from torch_sso._vector.flat import local
from torch_sso._vector.matrix_view import sharded_sides


def _to_2(saved: Saved) -> None:
    saved.body["settings"].setdefault("balance", False)


def _to_3(saved: Saved) -> None:
    """Until then it read the gradients before a private optimizer had clipped and noised them."""
    body = saved.body
    body.update(was_unprotected=True, stamp=None, inner_steps=None, empty=body.get("empty", []), histories=[])
    if method := body.pop("method"):
        members = body["members"]
        rows = [old_stack(saved, position, WRAPPER) for position in members]
        params = [saved.params[position] for position in members]
        numbers, entries = _history(method, rows, params, body["settings"]["subspace_dim"])
        body["histories"] = [{"members": members, **numbers}]
        for position, param, entry in zip(members, params, entries):
            if entry:
                saved.entries[position] = {name: export(vector, param) for name, vector in entry.items()}


def _to_4(saved: Saved) -> None:
    saved.body.setdefault("was_unprotected", False)
    for history in saved.body["histories"]:
        history["jump"]["source"] = "gradients"


STEPS = (_to_2, _to_3, _to_4)


def update_pickle(state: dict[str, Any], name: str, version: int) -> None:
    state.setdefault("_histories", [])
    state["_was_unprotected"] = version < 3
    if frozen := state.pop("_frozen", None):
        params, tree, rows = frozen
        parts = rows.split([local(param).numel() for param in params], 1)
        state["_histories"] = [(params, *_history(tree, parts, params, state["_settings"].subspace_dim))]
    for _, numbers, _ in state["_histories"]:
        numbers["jump"]["source"] = "gradients"


def _history(
    tree: Any, rows: list[Tensor | None], params: list[Tensor], subspace_dim: int
) -> tuple[dict[str, Any], list[dict[str, Tensor] | None]]:
    """`rows` has each parameter's part of the vectors that `tree` refers to, or None if it is missing."""
    count = next((len(part) for part in rows if part is not None), 0)
    old = Snapshot(tree, torch.arange(count, device="cpu")).decode()  # a vector is now the number of its row
    watch = old.get("watch") and {**old["watch"], "has_sample": old["watch"]["last"] is not None}
    numbers = {
        "subspace_dim": subspace_dim,
        "has_begun": False,
        "jump": _jump(old),
        "balance": _balance(old, params),
        "watch": watch,
    }
    entries = [
        None if part is None else _vectors(old, part.reshape(count, *local(param).shape), local(param))
        for part, param in zip(rows, params)
    ]
    return numbers, entries


def _jump(old: dict[str, Any]) -> dict[str, Any]:
    count = len(old["directions"])
    if "samples" in old:
        return {"directions": count, **{name: old[name] for name in ("count", "has_mean", "samples")}}
    kept = {name: old[name] for name in ("count", "curvature", "lengths")}
    # The run goes on as it was saved, when jumps did not have to be earned.
    return {**kept, "windows": count + old["started"], "course": {"windows": count, "is_earned": count > 0}}


def _balance(old: dict[str, Any], params: list[Tensor]) -> dict[str, Any] | None:
    if not (saved := old.get("balance")):
        return None
    members = [
        member
        for member, param in enumerate(params)
        if param.dim() > 1
        and min(len(param), math.prod(param.shape[1:])) > 1
        and len(sharded_sides(param)) < 2
    ]
    count = len(members)
    return {
        "members": members,
        "steps": saved["steps"],
        "chances": saved["chances"] // count,
        "pauses": [{}] * count,
        "earned": np.ones(count),
        "weight_sum": np.full(count, saved["weight_sum"] / count),
        **{name: np.zeros(count) for name in ("typical", "gate", "slope")},
    }


def _vectors(old: dict[str, Any], rows: Tensor, now: Tensor) -> dict[str, Tensor]:
    def row(number: Tensor) -> Tensor:
        return rows[int(number)]

    found = {f"direction_{place}": row(number) for place, number in enumerate(old["directions"])}
    last = old.get("watch", {}).get("last")
    found["seen"] = now if last is None else row(last)
    if "samples" in old:
        renamed = {"offset_sum": "offset_sum", "first_iterate": "anchor", "last_mean": "mean"}
    else:
        renamed = {"gradient_sum": "gradient_sum", "last_mean": "last_x", "last_gradient": "last_gradient"}
        found["mean"] = row(old["x_sum"]) / max(old["count"], 1)
    if balance := old.get("balance"):
        move = row(balance["move"])
        found["anchor"] = found["seen"].to(move) - move
        found["last_move"], found["correction"] = row(balance["previous"]), torch.zeros_like(move)
    return found | {name: row(old[before]) for name, before in renamed.items()}
