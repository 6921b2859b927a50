"""The warnings of a wrapper that is doing nothing."""

import itertools
from typing import Any

from torch.optim import Optimizer

from torch_sso._warn import warn
from torch_sso.projective_gd._eager import eager
from torch_sso.projective_gd._inner import with_hooks
from torch_sso.report import JumpOutcome, JumpReport

_BYPASSED_STEPS, _UNSEEN_CALLS = 100, 400
_WHY_NOT = {
    JumpOutcome.WARMING_UP: (
        "its history never fills. Either the steps have no gradients or a rate of 0, the trainable "
        "parameters keep changing, or the innermost optimizer is never stepped"
    ),
    JumpOutcome.OUTDATED: "something keeps changing the parameters from outside, or cutting the rate sharply",
    JumpOutcome.NON_FINITE: "every window holds an infinite or NaN value",
    JumpOutcome.NO_DESCENT: "no direction of the recent path leads downhill. The rate may be too high",
    JumpOutcome.LONG_MOMENTUM: (
        "round another library's optimizer it goes by the moves, and this one's momentum is too long for "
        "them to show the slope. So it does not balance either, and only averaged() has an effect"
    ),
    JumpOutcome.NOT_CONVEX: "the fitted surface is never convex",
    JumpOutcome.DEGENERATE: "the path is too short or too straight to fit a surface to",
}
_FAULTS = (JumpOutcome.WARMING_UP, JumpOutcome.OUTDATED, JumpOutcome.NON_FINITE)


class Notices:
    """Each is given once."""

    def __init__(self) -> None:
        self._idle_steps = self._unseen_calls = 0
        self._given: set[str] = set()
        self._alarms: list[Any] = []

    def give(self, kind: str, message: str) -> None:
        if kind not in self._given:
            self._given.add(kind)
            warn(message)

    def watch_for_bypass(self, inner: Optimizer) -> None:
        """Until the wrapper's first step, warn if the inner optimizer goes on being stepped without it."""
        steps = itertools.count(1)

        @eager
        def count(*_: Any) -> None:
            if next(steps) == _BYPASSED_STEPS:
                warn(
                    "This optimizer is wrapped in a ProjectiveGD that is never stepped, and so does nothing. "
                    "Call step() on the wrapper, and give the wrapper to your training framework."
                )

        self._alarms = [layer.register_step_post_hook(count) for layer in with_hooks(inner)[-1:]]

    def note_step(self) -> None:
        self._unseen_calls = 0
        while self._alarms:
            self._alarms.pop().remove()

    def note_other_call(self, name: str) -> None:
        """Of one of the inner optimizer's own methods, which may or may not make a step."""
        self._unseen_calls += 1
        if self._unseen_calls > _UNSEEN_CALLS:
            self.give(
                "unseen",
                f"ProjectiveGD does nothing here: it cannot follow the steps that the inner optimizer makes "
                f"in methods such as {name}(). Call step() on the wrapper, if the optimizer has one.",
            )

    def note_window(self, report: JumpReport, is_full: bool) -> None:
        # It is no fault to rest, to wait with a full history until jumps are earned, or, once it has jumped,
        # to find nothing more to gain.
        waits = report.reason is JumpOutcome.RESTING or (is_full and report.reason is JumpOutcome.WARMING_UP)
        if waits or (report.total_jumps and report.reason not in _FAULTS):
            self._idle_steps = 0

    def note_idle_step(self, patience: int, reason: JumpOutcome) -> None:
        self._idle_steps += 1
        if self._idle_steps > patience:
            cause = _WHY_NOT.get(reason, _WHY_NOT[JumpOutcome.WARMING_UP])
            self.give("idle", f"ProjectiveGD has not jumped in {self._idle_steps - 1} steps: {cause}.")
