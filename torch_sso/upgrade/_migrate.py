"""One optimizer's checkpoint of an older format in today's format, with stand-ins for its parameters."""

import inspect
import json
import math
from typing import Any

import torch

from torch_sso import LQNSSO, SubspaceOptimizer, classic, constrained
from torch_sso._checkpoint.format import (
    DESCENT,
    FORMAT_VERSION,
    PREFIXES,
    WRAPPER,
    Entry,
    Layout,
    Saved,
    StateDict,
    find_header,
    saved_ids,
)
from torch_sso._checkpoint.migration import opened
from torch_sso._closure.checkpoint import read_groups
from torch_sso._vector.flat import Groups, local
from torch_sso.lqnsso._choice import asks_for_solver
from torch_sso.projective_gd._balance import can_balance
from torch_sso.projective_gd._entries import read_histories, write_histories
from torch_sso.projective_gd._histories import Histories
from torch_sso.projective_gd._jump import JumpSettings
from torch_sso.projective_gd._storage import Storage

_TODAYS_KEYS = 3  # the first format whose folders load as they are, but for minibatch=True
_KINDS = {**vars(classic), **vars(constrained), "LQNSSO": LQNSSO, "SubspaceOptimizer": SubspaceOptimizer}


def is_outdated(checkpoint: StateDict) -> bool:
    """Whether a new optimizer with the same arguments would ask its folder for other keys."""
    versions = [header["format_version"] for key in PREFIXES if (header := find_header(checkpoint, key))]
    is_told = FORMAT_VERSION not in versions and _is_told_of_minibatches(checkpoint)
    return is_told or any(version < _TODAYS_KEYS for version in versions)


def _is_told_of_minibatches(checkpoint: StateDict) -> bool:
    header = find_header(checkpoint, DESCENT)
    if not header or header["optimizer"] != "LQNSSO":
        return False
    options = {**checkpoint["param_groups"][0], **json.loads(header["body"]).get("options", {})}
    return options.get("minibatch") is True and not asks_for_solver(options)


def migrated(checkpoint: StateDict) -> tuple[StateDict, list[str]]:
    """The new checkpoint, and a line for the optimizer and for any wrapper round it."""
    checkpoint, lines = {"state": {}, **checkpoint}, []
    for key, convert in ((DESCENT, _descent), (WRAPPER, _wrapper)):
        if (header := find_header(checkpoint, key)) is None:
            continue
        layout = Layout(key, {k: v for k, v in header.items() if k not in ("format_version", "body")})
        groups = _stand_ins(checkpoint, json.loads(header["body"]), key)
        if header["format_version"] >= _TODAYS_KEYS and key == WRAPPER:
            continue
        saved = opened(layout, checkpoint, groups)
        assert saved is not None
        entries, advice = convert(saved, groups)
        stored = layout.strip(checkpoint)
        if key == DESCENT:  # what the folder's groups lack, or what is to override them
            saved.body["groups"] = [
                {name: value for name, value in new.items() if name not in old or value is not old[name]}
                for new, old in zip(saved.groups, stored["param_groups"])
            ]
        checkpoint = layout.write(stored, groups, saved.body, entries, 0)
        if key == DESCENT and entries:
            first = checkpoint["state"][saved_ids(checkpoint, groups)[0]]
            first["prev_loss"] = math.inf  # a template has it, and loading does not read it
        lines.append(f"Converted {header['optimizer']} from format {saved.version}.{advice}")
    return checkpoint, lines


def _stand_ins(checkpoint: StateDict, body: dict[str, Any], key: str) -> Groups:
    saved = checkpoint["param_groups"]
    params = []
    for name, shape in zip(saved_ids(checkpoint, saved), body["shapes"]):
        stack = (entry := checkpoint["state"].get(name, {})).get(key, entry.get("sso_rows"))
        stack = stack[0] if isinstance(stack, tuple) else stack
        if stack is None:
            params.append(torch.zeros((), device="cpu").expand(shape))
            continue
        zeros = torch.zeros(stack.shape[1:], dtype=stack.real.dtype, device=stack.device)
        params.append((zeros if zeros.dim() == len(shape) else torch.view_as_complex(zeros)).requires_grad_())
    each = iter(params)
    return [{"params": [next(each) for _ in group["params"]]} for group in saved]


def _descent(saved: Saved, groups: Groups) -> tuple[dict[int, Entry], str]:
    """The stacks are padded as the optimizer's own template is, unless that is a training loop's."""
    body, kind = saved.body, _KINDS[saved.identity["optimizer"]]
    if not (body["method"] or body["training"]) and not any(saved.entries):
        return {}, ""
    takes = inspect.signature(kind).parameters  # the shape depends on neither of these
    needed = {k: v for k, v in {"lr": 1.0, "constraint": constrained.Ball(1.0)}.items() if k in takes}
    optimizer = kind([{**group} for group in groups], **needed)
    options = read_groups(saved, groups, optimizer.defaults)
    if body["training"] and options[0]["minibatch"]:
        for group, own in zip(optimizer.param_groups, options):
            group.update(own)
        optimizer._take_other_state(optimizer._read_other_state(saved))
        described, entries = optimizer._other_state()
        body.update(described)
        return entries, ""
    capacity = optimizer._build([saved.params[position] for position in body["members"]], options).capacity
    entries = {}
    for position in body["members"]:
        stack = saved.entries[position]["rows"]
        entries[position] = {"rows": stack.new_zeros(capacity, *stack.shape[1:])}
        entries[position]["rows"][: len(stack)] = stack
    return entries, ""


def _wrapper(saved: Saved, groups: Groups) -> tuple[dict[int, Entry], str]:
    settings, params = JumpSettings(**saved.body["settings"]), saved.params
    widest = max((local(param).dtype for param in params), key=lambda dtype: dtype.itemsize)
    histories = Histories(saved.identity["variant"], settings, Storage(widest, None))
    with torch.no_grad():
        saved.body["histories"], entries = write_histories(read_histories(histories, saved), groups)
    for position, entry in entries.items():
        # A new wrapper balances by default, so its template asks for these even if the run did not.
        if can_balance(params[position]) and "anchor" not in entry:
            for name in ("anchor", "last_move", "correction"):
                entry[name] = torch.zeros_like(entry["seen"])
    return entries, f" Load it into one with subspace_dim={settings.subspace_dim}."
