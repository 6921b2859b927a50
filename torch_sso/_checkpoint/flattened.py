"""Lets `set_state_dict` restore a checkpoint that was saved with `flatten_optimizer_state_dict=True`.

To rebuild it, torch takes the names that the live optimizer's `state` and `param_groups` have, and drops all
others. Ours cannot stand there for good: a key in Adam's state before its first step breaks Adam.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer


class ShownNames:
    """The names of a checkpoint, which stand in the live optimizer until it next steps, loads or saves.

    They are shown after what always comes before `set_state_dict` reads them: a call of `state_dict`, or the
    step at a rate of 0 by which torch creates a new optimizer's state.
    """

    def __init__(self) -> None:
        self._added: list[tuple[dict[Any, Any], Any]] = []

    def show(self, optimizer: Optimizer, header: str, names: Iterable[tuple[Tensor, Iterable[str]]]) -> None:
        nothing = torch.empty(0, device="cpu")  # which a loop that moves or counts the state can handle
        self._add(optimizer.param_groups[0], header, None)
        for param, own in names:
            self._add(optimizer.state, param, {})
            for name in own if isinstance(optimizer.state[param], dict) else ():  # ZeRO leaves None there
                self._add(optimizer.state[param], name, nothing)

    def hide(self, *_: Any) -> None:
        """It also serves as a hook."""
        while self._added:
            holder, key = self._added[-1]
            if not (isinstance(key, Tensor) and holder.get(key)):  # an entry stays if others have filled it
                holder.pop(key, None)
            self._added.pop()

    def _add(self, holder: dict[Any, Any], key: Any, value: Any) -> None:
        if key not in holder:
            self._added.append((holder, key))
            holder[key] = value
