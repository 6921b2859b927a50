"""The wrapper's changing state, and its part in each step."""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sso._checkpoint.snapshot import rebind
from torch_sso._loop.objective import scalar_loss
from torch_sso._vector.flat import FlatView, all_params, trainable
from torch_sso._vector.ranks import GroupHandle
from torch_sso.projective_gd._balance import can_balance, is_matrix
from torch_sso.projective_gd._gradient_jump import GradientJumper
from torch_sso.projective_gd._history import History
from torch_sso.projective_gd._inner import may_move, will_step, with_hooks
from torch_sso.projective_gd._jump import JumpSettings
from torch_sso.projective_gd._loss_jump import LossJumper
from torch_sso.projective_gd._weight_decay import complete_loss
from torch_sso.report import JumpOutcome, JumpReport

F = TypeVar("F", bound=Callable[..., Any])
Storage = tuple[torch.dtype | None, torch.device | None]

_BYPASSED_STEPS = 100
_WHY_NOT = {
    JumpOutcome.WARMING_UP: (
        "its history never fills. Either the steps have no gradients or a rate of 0, or the trainable "
        "parameters keep changing"
    ),
    JumpOutcome.OUTDATED: "something keeps changing the parameters from outside, or cutting the rate sharply",
    JumpOutcome.NON_FINITE: "every window holds an infinite or NaN value",
    JumpOutcome.NO_DESCENT: "no direction of the recent path leads downhill. The rate may be too high",
    JumpOutcome.NOT_CONVEX: "the fitted surface is never convex",
    JumpOutcome.DEGENERATE: "the path is too short or too straight to fit a surface to",
}


def eager(method: F) -> F:
    """Keep a method out of `torch.compile`, which neither keeps its state nor sees gradients as it does."""

    @functools.wraps(method)
    def run(*arguments: Any) -> Any:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(run)(*arguments)
        if torch.is_inference_mode_enabled():
            with torch.inference_mode(False):
                return run(*arguments)
        with torch.set_grad_enabled(False):
            return method(*arguments)

    return run  # type: ignore[return-value]


class Run:
    """Frameworks put proxies round an optimizer that pass on reads but not writes. So the wrapper assigns
    none of its own attributes after it is made, and all that changes is in here.
    """

    def __init__(
        self, inner: Optimizer, variant: str, settings: JumpSettings, storage: Storage, group: GroupHandle
    ) -> None:
        self.inner, self.variant, self.settings, self.storage, self.group = (
            inner,
            variant,
            settings,
            storage,
            group,
        )
        self.history: History | None = None
        self.steps, self.report = 0, JumpReport()
        self.is_averaged = False
        self._idle_steps, self._has_warned = 0, False
        self._alarms: list[Any] = []

    def build(self, params: list[Tensor], settings: JumpSettings | None = None) -> History:
        view = FlatView(params, self.group)
        kind = GradientJumper if self.variant == "adaptive" else LossJumper
        settings = settings or self.settings
        if (
            settings.balance
            and settings.max_jump
            and any(is_matrix(p) and not can_balance(p) for p in params)
        ):
            warnings.warn(
                "ProjectiveGD balances only matrices that are whole or sharded by rows.", stacklevel=2
            )
        return History(view, kind(view, settings, *self.storage))

    def bind(self) -> History:
        """The history of every parameter that has been trainable, so that freezing in turn costs nothing."""
        groups = self.inner.param_groups
        if self.history and self.history.view.describes(all_params(groups)):
            return self.history
        wanted = {
            id(param) for param in (*trainable(groups), *(self.history.view.params if self.history else ()))
        }
        self.history = rebind(self.history, [p for p in all_params(groups) if id(p) in wanted], self.build)
        return self.history

    def watch_for_bypass(self) -> None:
        """Until the wrapper's first step, warn if the inner optimizer goes on being stepped without it."""
        steps = itertools.count(1)

        @eager
        def count(*_: Any) -> None:
            if next(steps) == _BYPASSED_STEPS:
                warnings.warn(
                    "This optimizer is wrapped in a ProjectiveGD that is never stepped, and so does nothing. "
                    "Call step() on the wrapper, and give the wrapper to your training framework.",
                    stacklevel=2,
                )

        self._alarms = [layer.register_step_post_hook(count) for layer in with_hooks(self.inner)[:1]]

    def refuse_if_averaged(self, action: str) -> None:
        if self.is_averaged:
            raise RuntimeError(
                f"{action} cannot run inside averaged(), where the parameters are not those of the run. "
                "Call it after the block. To keep the averaged weights, save the model alone."
            )

    @eager
    def begin_step(self) -> bool:
        """Return whether the coming step is part of the path. If so, `end_inner_step` must follow."""
        self.refuse_if_averaged("step")
        while self._alarms:
            self._alarms.pop().remove()
        history = self.bind()
        if not will_step(self.inner):
            return False
        self._count_idle_step()
        # torch.distributed.checkpoint makes a step with lr = 0 to create the state.
        if not any(map(may_move, self.inner.param_groups)):
            return False
        history.begin(self.inner)
        return True

    @eager
    def record(self, loss: Any) -> None:
        assert self.history is not None
        view = self.history.view
        if all(param.grad is None for param in view.params):
            return  # a skipped batch
        if self.variant == "adaptive":
            self.history.record(None)
            return
        if loss is None:
            raise TypeError(
                'variant="published" fits loss values: call step(loss=loss), or pass a closure that '
                "returns the loss. The default variant needs neither."
            )
        if not view.ranks.has_mesh:
            self.group.warn_if_missing("ProjectiveGD")
        self.history.record(complete_loss(self.inner, view, scalar_loss(loss, view)))

    @eager
    def end_inner_step(self) -> None:
        assert self.history is not None
        self.history.end_inner_step()

    @eager
    def finish_step(self) -> None:
        assert self.history is not None
        self.steps += 1
        if ended := self.history.finish(self.inner):
            result, balanced = ended
            jumps = self.report.total_jumps + (result.reason is JumpOutcome.JUMPED)
            self.report = JumpReport(
                step=self.steps, total_jumps=jumps, balanced=balanced, **result._asdict()
            )
            # Once it has jumped, finding nothing more to gain is no fault.
            if jumps and result.reason not in (
                JumpOutcome.WARMING_UP,
                JumpOutcome.OUTDATED,
                JumpOutcome.NON_FINITE,
            ):
                self._idle_steps = 0

    def _count_idle_step(self) -> None:
        self._idle_steps += 1
        size, period, max_jump, _ = self.settings
        if self._idle_steps > max((size + 8) * period, 200) and max_jump and not self._has_warned:
            self._has_warned = True
            reason = self.report.reason
            if reason not in _WHY_NOT or self.report.step < self.steps - 2 * (size + period):
                reason = JumpOutcome.WARMING_UP
            warnings.warn(
                f"ProjectiveGD has not jumped in {self._idle_steps - 1} steps: {_WHY_NOT[reason]}.",
                stacklevel=2,
            )
