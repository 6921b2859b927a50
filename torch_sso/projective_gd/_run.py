"""The wrapper's changing state, and its part in each step."""

from collections.abc import Callable, Iterable
from functools import partial, wraps
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sso._checkpoint.flattened import ShownNames
from torch_sso._checkpoint.format import PREFIXES, WRAPPER
from torch_sso._closure.function import scalar_loss
from torch_sso._vector.ranks import GroupHandle
from torch_sso._vector.transfer import refuse_capture
from torch_sso.projective_gd._eager import F, eager
from torch_sso.projective_gd._gradient_reader import GradientReader, reading_first_call
from torch_sso.projective_gd._histories import Histories
from torch_sso.projective_gd._history import History
from torch_sso.projective_gd._inner import is_private, loss_scaling, may_move, will_step, with_hooks
from torch_sso.projective_gd._notices import Notices
from torch_sso.projective_gd._source import Gradients, Moves
from torch_sso.projective_gd._weight_decay import complete_loss
from torch_sso.report import JumpOutcome, JumpReport

_NOT_PRIVATE = (
    'ProjectiveGD steps aside to keep differential privacy: variant="published" fits the loss, which is not '
    "private. The default variant is safe."
)


def _whole(method: F) -> F:
    """Marks the run as torn until the method ends. Its errors are raised where the state is sound."""

    @wraps(method)
    def marking(run: "Run", *arguments: Any) -> Any:
        run.mend()
        run._is_torn = True
        try:
            result = method(run, *arguments)
        except Exception:
            run._is_torn = False
            raise
        run._is_torn = False
        return result

    return eager(marking)  # type: ignore[return-value]


