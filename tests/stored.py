"""Opens the files that releases stored, and compares checkpoints."""

import json
import shutil
from pathlib import Path

import torch
from helpers import flat, run

DATA = Path(__file__).parent / "data"
# What only the solver's minibatch mode used, up to format 3.
WITHDRAWN = {
    *("check_every", "is_unchecked", "unchecked", "checked_length", "typical", "in_steps", "in_model"),
    *("momentum", "slow_momentum", "gathered", "noise", "trend", "jumps", "last_jump"),
}


def unpacked(archive, tmp_path_factory):
    shutil.unpack_archive(DATA / archive, folder := tmp_path_factory.mktemp("release"))
    return folder


def body_of(checkpoint, key):
    """With each vector of a stack in the place that refers to it."""
    stacks = [
        e.get("sso_rows" if key == "torch_sso" else key, e.get(key)) for e in checkpoint["state"].values()
    ]
    stacks = [stack[0] if isinstance(stack, tuple) else stack for stack in stacks if stack is not None]

    def with_vectors(node):
        is_stacked = node.keys() == {"row"} and node["row"] < len(stacks[0])  # the rest are in the body
        return flat(stack[node["row"]] for stack in stacks) if is_stacked else node

    return {**json.loads(checkpoint["param_groups"][0][key]["body"], object_hook=with_vectors), "rows": None}


def assert_holds(new, old):
    """Everything in `old` is in `new`, which may have more keys."""
    if isinstance(old, dict | list):
        assert isinstance(old, dict) or len(new) == len(old)
        for key in old if isinstance(old, dict) else range(len(old)):
            if not str(key).startswith("torch_sso") and (key not in WITHDRAWN or key in new):
                assert_holds(new[key], old[key])
    else:
        assert torch.equal(new, old) if torch.is_tensor(old) else new == (None if old == "on_change" else old)


def assert_trains_on(model, optimizer, old):
    """A minibatch run of the solver's, under the rule of a training loop."""
    before, after = (
        json.loads(each["param_groups"][0]["torch_sso"]["body"]) for each in (old, optimizer.state_dict())
    )
    assert after["training"] and after["totals"] == before["totals"]
    start = model().item()
    for step in range(40):
        run(optimizer, lambda step=step: model(slice(step % 4, None, 4)))
    assert model() < 1.2 * start and flat(model.parameters()).isfinite().all()
