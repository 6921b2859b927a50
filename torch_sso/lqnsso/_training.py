"""What LQNSSO does in a training loop round the stochastic rule: the call, the report and the checkpoint."""

import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple, SupportsFloat

import torch
from torch import Tensor

from torch_sso import _checks
from torch_sso._checkpoint.format import Entry, Lost, fsdp1_rank, positions_of, refuse
from torch_sso._closure.gradient_slots import Leftovers
from torch_sso._vector.allocation import require_room
from torch_sso._vector.box import bounded_members
from torch_sso._vector.flat import FlatView, Groups, all_params, distinct, learning_rates, trainable
from torch_sso._vector.precision import UserPrecision
from torch_sso._vector.ranks import GroupHandle
from torch_sso._vector.transfer import read_numbers
from torch_sso._warn import warn
from torch_sso.lqnsso._recheck import Recheck
from torch_sso.lqnsso._stochastic import Stochastic, saving
from torch_sso.lqnsso._stochastic.schedule import Schedule
from torch_sso.report import StopReason, TrainingReport

_COPIES = 3


class _Outcome(NamedTuple):
    reason: StopReason
    loss: Any
    calls: int
    has_moved: bool = False


class Training:
    """`rule` is made at the first step, and follows the trainable parameters.

    It has a `recheck` if it was not asked for, but has taken over from the solver.
    """

    def __init__(self, schedule: Schedule, recheck: Recheck | None = None) -> None:
        self.rule: Stochastic | None = None
        self._schedule, self.recheck, self._leftovers = schedule, recheck, Leftovers()
        self.loss: SupportsFloat = math.inf  # what the last step's closure returned
        self._outcome: _Outcome | None = None
        self._report: TrainingReport | None = None

    def step(self, closure: Callable[[], Any] | None, groups: Groups, in_inference: bool) -> Any:
        if closure is None:
            self.move(groups, None, 0)
            return None
        self.clamp(groups)
        mode = torch.inference_mode if in_inference else torch.enable_grad
        with self._leftovers.cleared(all_params(groups)), mode():
            result = closure()
        if self.recheck and self._leftovers.are_all_the_closures:
            self.recheck.look(self.bound(groups).view)
        elif self.recheck:
            self.recheck.sizes = []
        self.move(groups, result, 1)
        return result

    def move(self, groups: Groups, loss: Any, calls: int) -> None:
        """By the gradients that are there."""
        check_options(groups)
        rates, rule = [_checks.number("lr", rate) for rate in learning_rates(groups)], self.bound(groups)
        loss, steps = loss.detach() if isinstance(loss, Tensor) else loss, rule.steps
        self._report, self._outcome = None, _Outcome(StopReason.ZERO_LR, loss, calls)
        self.loss = loss if _is_number(loss) else math.inf
        if any(rates) and any(param.grad is not None for param in rule.view.params):
            precision = UserPrecision(rule.view.device)
            try:
                precision.suspend()
                rule.step(groups, rates, holds_still=bool(self.recheck and self.recheck.sizes))
            finally:
                precision.restore()
            self._outcome = _Outcome(StopReason.MAX_ITER, loss, calls, rule.steps > steps)
        elif any(rates) and not steps and not calls:
            warn("LQNSSO.step() has found no gradients. Call loss.backward() before it, or pass a closure.")

    def claim_gradients(self, groups: Groups) -> None:
        """Those that are there have been used, so no closure may add to them."""
        self._leftovers.claim(all_params(groups))

    @property
    def has_moved(self) -> bool:
        return bool(self._outcome and self._outcome.has_moved)

    def clamp(self, groups: Groups) -> None:
        if any(group.get("bounds") is not None for group in groups):
            self.bound(groups).clamp(groups)

    def bound(self, groups: Groups) -> Stochastic:
        """It keeps a parameter that has been frozen, and starts afresh when one joins."""
        old = self.rule
        chosen = set(map(id, [*trainable(groups), *(old.view.params if old else ())]))
        params = [param for param in distinct(all_params(groups)) if id(param) in chosen]
        bounded = bounded_members(params, groups)
        old = old if old and old.bounded == bounded else None
        if old and old.view.describes(params):
            return old
        if fsdp1_rank(groups):
            raise ValueError(
                "LQNSSO cannot see the matrices in FSDP1's flat shards. Use FSDP2's fully_shard."
            )
        view = FlatView(params, GroupHandle())  # under DDP the ranks have one gradient, and need not talk
        require_room(_COPIES, view, "Train fewer parameters, or shard them.")
        rule = Stochastic(view, self._schedule, bounded)
        if old and old.view.has_layout_of(params):
            saving.restore(rule, saving.numbers(old), saving.entries(old))
        self.rule = rule
        return rule

    def report(self, totals: dict[str, int]) -> TrainingReport | None:
        """It is made on request, because that waits for the device."""
        if self._report is None and self._outcome and (rule := self.rule):
            reason, loss, calls, has_moved = self._outcome
            square, rate, skipped = read_numbers([rule.gradient_square, rule.rate.value, rule.skipped])
            if reason is StopReason.MAX_ITER and not math.isfinite(square):
                reason = StopReason.NON_FINITE
            self._report = TrainingReport(
                reason=reason,
                loss=float(loss) if _is_number(loss) else math.nan,
                gradient_norm=math.sqrt(square),
                iterations=int(has_moved and reason is StopReason.MAX_ITER),
                evaluations=calls,
                total_iterations=totals["n_iter"] - int(skipped) * (rule.view.device.type != "cpu"),
                total_evaluations=totals["func_evals"],
                objective_changed=not (self.recheck and self.recheck.is_repeated),
                rate=rate * rule.factor,
                skipped=int(skipped),
            )
        return self._report

    def saved(self, groups: Groups) -> tuple[dict[str, Any], dict[int, Entry]]:
        """What goes into a checkpoint's body, and the entries by position."""
        rule = self.bound(groups)
        members = positions_of(rule.view.params, groups)
        own = {"members": members, "bounded": rule.bounded, "schedule": asdict(self._schedule)}
        numbers = {**saving.numbers(rule), **own, "recheck": self.recheck and asdict(self.recheck)}
        return {**numbers, "loss": float(self.loss)}, dict(zip(members, saving.entries(rule)))

    @classmethod
    def restored(cls, groups: Groups, numbers: dict[str, Any], entries: Callable[[], Any]) -> "Training":
        """If the `entries` do not fit, it starts afresh with a warning, where the schedule has got to."""
        recheck = None if numbers["recheck"] is None else Recheck(**numbers["recheck"])
        training = cls(Schedule(**numbers["schedule"]), recheck)
        training.loss = numbers["loss"]
        if not numbers["members"]:
            return training
        view = FlatView([all_params(groups)[position] for position in numbers["members"]], GroupHandle())
        try:
            saving.restore(
                rule := Stochastic(view, training._schedule, numbers["bounded"]), numbers, entries()
            )
            training.rule = rule
        except Lost as lost:
            lost.warn("LQNSSO")
        except RuntimeError as error:
            refuse(f"it is incomplete or damaged ({error!r})")
        return training


def _is_number(loss: Any) -> bool:
    return isinstance(loss, int | float) or (isinstance(loss, Tensor) and loss.numel() == 1)


def check_options(groups: Groups) -> None:
    for group in groups:
        _checks.number("weight_decay", group.get("weight_decay") or 0)
    betas = groups[0]["betas"]
    if not (isinstance(betas, tuple | list) and len(betas) == 2 and all(0 <= beta < 1 for beta in betas)):
        raise ValueError(f"betas must be two numbers from 0 to below 1, got {betas!r}")
