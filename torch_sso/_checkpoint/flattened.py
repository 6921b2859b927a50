"""Lets `set_state_dict` restore a checkpoint that was saved with `flatten_optimizer_state_dict=True`.

To rebuild it, torch asks the live optimizer which names its `state` and `param_groups` have, and drops all
others. Ours cannot stand there: a key in Adam's state before its first step breaks Adam. So that one function
is recognised among the callers, and is shown the names that the checkpoint has.
"""

import sys
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_sso._vector.flat import Groups, all_params

_READER = "_unflatten_optim_state_dict"
_PROXIES = 2  # that a framework may have put round the optimizer


class Flattened:
    """`names` has each parameter's names in the model."""

    def __init__(self, checkpoint: dict[str, Any], names: dict[Tensor, set[str]]) -> None:
        self._checkpoint, self._names = checkpoint, names

    def __getitem__(self, param: Tensor) -> dict[str, None]:
        """As `state`."""
        return {key.partition(".")[0]: None for key in self._keys("state", [param])}

    def groups(self, live: Groups) -> Groups:
        return [
            {"params": group["params"], **dict.fromkeys(self._keys("param_groups", all_params([group])[:1]))}
            for group in live
        ]

    def _keys(self, section: str, params: list[Tensor]) -> list[str]:
        stems = [f"{section}.{name}." for param in params for name in self._names[param]]
        return [key.removeprefix(stem) for stem in stems for key in self._checkpoint if key.startswith(stem)]


def shown_when_unflattening(name: str, read: Callable[[Any], Any], write: Callable[[Any, Any], None]) -> Any:
    """The property for `state` or `param_groups`."""

    def get(optimizer: Any) -> Any:
        frame: Any = sys._getframe(1)
        for _ in range(_PROXIES + 1):
            if frame.f_code.co_name == _READER:
                saved = Flattened(frame.f_locals["state_dict"], frame.f_locals["info"].fqn_param_mapping)
                return saved if name == "state" else saved.groups(read(optimizer))
            if frame.f_code.co_name not in (name, "__getattr__") or (frame := frame.f_back) is None:
                break
        return read(optimizer)

    return property(get, write)


def own_attribute(name: str) -> Any:
    """The same, kept in the optimizer's own `__dict__`."""

    def read(optimizer: Any) -> Any:
        try:
            return optimizer.__dict__[name]
        except KeyError:
            raise AttributeError(name) from None

    return shown_when_unflattening(name, read, lambda optimizer, value: vars(optimizer).update({name: value}))
