"""Checks the options of a closure-based optimizer and of its groups."""

import warnings
from typing import Any

from torch_sso import _checks
from torch_sso.line_search import Armijo, Brent, FixedStep, Goldstein, LineSearch

Options = dict[str, Any]
SEARCHES: dict[str | None, LineSearch] = {
    "armijo": Armijo(),
    "brent": Brent(),
    "goldstein": Goldstein(),
    None: FixedStep(),
}
_PER_GROUP = {"lr", "bounds"}


def check_group(
    name: str, group: Options, first: Options | None, defaults: Options, custom_search: bool
) -> None:
    """Raise if the optimizer called `name` cannot honour a new `group`.

    As in torch, the `first` group's options are the optimizer's, so a first one updates `defaults`.
    """
    _checks.number("lr", group.get("lr", defaults["lr"]))
    shared = sorted(group.keys() & defaults.keys() - _PER_GROUP)
    if first is None:
        own = {key: group[key] for key in shared if not (custom_search and key == "line_search_fn")}
        group.update(checked := lbfgs_options(own))
        defaults.update(checked)
    for key in shared:
        if group[key] != (first or defaults).get(key):
            may_differ = " and ".join(sorted(_PER_GROUP & defaults.keys(), reverse=True))
            raise ValueError(
                f"{key} cannot be set for one group: all groups share one search, and only {may_differ} "
                f"may differ. Pass {key} to {name} itself."
            )
    for key in ("weight_decay", "maximize"):
        if group.get(key) and key not in defaults:
            raise ValueError(
                f"{name} has no {key} option. Put the penalty or the sign into the loss, where the line "
                "search can see it."
            )
    if group.get("bounds") is not None and "bounds" not in defaults:
        warnings.warn(f'{name} ignores the "bounds" of a group. LQNSSO keeps to them.', stacklevel=3)


def lbfgs_options(given: Options) -> Options:
    """Those of `given` that torch's LBFGS has too, checked and as plain numbers."""
    checked: Options = {}
    for name, value in given.items():
        if name in ("max_iter", "max_eval"):
            checked[name] = None if value is None else _checks.count(name, value)
        elif name in ("tolerance_grad", "tolerance_change"):
            checked[name] = None if value is None else _checks.real(name, value)
        elif name == "history_size":
            checked[name] = _checks.count(name, value)
        elif name == "maximize":
            checked[name] = bool(value)
        elif name == "line_search_fn":
            _checks.choice(name, value, ("strong_wolfe", *SEARCHES))
            checked[name] = value
    return checked
