"""What the closure-based optimizers save: the groups' options, and the driver's vectors."""

from typing import Any

from torch_sso._checkpoint.bounds import decode_bounds, encode_bounds
from torch_sso._checkpoint.format import Saved, packed
from torch_sso._vector.flat import Groups

# These options are saved in the body. A distributed folder must have every key that the groups have, but for
# those of an empty dict, which therefore stands in for them. So a new option adds no key to a folder.
_IN_BODY = {
    "minibatch",
    "metric",
    "maximize",
    "max_step",
    "tolerance_relative",
    "weight_decay",
    "betas",
    "bounds",
}


def write_groups(groups: Groups, defaults: dict[str, Any], chosen: list[str]) -> tuple[Groups, Groups]:
    """Return the checkpoint's groups, and the body's. An option that we have `chosen` is None there."""
    names = sorted(_IN_BODY & defaults.keys())
    in_body = [{**{name: group[name] for name in names}, **dict.fromkeys(chosen)} for group in groups]
    for group in in_body if "bounds" in names else ():
        group["bounds"] = encode_bounds(group["bounds"])
    return [{**group, **{name: {} for name in names}} for group in packed(groups)], in_body


def read_groups(saved: Saved, groups: Groups, defaults: dict[str, Any]) -> Groups:
    """The checkpoint's options, with our parameters. A group saved without bounds keeps those it has here."""
    read = [{**options, "params": group["params"]} for options, group in zip(saved.groups, groups)]
    for options in read:
        if "betas" in defaults:
            options["betas"] = tuple(options["betas"])
        if "bounds" in defaults and (bounds := decode_bounds(options.pop("bounds", None))):
            options["bounds"] = bounds
    return read
