"""Which history a step belongs to, as parameters are frozen, moved, swapped or stepped in turns."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Any

from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.utils.weak import WeakTensorKeyDictionary

from torch_sso._vector.flat import Groups, all_params, distinct, trainable
from torch_sso._warn import warn
from torch_sso.projective_gd._history import History
from torch_sso.projective_gd._jump import JumpSettings
from torch_sso.projective_gd._storage import Storage

_DESCRIPTION = attrgetter("shape", "dtype", "device", "requires_grad")


def has_manifold(param: Any) -> bool:
    """As geoopt's parameters have. The wrapper's moves are straight, and would leave it."""
    manifold = getattr(param, "manifold", None)
    return manifold is not None and type(manifold).__name__ != "Euclidean"


class Histories:
    """Usually `all` is one history, of every parameter that has been trainable.

    DeepSpeed shows the optimizer one group at a time. Once a set of parameters has gone and come back, each
    set keeps a history of its own. Until then one that goes is taken to be gone for good.
    """

    def __init__(self, variant: str, settings: JumpSettings, storage: Storage) -> None:
        self.variant, self.settings, self.storage = variant, settings, storage
        self.all: list[History] = []
        self._gone = WeakTensorKeyDictionary()
        self._takes_turns = self._has_warned = False
        self._last: tuple[Any, History | None] = None, None

    def clear(self) -> None:
        self.all, self._last = [], (None, None)

    def restored(self, params: list[Tensor], numbers: dict[str, Any], entries: Sequence[Any]) -> History:
        settings = self.settings._replace(subspace_dim=numbers["subspace_dim"])
        history = History(params, self.variant, settings, self.storage)
        history.restore(numbers, entries)
        return history

    def for_step(self, groups: Groups) -> History | None:
        """None if there is no parameter that the wrapper can move."""
        params = _with_shapes(all_params(groups))
        key = list(map(id, params)), list(map(_DESCRIPTION, params))
        if key != self._last[0]:
            self._last = None, None  # it may hold a history whose memory the next needs
            self._last = key, self._bind(self._wanted(distinct(params)))
        return self._last[1]

    def present(self, groups: Groups) -> list[History]:
        """Those that describe parameters of these groups as they are now, without starting any."""
        there = set(map(id, all_params(groups)))
        for place, history in enumerate(self.all):
            params = history.space.params
            if history.space.has_layout_of(params) and not history.space.describes(params):
                self.all[place], self._last = self._moved(history), (None, None)
        return [
            history
            for history in self.all
            if there.issuperset(map(id, history.space.params))
            and history.space.describes(history.space.params)
        ]

    def for_saving(self, groups: Groups) -> list[History]:
        if not self._takes_turns and len(self.all) < 2:
            self.for_step(groups)  # tensors may have been swapped since the last step
        histories = self.present(groups)
        for history in histories:
            history.choose_matrices(groups)
        return histories

    def _wanted(self, params: list[Tensor]) -> list[Tensor]:
        known = (param for history in self.all for param in history.space.params)
        chosen = set(map(id, (*trainable([{"params": params}]), *known)))
        wanted = [param for param in params if id(param) in chosen]
        if any(map(has_manifold, wanted)) and not self._has_warned:
            self._has_warned = True
            warn(
                "ProjectiveGD leaves parameters that lie on a manifold to the inner optimizer, because its "
                "own moves would leave the manifold. It still acts on any others."
            )
        return [param for param in wanted if not has_manifold(param)]

    def _bind(self, params: list[Tensor]) -> History | None:
        if not params:
            return None
        for place, history in enumerate(self.all):
            if history.space.has_layout_of(params):
                if not history.space.describes(params):
                    self.all[place] = self._moved(history)
                self._takes_turns |= len(self.all) > 1
                return self.all[place]
        self._takes_turns |= params[0] in self._gone
        self._drop_for(params)
        self.all.append(History(params, self.variant, self.settings, self.storage))
        return self.all[-1]

    def _drop_for(self, params: list[Tensor]) -> None:
        ours = set(map(id, params))
        hidden = [history for history in self.all if ours.isdisjoint(map(id, history.space.params))]
        for history in hidden:
            self._gone[history.space.params[0]] = True
        self.all = hidden if self._takes_turns else []

    def _moved(self, history: History) -> History:
        """For the same parameters in another dtype or on another device."""
        return self.restored(history.space.params, history.numbers(), history.entries())


def _with_shapes(params: list[Tensor]) -> list[Tensor]:
    return [param for param in params if not is_lazy(param)]
