"""Opens the files that releases stored, and compares checkpoints."""

import base64
import json
import math
import shutil
from pathlib import Path

import numpy as np
import torch
from helpers import flat, run

DATA = Path(__file__).parent / "data"
# What only the solver's minibatch mode used, up to format 3, and the counts of a guard for kinks.
WITHDRAWN = {
    *("check_every", "is_unchecked", "unchecked", "checked_length", "typical", "in_steps", "in_model"),
    *("momentum", "slow_momentum", "gathered", "noise", "trend", "jumps", "last_jump"),
    *("has_flattened", "misled", "wary"),
}


class Foreign(torch.optim.Adam):
    """Another library's optimizer. A pinned pickle has its name."""


def unpacked(archive, tmp_path_factory):
    shutil.unpack_archive(DATA / archive, folder := tmp_path_factory.mktemp("release"))
    return folder


def as_saved(value):
    """A stamp that carries arrays is saved as their tensor."""
    return getattr(value, "tensor", value)


def body_of(checkpoint, key):
    """With each vector of a stack, and the values of each array, in the place that refers to it."""
    stamps = [entry["sso_stamp"] for entry in checkpoint["state"].values() if "sso_stamp" in entry]
    carried = as_saved(stamps[0]) if stamps else None
    stacks = [
        e.get("sso_rows" if key == "torch_sso" else key, e.get(key)) for e in checkpoint["state"].values()
    ]
    stacks = [stack[0] if isinstance(stack, tuple) else stack for stack in stacks if stack is not None]

    def with_vectors(node):
        if kind := "shape" in node and next((name for name in ("float32", "float64") if name in node), None):
            is_inline = isinstance(node[kind], str)
            data = base64.b64decode(node[kind]) if is_inline else carried.numpy().tobytes()[node[kind] :]
            return torch.tensor(np.frombuffer(data, kind, math.prod(node["shape"])).reshape(node["shape"]))
        is_stacked = node.keys() == {"row"} and node["row"] < len(stacks[0])  # the rest are in the body
        return flat(stack[node["row"]] for stack in stacks) if is_stacked else node

    return {**json.loads(checkpoint["param_groups"][0][key]["body"], object_hook=with_vectors), "rows": None}


def as_in_format_3(checkpoint):
    """The checkpoint and the solver's body, with each part also under the name that releases gave it."""
    if "torch_sso" not in checkpoint["param_groups"][0]:
        return checkpoint, None
    body = body_of(checkpoint, "torch_sso")
    groups = [
        {name: own[name] if value == {} else value for name, value in group.items()}
        for group, own in zip(checkpoint["param_groups"], body["groups"])
    ]
    body.update(options=body["groups"][0], bounds=[group.get("bounds") for group in body["groups"]])
    body["more_rows"] = [] if body["more_rows"] is None else list(body["more_rows"])
    iterate, progress, entry, rule = (
        body["method"][name] for name in ("iterate", "progress", "entry", "rule")
    )
    memory = {**iterate, **progress, "surveys": progress["checks"], "changed": entry["changed"]}
    body["method"].update(x=iterate["x"], memory=memory)
    entry.update({**entry["changes"], **entry, "gradient": iterate["gradient"]})
    rule["face"] = (active := rule.get("active_set")) and {**active, "held": active["mask"]}
    return {**checkpoint, "param_groups": groups}, body


def assert_makes_progress(loss_at, start, now, then):
    """Only progress is promised: at least half of what the release made, to the parameters `then`."""
    first, ours, theirs = map(loss_at, (start, now, then))
    assert ours <= theirs + abs(first - theirs) / 2 + 1e-12


def losses_of(model):
    def loss_at(weights):
        torch.nn.utils.vector_to_parameters(weights.clone(), model.parameters())
        return model().item()

    return loss_at


def assert_holds(new, old):
    """Everything in `old` is in `new`, which may have more keys. Headers and stacks are left to `body_of`."""
    if isinstance(old, dict | list):
        assert isinstance(old, dict) or len(new) == len(old)
        for key in old if isinstance(old, dict) else range(len(old)):
            if not str(key).startswith(("torch_sso", "sso_rows")) and (key not in WITHDRAWN or key in new):
                assert_holds(new[key], old[key])
    elif torch.is_tensor(old):
        assert torch.equal(as_saved(new), old)
    else:
        assert new == (None if old == "on_change" else old)


def assert_trains_on(model, optimizer, old):
    """A minibatch run of the solver's, under the rule of a training loop."""
    before, after = (
        json.loads(each["param_groups"][0]["torch_sso"]["body"]) for each in (old, optimizer.state_dict())
    )
    assert after["training"] and after["totals"] == before["totals"]
    start = model().item()
    for step in range(40):
        run(optimizer, lambda step=step: model(slice(step % 4, None, 4)))
    assert model() < start and flat(model.parameters()).isfinite().all()
