"""What LQNSSO does in a training loop round the stochastic rule: the call, the report and the checkpoint."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_sso import _checks
from torch_sso._checkpoint.format import Entry, Lost, fsdp1_rank, positions_of
from torch_sso._vector.allocation import require_room
from torch_sso._vector.flat import FlatView, Groups, all_params, distinct, learning_rates, trainable
from torch_sso._vector.precision import UserPrecision
from torch_sso._vector.ranks import GroupHandle
from torch_sso._vector.transfer import read_numbers
from torch_sso._warn import warn
from torch_sso.lqnsso._stochastic import Stochastic, saving
from torch_sso.lqnsso._stochastic.schedule import Schedule
from torch_sso.report import StopReason, TrainingReport

_COPIES = 3


def obstacle(groups: Groups) -> str | None:
    """The option that asks for the full-batch solver, if there is one."""
    options = groups[0]
    asks = {
        "minibatch=False": options["minibatch"] is False,
        'variant="published"': options["variant"] == "published",
        f"max_iter={options['max_iter']}": options["max_iter"] not in (None, 1),
        "bounds": any(group.get("bounds") is not None for group in groups),
    }
    return next((name for name, is_set in asks.items() if is_set), None)


class Training:
    """`rule` is made at the first step, and follows the trainable parameters."""

    def __init__(self, rule: Stochastic | None = None) -> None:
        self.rule, self.calls = rule, 0
        self._outcome: tuple[StopReason, Any, int] | None = None  # the last step's, its loss and its calls
        self._report: TrainingReport | None = None

    def step(self, closure: Callable[[], Any] | None, groups: Groups, in_inference: bool) -> Any:
        result = None
        check_options(groups)
        if closure is not None:
            with torch.inference_mode() if in_inference else torch.enable_grad():
                result = closure()
            self.calls += 1
        rates = [_checks.number("lr", rate) for rate in learning_rates(groups)]
        rule, loss = self.bound(groups), result.detach() if isinstance(result, Tensor) else result
        self._report, self._outcome = None, (StopReason.ZERO_LR, loss, int(closure is not None))
        if any(rates) and any(param.grad is not None for param in rule.view.params):
            precision = UserPrecision(rule.view.device)
            try:
                precision.suspend()
                rule.step(groups, rates)
            finally:
                precision.restore()
            self._outcome = StopReason.MAX_ITER, *self._outcome[1:]
        elif any(rates) and not rule.steps and closure is None:
            warn("LQNSSO.step() has found no gradients. Call loss.backward() before it, or pass a closure.")
        return result

    def bound(self, groups: Groups) -> Stochastic:
        """It keeps a parameter that has been frozen, and starts afresh when one joins."""
        old = self.rule
        chosen = set(map(id, [*trainable(groups), *(old.view.params if old else ())]))
        params = [param for param in distinct(all_params(groups)) if id(param) in chosen]
        if old and old.view.describes(params):
            return old
        if fsdp1_rank(groups):
            raise ValueError(
                "LQNSSO cannot see the matrices in FSDP1's flat shards. Use FSDP2's fully_shard."
            )
        view = FlatView(params, GroupHandle())  # under DDP the ranks have one gradient, and need not talk
        require_room(_COPIES, view)
        if old and old.view.has_layout_of(params):
            rule = saving.restored(view, saving.numbers(old), saving.entries(old))
        else:
            rule = Stochastic(view, old.schedule if old else Schedule())
        self.rule = rule
        return rule

    @property
    def report(self) -> TrainingReport | None:
        """It is made on request, because that waits for the device."""
        if self._report is None and self._outcome and (rule := self.rule):
            reason, loss, calls = self._outcome
            square, rate, skipped = read_numbers([rule.gradient_square, rule.rate.value, rule.skipped])
            if reason is StopReason.MAX_ITER and not math.isfinite(square):
                reason = StopReason.NON_FINITE
            is_number = isinstance(loss, int | float) or (isinstance(loss, Tensor) and loss.numel() == 1)
            self._report = TrainingReport(
                reason=reason,
                loss=float(loss) if is_number else math.nan,
                gradient_norm=math.sqrt(square),
                iterations=int(reason is StopReason.MAX_ITER),
                evaluations=calls,
                total_iterations=rule.steps - int(skipped) * (rule.view.device.type != "cpu"),
                total_evaluations=self.calls,
                objective_changed=True,
                rate=rate * rule.factor,
                skipped=int(skipped),
            )
        return self._report

    def counts(self) -> dict[str, int]:
        """As torch's LBFGS keeps them."""
        return {"n_iter": self.rule.steps if self.rule else 0, "func_evals": self.calls}

    def saved(self, groups: Groups) -> tuple[dict[str, Any], dict[int, Entry]]:
        """What goes into a checkpoint's body, and the entries by position."""
        rule = self.bound(groups)
        members = positions_of(rule.view.params, groups)
        numbers = {**saving.numbers(rule), "calls": self.calls, "members": members}
        return numbers, dict(zip(members, saving.entries(rule)))

    @classmethod
    def restored(cls, groups: Groups, numbers: dict[str, Any], entries: Callable[[], Any]) -> "Training":
        """If the `entries` do not fit, it starts afresh with a warning, where the schedule has got to."""
        view = FlatView([all_params(groups)[position] for position in numbers["members"]], GroupHandle())
        try:
            training = cls(saving.restored(view, numbers, entries()))
        except Lost as lost:
            lost.warn("LQNSSO")
            training = cls(Stochastic(view, Schedule(**numbers["schedule"])))
        training.calls = numbers["calls"]
        return training


def check_options(groups: Groups) -> None:
    for group in groups:
        _checks.number("weight_decay", group.get("weight_decay") or 0)
    betas = groups[0]["betas"]
    if not (isinstance(betas, tuple | list) and len(betas) == 2 and all(0 <= beta < 1 for beta in betas)):
        raise ValueError(f"betas must be two numbers from 0 to below 1, got {betas!r}")
