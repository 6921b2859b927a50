"""Turns a history of formats 1 and 2 into today's numbers and vectors."""

from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sso._checkpoint.snapshot import Snapshot
from torch_sso._vector.flat import local
from torch_sso.projective_gd._balance import can_balance
from torch_sso.projective_gd._course import Course
from torch_sso.projective_gd._judge import Pause


def migrate(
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
    return {**kept, "windows": count + old["started"], "course": asdict(Course(count, is_earned=count > 0))}


def _balance(old: dict[str, Any], params: list[Tensor]) -> dict[str, Any] | None:
    if not (saved := old.get("balance")):
        return None
    members = [member for member, param in enumerate(params) if can_balance(param)]
    count = len(members)
    return {
        "members": members,
        "steps": saved["steps"],
        "chances": saved["chances"] // count,
        "pauses": [asdict(Pause())] * count,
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
