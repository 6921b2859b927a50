"""Checks the options of a closure-based optimizer and of its groups."""

from collections.abc import Callable
from typing import Any

from torch_sso import _checks
from torch_sso._warn import warn
from torch_sso.line_search import Armijo, Brent, FixedStep, Goldstein, LineSearch

Options = dict[str, Any]
SEARCHES: dict[str | None, LineSearch] = {
    "armijo": Armijo(),
    "brent": Brent(),
    "goldstein": Goldstein(),
    None: FixedStep(),
}
_PER_GROUP = ("lr", "bounds", "weight_decay")
Check = Callable[[str, Any], Any]  # of an option's name and value; it may return the value in a plainer form


def _optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


# Every option that the groups share. An optimizer checks its own choices of `variant` and `step_rule`.
CHECKS: dict[str, Check] = {
    "max_iter": _optional(_checks.count),
    "max_eval": _optional(_checks.count),
    "tolerance_grad": _optional(_checks.real),
    "tolerance_change": _optional(_checks.real),
    "tolerance_relative": _optional(_checks.real),
    "max_step": _optional(lambda name, value: _checks.number(name, value, positive=True, below=None)),
    "history_size": _optional(_checks.count),
    "line_search_fn": lambda name, value: _checks.choice(name, value, ("strong_wolfe", *SEARCHES)),
    "minibatch": _checks.switch,
    "maximize": lambda name, value: bool(value),
    "metric": _checks.switch,
    "momentum": lambda name, value: _checks.number(name, value, below=1),
    "variant": lambda name, value: value,
    "step_rule": lambda name, value: value,
}


def check_group(
    name: str, group: Options, first: Options | None, defaults: Options, custom_search: bool
) -> None:
    """Raise if the optimizer called `name` cannot honour a new `group`.

    As in torch, the `first` group's options are the optimizer's, so a first one updates `defaults`.
    """
    _checks.number("lr", group.get("lr", defaults["lr"]))
    shared = sorted(group.keys() & defaults.keys() - set(_PER_GROUP))
    if first is None:
        own = {key: group[key] for key in shared if not (custom_search and key == "line_search_fn")}
        group.update(own := checked(own))
        defaults.update(own)
    for key in shared:
        if group[key] != (first or defaults).get(key):
            may_differ = " and ".join(name for name in _PER_GROUP if name in defaults)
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
        warn(f'{name} ignores the "bounds" of a group. LQNSSO keeps to them.')


def checked(given: Options) -> Options:
    """The shared options among those `given`, checked and as plain numbers."""
    plain = {name: CHECKS[name](name, value) for name, value in given.items() if name in CHECKS}
    return {name: given[name] if value is None else value for name, value in plain.items()}


def leaves_batches_open(options: Options) -> bool:
    """Whether it is left to us to find out if a closure has another batch in each step."""
    return options["minibatch"] is None and options["max_iter"] in (None, 1)


def warn_of_conflict(options: Options) -> None:
    if options["minibatch"] is True and options["max_iter"] not in (None, 1):
        warn(
            f"max_iter={options['max_iter']} overrides minibatch=True: each step makes that many iterations "
            "on its batch, as if it were all the data. Leave max_iter out for the minibatch method."
        )