class Run:
    """Frameworks put proxies round an optimizer that pass on reads but not writes. So the wrapper assigns
    none of its own attributes after it is made, and all that changes is in here.
    """

    def __init__(self, inner: Optimizer, histories: Histories, group: GroupHandle) -> None:
        self.inner, self.histories, self.group = inner, histories, group
        self.steps, self.report, self.notices = 0, JumpReport(), Notices()
        self.is_averaged = False
        self._reader: GradientReader | None = None
        self._history: History | None = None  # that of the step under way
        self._reads = self._is_hooked = False  # whether its gradients are read, and whether by a hook
        self._is_torn = False  # while it is at work, so that it stays set if an interrupt ends that work
        self._shown = ShownNames()
        self._hides_from: Optimizer | None = None

    @property
    def reader(self) -> GradientReader:
        if self._reader is None or self._reader.layers[0] is not self.inner:
            self._reader = GradientReader(self.inner)
        return self._reader

    def refuse_if_averaged(self, action: str) -> None:
        if self.is_averaged:
            raise RuntimeError(
                f"{action} cannot run inside averaged(), where the parameters are not those of the run. "
                "Call it after the block. To keep the averaged weights, save the model alone."
            )

    def mend(self) -> None:
        """Drop what an interrupt may have left half written. Call it before any use of the histories."""
        self._shown.hide()
        if self._is_torn:
            self.histories.clear()
            self.reader.listen(None)
            self._history, self._is_torn = None, False

    def show_names(self, names: Iterable[tuple[Tensor, Iterable[str]]]) -> None:
        """Until the next `mend`, or until the inner optimizer is stepped or saved by itself."""
        core = next(reversed(with_hooks(self.inner)), None)
        if core and self._hides_from is not core:
            self._hides_from = core
            core.register_step_pre_hook(eager(self._shown.hide))
            core.register_state_dict_pre_hook(self._shown.hide)
        self._shown.show(self.inner, WRAPPER, names)

    def step(self, closure: Callable[[], Any] | None, loss: Any) -> Any:
        def prepare() -> Callable[[], Any]:
            if not self._begin_step() or self._is_hooked or not self._reads:
                return self.inner.step if closure is None else partial(self.inner.step, closure)
            if closure is None:
                self._read(loss)  # before the inner step overwrites the gradients
                return self.inner.step
            reading = reading_first_call(closure, lambda own: self._read(own if loss is None else loss))
            return partial(self.inner.step, reading)

        return self._around(prepare)

    def call(self, name: str, *args: Any, **kwargs: Any) -> Any:
        """Call another method of the inner optimizer. If the innermost steps in it, that is a step."""

        def prepare() -> Callable[[], Any]:
            self._await_step(name)
            return partial(getattr(self.inner, name), *args, **kwargs)

        return self._around(prepare)

    def _around(self, prepare: Callable[[], Callable[[], Any]]) -> Any:
        was_enabled = torch.is_grad_enabled()
        try:
            try:
                result = prepare()()
            finally:
                history = self._end_inner_step()
            self._finish_step(history)
        except BaseException:
            torch.set_grad_enabled(was_enabled)
            for each in self.histories.all:
                each.restore_precision()
            raise
        return result

    @eager
    def _await_step(self, name: str) -> None:
        def begin_and_read(loss: Any) -> None:
            if self._begin_step() and self._reads:
                self.reader.listen(None)
                self._read(loss)

        self.notices.note_other_call(name)
        if self.histories.variant == "adaptive" and len(self.reader.layers) > 1 and self.reader.needs_hook():
            self.reader.listen(begin_and_read)

    @_whole
    def _begin_step(self) -> bool:
        """Return whether the coming step is part of the path. `_end_inner_step` must follow."""
        self.refuse_if_averaged("step")
        refuse_capture("ProjectiveGD")
        self.notices.note_step()
        groups, is_adaptive = self.inner.param_groups, self.histories.variant == "adaptive"
        if not is_adaptive and any(map(is_private, self.reader.layers)):
            self.notices.give("privacy", _NOT_PRIVATE)
            return False
        history = self.histories.for_step(groups)
        if history is None or not will_step(self.inner):
            return False
        # torch.distributed.checkpoint makes a step with lr = 0 to create the state.
        if not any(map(may_move, groups)):
            history.choose_matrices(groups)
            self._note_idle_step(history)
            return False
        self._reads = not is_adaptive or self.reader.shows_gradients()
        history.begin(self.inner, Gradients if self._reads else Moves)
        self._history, self._is_hooked = history, is_adaptive and self._reads and self.reader.needs_hook()
        if self._is_hooked:
            self.reader.listen(self._read)
        return True

    @_whole
    def _read(self, loss: Any) -> None:
        history = self._history
        grads = [param.grad for param in history.space.params] if history else []
        if not history or all(grad is None for grad in grads):  # as for a skipped batch
            return
        if self.histories.variant != "adaptive":
            return history.record(grads, 1.0, self._objective(history, loss))
        scale, has_overflowed = loss_scaling(self.reader.core)
        if not has_overflowed:
            history.record(history.space.gradients(grads), scale, None)

    def _objective(self, history: History, loss: Any) -> Tensor:
        if loss is None:
            raise TypeError(
                'variant="published" fits loss values: call step(loss=loss), or pass a closure that '
                "returns the loss. The default variant needs neither."
            )
        space = history.space
        if not space.shards.has_mesh:
            if not self.group.has_looked:
                self.group.look_for(space.params)
            self.group.warn_if_missing("ProjectiveGD")
        loss = scalar_loss(loss, space)
        loss = loss.to(torch.promote_types(loss.dtype, space.dtype), copy=True)
        return complete_loss(self.inner, space, space.shards.mean_over_ranks(loss, self.group))

    @_whole
    def _end_inner_step(self) -> History | None:
        history, self._history = self._history, None
        self.reader.listen(None)
        if history is not None:
            history.end_inner_step()
        return history

    @_whole
    def _finish_step(self, history: History | None) -> None:
        if history is None:
            if not self.steps:  # as after the step by which torch.distributed.checkpoint creates the state
                self.show_names(
                    (param, [PREFIXES[WRAPPER] + name for name in (*names, "stamp")])
                    for each in self.histories.all
                    for param, names in zip(each.space.params, each.names())
                )
            return
        if self._is_hooked and not history.has_recorded and any(map(is_private, self.reader.layers)):
            return  # Opacus has only added up part of a batch
        self._note_idle_step(history)
        self.steps += 1
        if window := history.has_recorded and history.finish(self.inner):
            jumps = self.report.total_jumps + (window.jump.reason is JumpOutcome.JUMPED)
            fields = {"balanced": window.balanced, "earned": window.earned, **window.jump._asdict()}
            self.report = JumpReport(step=self.steps, total_jumps=jumps, **fields)
            self.notices.note_window(self.report, len(history.jumper.directions) == history.subspace_dim)

    def _note_idle_step(self, history: History) -> None:
        size, (_, period, max_jump, _), turns = (
            history.subspace_dim,
            self.histories.settings,
            len(self.histories.all),
        )
        if max_jump:
            is_recent = self.report.step >= self.steps - 2 * (size + period) * turns
            reason = self.report.reason if is_recent else JumpOutcome.WARMING_UP
            self.notices.note_idle_step(max((max(size, 8) + 8) * period, 200) * turns, reason)
