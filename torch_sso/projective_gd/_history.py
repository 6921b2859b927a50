"""All that the wrapper keeps about one set of parameters, and the order in which a step uses it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sso._vector.flat import Groups, learning_rates
from torch_sso._vector.precision import UserPrecision
from torch_sso._vector.transfer import on_host
from torch_sso._warn import warn
from torch_sso.projective_gd._balance import Balancer, can_balance, is_matrix
from torch_sso.projective_gd._change_monitor import ChangeMonitor
from torch_sso.projective_gd._gradient_jump import GradientJumper
from torch_sso.projective_gd._inner import keep_to_limits
from torch_sso.projective_gd._jump import Jumper, JumpResult, JumpSettings
from torch_sso.projective_gd._layout import Vector
from torch_sso.projective_gd._loss_jump import LossJumper
from torch_sso.projective_gd._source import Moves, Source
from torch_sso.projective_gd._space import Space, Tensors
from torch_sso.projective_gd._storage import Storage, default_subspace_dim


class Window(NamedTuple):
    jump: JumpResult
    balanced: float
    earned: float


class History:
    """A step is `begin`, `record` of its gradients, `end_inner_step` and then `finish`.

    One that the inner optimizer skips has no `record`, and the next takes its place.
    """

    def __init__(self, params: list[Tensor], variant: str, settings: JumpSettings, storage: Storage) -> None:
        self.space = space = Space(params)
        self._settings, self.storage = settings, storage
        self.subspace_dim = settings.subspace_dim or default_subspace_dim(space)
        kind = GradientJumper if variant == "adaptive" else LossJumper
        self.jumper: Jumper = kind(space, self.subspace_dim, settings, storage)
        self.balancer: Balancer | None = None
        self.monitor = ChangeMonitor(space, self.subspace_dim + 1, settings.period)
        self._precisions = [UserPrecision(device) for device in dict.fromkeys(space.devices)]
        self._choices: list[Any] | None = None  # each group's "balance"
        self._has_begun, self._reads_moves, self._active = False, False, [False] * len(params)

    def begin(self, inner: Optimizer, source: type[Source]) -> None:
        self._active, self._reads_moves = [], source is Moves
        if not self.jumper.reads(source):
            # Gradients and moves do not mix, and no gradient may stay that the optimizer would hide.
            self.jumper = GradientJumper(self.space, self.subspace_dim, self._settings, self.storage, source)
            self.balancer, self._choices, self._has_begun = None, None, False
        self.choose_matrices(inner.param_groups)
        if not self.monitor.knows_rates:
            self.monitor.note_rates(self._rates(inner))
        if not self._has_begun:
            self.jumper.before_step()
            if self.balancer:
                self.balancer.before_step()
            self._has_begun = True
        self.monitor.before_step()
        self.jumper.before_inner_step(inner)

    def record(self, gradients: Tensors, scale: float, loss: Tensor | None) -> None:
        """The inner step may clear the gradients, so who had one is noted now."""
        self.jumper.record(gradients, scale, loss)
        self._has_begun, self._active = False, [gradient is not None for gradient in gradients]

    def end_inner_step(self) -> None:
        self.monitor.after_step()
        self.jumper.after_inner_step()
        if self._reads_moves:
            self.record([None] * len(self.space.params), 1.0, None)

    @property
    def has_recorded(self) -> bool:
        return bool(self._active)

    def finish(self, inner: Optimizer) -> Window | None:
        """Balance and jump if it is time to."""
        window = self._act(inner)
        self.jumper.end_step()
        return window

    def _act(self, inner: Optimizer) -> Window | None:
        balances = self.balancer is not None and self.balancer.count_step()
        if not (balances or self.jumper.window_is_full()):
            return None
        groups = self.space.groups_of_params(inner.param_groups)
        for precision in self._precisions:
            precision.suspend()
        try:
            if balances:
                self._balance(inner, groups)
            return self._end_window(inner, groups) if self.jumper.window_is_full() else None
        finally:
            self.restore_precision()

    def restore_precision(self) -> None:
        for precision in reversed(self._precisions):
            precision.restore()

    def windows_to_average(self, inner: Optimizer) -> int:
        return 0 if self.monitor.objection(self._rates(inner)) else self.jumper.windows_to_average()

    def choose_matrices(self, groups: Groups) -> None:
        """Follow each group's "balance". Balancing starts afresh if that changes who is balanced."""
        choices = [group.get("balance") for group in groups]
        if choices == self._choices:
            return
        for choice in choices:
            if choice is not None and not isinstance(choice, bool):
                raise ValueError(f'A group\'s "balance" must be True, False or None, got {choice!r}')
            if choice and not isinstance(self.jumper, GradientJumper):
                raise ValueError('variant="published" does not balance. Take "balance" out of the groups.')
        params, default = self.space.params, self._settings.balance
        own = [group.get("balance") for group in self.space.groups_of_params(groups)]
        wanted = [
            member
            for member, choice in enumerate(own)
            if (default if choice is None else choice)
            and is_matrix(params[member])
            and self._settings.max_jump
        ]
        members = [member for member in wanted if can_balance(params[member])]
        if members != wanted:
            warn("ProjectiveGD does not balance matrices that are sharded on both sides.")
        if members != (self.balancer.members if self.balancer else []):
            self._start_balancing(members)
        self._choices = choices

    def entries(self) -> list[dict[str, Tensor]]:
        """For each parameter, its part of every vector, on the host. Directions yet to come are zeros."""
        entries = [{"seen": seen} for seen in self.monitor.seen()]
        for name, vector in self._vectors().items():
            for member, tensor in vector.items():
                entries[member][name] = on_host(tensor)
        for place in range(len(self.jumper.directions), self.subspace_dim):
            for entry, shape, dtype in zip(entries, self.space.shapes, self.jumper.direction_dtypes):
                entry[f"direction_{place}"] = torch.zeros(shape, dtype=dtype, device="cpu")
        return entries

    def names(self) -> list[list[str]]:
        """Those of `entries`, without making them."""
        vectors, directions = self._vectors(), [f"direction_{place}" for place in range(self.subspace_dim)]
        own = (
            [name for name in vectors if member in vectors[name]] for member in range(len(self.space.params))
        )
        return [list(dict.fromkeys(["seen", *names, *directions])) for names in own]

    def numbers(self) -> dict[str, Any]:
        return {
            "subspace_dim": self.subspace_dim,
            "has_begun": self._has_begun,
            "jump": self.jumper.numbers(),
            "balance": self.balancer.numbers() if self.balancer else None,
            "watch": self.monitor.numbers(),
        }

    def restore(self, numbers: dict[str, Any], entries: Sequence[Any]) -> None:
        """Into a new history, whose `subspace_dim` is that of the numbers. An entry maps names to tensors."""
        self._has_begun = numbers["has_begun"]
        self.jumper.restore(numbers["jump"])
        if numbers["balance"]:
            self._start_balancing(numbers["balance"]["members"])
            assert self.balancer is not None
            self.balancer.restore(numbers["balance"])
        for name, vector in self._vectors().items():
            for member, tensor in vector.items():
                tensor.copy_(entries[member][name])
        if numbers["watch"]:
            self.monitor.restore(numbers["watch"], [entry["seen"] for entry in entries])

    def _vectors(self) -> dict[str, Vector]:
        return {**self.jumper.vectors(), **(self.balancer.vectors() if self.balancer else {})}

    def _start_balancing(self, members: list[int]) -> None:
        self.balancer = None  # its memory is free for the next
        if members:
            assert isinstance(self.jumper, GradientJumper)
            self.balancer = Balancer(self.space, members, self.jumper, self.storage)

    def _balance(self, inner: Optimizer, groups: Groups) -> None:
        assert self.balancer is not None and isinstance(self.jumper, GradientJumper)
        if not self.balancer.has_work():
            return self.balancer.balance(groups, None)
        may_move = self.monitor.undisturbed()
        if not self.jumper.source.shows_slopes(inner):  # so nothing could judge a correction
            may_move = torch.zeros_like(may_move)
        self.balancer.balance(groups, may_move)
        self._accept(inner)

    def _end_window(self, inner: Optimizer, groups: Groups) -> Window:
        weights = self.balancer.end_window() if self.balancer else (0.0, 0.0)
        by_group = self._rates_by_group(inner)
        rates = list(by_group.values())
        objection = self.monitor.objection(rates)
        self.monitor.end_window(rates, forget=objection is not None)
        if objection:
            self.jumper.forget()
            return Window(JumpResult(objection), *weights)
        if self._reads_moves:
            self._active = self.monitor.stepped()
        movable = [is_active and by_group[id(group)] > 0 for is_active, group in zip(self._active, groups)]
        result = self.jumper.jump(inner, movable, self._active, self.monitor.rate_change())
        if result.length:
            self._accept(inner)
        return Window(result, *weights)

    def _accept(self, inner: Optimizer) -> None:
        """Finish a move of the wrapper's own."""
        keep_to_limits(inner)
        self.monitor.accept()

    def _rates(self, inner: Optimizer) -> list[float]:
        return list(self._rates_by_group(inner).values())

    def _rates_by_group(self, inner: Optimizer) -> dict[int, float]:
        groups = {id(group): group for group in self.space.groups_of_params(inner.param_groups)}
        return dict(zip(groups, learning_rates(list(groups.values()))))
