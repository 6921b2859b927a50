"""All that the wrapper keeps about one set of parameters, and the order in which a step uses it."""

from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torch_sso._vector.flat import FlatView, learning_rate
from torch_sso._vector.precision import UserPrecision
from torch_sso.projective_gd._balance import Balancer, can_balance
from torch_sso.projective_gd._inner import keep_within_bounds, may_move
from torch_sso.projective_gd._jump import Jumper, JumpResult
from torch_sso.projective_gd._watch import Watch


class History:
    """A step is `begin`, `record` before the parameters move, `end_inner_step` and then `finish`."""

    exceeds_capacity = True  # by balancing's two vectors and the watch's one

    def __init__(self, view: FlatView, jumper: Jumper) -> None:
        self.view, self.jumper, self.device = view, jumper, jumper.device
        settings = jumper.settings
        self.capacity = settings.subspace_dim + 4
        balances = settings.balance and settings.max_jump > 0 and any(map(can_balance, view.params))
        self.balancer = Balancer(view) if balances else None
        self.watch = Watch(view, settings.subspace_dim + 1, settings.period)
        self._precision = UserPrecision(view.device)
        self._active = [False] * len(view.params)

    def begin(self, inner: Optimizer) -> None:
        self._active = [False] * len(self.view.params)
        if not self.watch.knows_rates:
            self.watch.note_rates(_rates(inner))
        self.watch.before_step()
        if self.balancer:
            self.balancer.add_parameters(-1)

    def record(self, loss: Tensor | None) -> None:
        """The inner step may clear the gradients, so who had one is noted now."""
        self._active = [param.grad is not None for param in self.view.params]
        self.jumper.record(loss)

    def end_inner_step(self) -> None:
        if self.balancer:
            self.balancer.add_parameters(1)
        self.watch.after_step()

    def finish(self, inner: Optimizer) -> tuple[JumpResult, float] | None:
        """Balance and jump if it is time to. Return an ended window's result and mean balancing weight."""
        if not any(self._active):
            return None
        balances = self.balancer is not None and self.balancer.count_step()
        if not (balances or self.jumper.window_is_full()):
            return None
        groups, result = self.view.groups_of_params(inner.param_groups), None
        self._precision.suspend()
        try:
            if self.balancer and balances:
                self.balancer.balance([on and may_move(group) for on, group in zip(self._active, groups)])
                self._accept(inner)
            if self.jumper.window_is_full():
                movable = [on and learning_rate(group) > 0 for on, group in zip(self._active, groups)]
                result = (
                    self._end_window(inner, movable),
                    self.balancer.take_mean_weight() if self.balancer else 0.0,
                )
        finally:
            self._precision.restore()
        return result

    def average(self, inner: Optimizer) -> Tensor | None:
        return None if self.watch.objection(_rates(inner)) else self.jumper.average()

    def state(self) -> dict[str, Any]:
        balance = self.balancer.state() if self.balancer else None
        return {**self.jumper.state(), "balance": balance, "watch": self.watch.state()}

    def load(self, state: dict[str, Any]) -> None:
        self.jumper.load(state)
        if self.balancer and state.get("balance"):
            self.balancer.load(state["balance"])
        if "watch" in state:  # format 1 has none
            self.watch.load(state["watch"])

    def _end_window(self, inner: Optimizer, movable: list[bool]) -> JumpResult:
        rates = _rates(inner)
        objection = self.watch.objection(rates)
        self.watch.end_window(rates, forget=objection is not None)
        if objection:
            self.jumper.forget()
            return JumpResult(objection)
        result = self.jumper.jump(inner, movable, self._active)
        self._accept(inner)
        return result

    def _accept(self, inner: Optimizer) -> None:
        """Finish a move of the wrapper's own."""
        keep_within_bounds(inner)
        self.watch.accept()


def _rates(inner: Optimizer) -> list[float]:
    return [learning_rate(group) for group in inner.param_groups]
