"""Brings what a release has stored up to today's format, by one step for each version.

No other code knows an older format. A step describes its two formats in its own words, and so uses none of
today's classes.
"""

import importlib
import sys
from typing import Any

from torch_sso._checkpoint.arrays import decoded
from torch_sso._checkpoint.format import DESCENT, FORMAT_VERSION, Layout, Saved, StateDict, refuse
from torch_sso._checkpoint.migration import descent, wrapper
from torch_sso._vector.flat import Groups


def opened(layout: Layout, checkpoint: StateDict, groups: Groups) -> Saved | None:
    """What `Layout.open` gives, in today's format."""
    if saved := layout.open(checkpoint, groups):
        try:
            for step in (descent.STEPS if layout.key == DESCENT else wrapper.STEPS)[saved.version - 1 :]:
                step(saved)
        except (KeyError, IndexError, TypeError) as error:
            refuse(f"it is incomplete or damaged ({error!r})")
    return saved


def update_pickle(state: dict[str, Any], name: str) -> None:
    """In place, for the optimizer of this `name`."""
    if (version := state.pop("_format_version")) > FORMAT_VERSION:
        refuse("it was pickled in a newer format version. Upgrade torch_sso")
    if version < FORMAT_VERSION:
        if "_frozen" in state:
            params, tree, rows = state["_frozen"]
            state["_frozen"] = params, _with_arrays(tree), rows
        (wrapper if name == "ProjectiveGD" else descent).update_pickle(state, name, version)


def keep_old_module_names() -> None:
    """Pickles of format 1 refer to them."""
    for old, new in (("_core.ranks", "_vector.ranks"), ("_rules.jump", "projective_gd._jump")):
        sys.modules[f"torch_sso.{old}"] = importlib.import_module(f"torch_sso.{new}")


def _with_arrays(tree: Any) -> Any:
    if isinstance(tree, dict):
        return decoded({key: value if key == "shape" else _with_arrays(value) for key, value in tree.items()})
    return list(map(_with_arrays, tree)) if isinstance(tree, list) else tree
