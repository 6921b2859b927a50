"""The steps for the closure-based optimizers. `method` is the solver's tree, and `rule` its rule's."""

import math
from typing import Any

import numpy as np

from torch_sso._checkpoint.format import DESCENT, Saved
from torch_sso._checkpoint.migration.stacks import old_stack
from torch_sso._checkpoint.shards import export
from torch_sso._vector.flat import learning_rates

Tree = dict[str, Any]


def _to_2(saved: Saved) -> None:
    is_lqnsso = saved.identity["optimizer"] == "LQNSSO"
    for group in saved.groups:
        _fill(group, minibatch=None, **({"metric": False, "maximize": False} if is_lqnsso else {}))
        if is_lqnsso:
            group.pop("bounds", None)  # which could only be a note of the user's
    if method := saved.body["method"]:
        changes = {"minibatch": method["memory"]["changed"], "credit": 2}
        _fill(method, entry={"gradient": None, "start": None, "start_loss": 0.0, "changes": changes})


def _to_3(saved: Saved) -> None:
    body = saved.body
    _fill(body, counts=None, more_rows=[], stamp=None)
    for group in saved.groups if saved.identity["optimizer"] == "LQNSSO" else ():
        _fill(group, max_step=None, tolerance_relative=None)
    if not (method := body["method"]):
        return
    for position in body["members"]:
        if (stack := old_stack(saved, position, DESCENT)) is not None:
            saved.entries[position] = {"rows": export(stack, saved.params[position], True)}
    _fill(method, unseen={}, redraws=False)
    _fill(method["entry"], drift={})
    if "timid_streak" in (rule := method["rule"]):  # the adaptive one
        size = saved.groups[0]["history_size"]
        _fill(rule, longest_move=0.0, pairs=[], history_size=max(size or 100, 2), has_had_gradient=None)
        _fill(rule, age=0, wait=0, fitted_at=0)


def _to_4(saved: Saved) -> None:
    body, options, method = saved.body, saved.groups[0], saved.body["method"]
    _fill(body, training=None, weight_decay=None)
    body["more_rows"] = np.stack(body["more_rows"]) if body.get("more_rows") else None
    for group, sides in zip(saved.groups, body.pop("bounds", ())):
        group["bounds"] = sides
    for group in saved.groups:
        group.update(body.get("options", {}))
        group.pop("check_every", None)
        group["minibatch"] = None if group["minibatch"] == "on_change" else group["minibatch"]
        if saved.identity["optimizer"] == "LQNSSO":
            group.update(weight_decay=None, betas=(0.9, 0.99))
    body.pop("options", None)
    if not method:
        return
    is_told, is_found = options["minibatch"] is True, method["entry"]["changes"]["minibatch"]
    may_train = options.get("variant") == "adaptive" and options["max_iter"] in (None, 1)
    if may_train and options["minibatch"] is not False and (is_told or is_found):
        # The solver's model has no meaning in the rule of a training loop. The schedule goes on where it is.
        rates = [*learning_rates(saved.groups), *(float(each.get("initial_lr", 0)) for each in saved.groups)]
        body["training"] = {
            "schedule": {"peak": max(rates)},
            "recheck": None if is_told else {},
            "members": [],
            "loss": math.inf,
        }
        body["method"] = body["counts"] = None
    else:  # a history that was made on minibatches has other coordinates
        body["method"] = None if method["rule"].get("noise") else _solver_of_format_4(method)


def _solver_of_format_4(method: Tree) -> Tree:
    memory, entry, rule = method["memory"], method["entry"], method["rule"]
    if "timid_streak" in rule:
        _fill(rule, sizes=None)
    if face := rule.get("face"):
        rule["active_set"] = {"mask": face["held"], "products": face["products"]}
    iterate = {name: memory.pop(name) for name in ("loss", "gradient_norm", "caution")}
    changed, memory["checks"] = memory.pop("changed"), memory.pop("surveys", 0)
    changes = {"gradient_norm": 0.0, "first_loss": 0.0, "looks_left": 2, **entry["changes"], **entry}
    return {
        "iterate": {"x": method["x"], "gradient": entry["gradient"], **iterate},
        "progress": memory,
        "path": None,
        "entry": {"changed": changed, "changes": changes, "drift": entry["drift"]},
        **{name: method[name] for name in ("rule", "unseen", "redraws")},
    }


STEPS = (_to_2, _to_3, _to_4)


def update_pickle(state: Tree, name: str, version: int) -> None:
    """A pickle has the same tree, and its options in the groups and the defaults."""
    params, method, rows = state.pop("_frozen", (None, None, None))
    options = [*state["param_groups"], state["defaults"]]
    saved = Saved(version, {"optimizer": name}, {"method": method, "members": []}, options, [], [])
    for step in STEPS[version - 1 :]:
        step(saved)
    for each in options if name == "LQNSSO" else ():
        _fill(each, bounds=None)
    if saved.body["method"]:
        state["_frozen"] = params, saved.body["method"], rows
    _fill(state, _chosen=[])
    if name == "LQNSSO":
        state["_saved_training"] = saved.body["training"] and (saved.body["training"], {})


def _fill(tree: Tree, **defaults: Any) -> None:
    tree.update({**defaults, **tree})
