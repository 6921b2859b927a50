"""Which of LQNSSO's two drivers the options ask for. `_closure.changes` finds out if they do not say."""

from typing import Any

from torch_sso._vector.flat import Groups


def asks_for_solver(options: dict[str, Any]) -> str | None:
    """The option that does, if there is one."""
    asks = {
        "minibatch=False": options["minibatch"] is False,
        'variant="published"': options["variant"] == "published",
        f"max_iter={options['max_iter']}": options["max_iter"] not in (None, 1),
    }
    return next((name for name, is_set in asks.items() if is_set), None)


def asks_for_training(groups: Groups, defaults: dict[str, Any]) -> bool:
    return not asks_for_solver(groups[0]) and (groups[0]["minibatch"] is True or _decays(groups, defaults))


def check_decay(groups: Groups, defaults: dict[str, Any]) -> None:
    if (option := asks_for_solver(groups[0])) and _decays(groups, defaults):
        raise ValueError(
            f"weight_decay is for a training loop, but {option} asks for the full-batch solver. Put the "
            "penalty into the loss, where its line search can see it."
        )


def _decays(groups: Groups, defaults: dict[str, Any]) -> bool:
    return defaults["weight_decay"] is not None or any(group.get("weight_decay") for group in groups)
