"""Opens the files that releases stored, and compares checkpoints."""

import json
import shutil
from pathlib import Path

import torch
from helpers import flat

DATA = Path(__file__).parent / "data"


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
            if not str(key).startswith("torch_sso"):
                assert_holds(new[key], old[key])
    else:
        assert torch.equal(new, old) if torch.is_tensor(old) else new == old
