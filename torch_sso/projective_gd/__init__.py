"""ProjectiveGD: periodic subspace jumps around any optimizer."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sso import _checks
from torch_sso._checkpoint.format import Layout, StateDict
from torch_sso._checkpoint.optimizer import Checkpointed
from torch_sso._checkpoint.snapshot import rebind
from torch_sso._loop.objective import Closure, scalar_loss
from torch_sso._vector.flat import FlatView, learning_rate, trainable
from torch_sso._vector.ranks import GroupHandle
from torch_sso.projective_gd._gradient_jump import GradientJumper
from torch_sso.projective_gd._inner_checkpoint import load_inner
from torch_sso.projective_gd._jump import Jumper, JumpSettings
from torch_sso.projective_gd._loss_jump import LossJumper
from torch_sso.projective_gd._weight_decay import complete_loss
from torch_sso.report import JumpOutcome, JumpReport

_KEY = "torch_sso_wrapper"
_DEFAULTS = {"adaptive": (8, 25), "published": (1, 5)}  # subspace_dim and period


def _inner_attribute(name: str) -> Any:
    # Loading a checkpoint replaces these on the inner optimizer, so they are looked up every time.
    return property(
        lambda self: getattr(self.inner, name), lambda self, value: setattr(self.inner, name, value)
    )


class ProjectiveGD(Checkpointed):
    """Wraps an optimizer and periodically jumps to the minimum of a quadratic fitted along its path.

    The inner optimizer's updates and state are left alone, and its `param_groups`, `state` and
    `defaults` are this optimizer's. `report` describes the last jump, or why there was none.

    Args:
        inner: the optimizer to wrap.
        subspace_dim: how many directions span the surface (q). None means 8, or 1 if published.
        period: steps averaged into one window, or the losses in one fit (K). None means 25, or 5 if
            published.
        variant: "adaptive" fits the surface to the gradients that training computes anyway.
            "published" is the paper's Algorithm 2, which fits losses and so needs a closure or `loss=`.
        max_jump: the longest jump, in units of the distance that one window covers. `math.inf` lifts
            the limit.
        history_dtype: a narrower dtype for the directions, to save memory.
        history_device: another device for what is read only once a window.
        process_group: under DDP, the ranks over which the published variant averages its losses.

    Example:
        >>> import torch
        >>> x = torch.ones(3, requires_grad=True)
        >>> optimizer = ProjectiveGD(torch.optim.SGD([x], lr=1e-3))
        >>> for _ in range(100):
        ...     optimizer.zero_grad()
        ...     x.square().sum().backward()
        ...     optimizer.step()
        >>> optimizer.report.total_jumps
        2

    Reference:
        Senov and Granichin, "Projective Approximation Based Gradient Descent Modification" (2017).
    """

    _pickled = ("inner", "report", "_variant", "_settings", "_storage", "_group", "_steps")
    param_groups = _inner_attribute("param_groups")
    state = _inner_attribute("state")
    defaults = _inner_attribute("defaults")

    def __init__(
        self,
        inner: Optimizer,
        subspace_dim: int | None = None,
        period: int | None = None,
        variant: Literal["adaptive", "published"] = "adaptive",
        *,
        max_jump: float = 1.0,
        history_dtype: torch.dtype | None = None,
        history_device: torch.device | str | None = None,
        process_group: Any = None,
    ) -> None:
        if not isinstance(inner, Optimizer) or isinstance(inner, ProjectiveGD):
            raise TypeError(
                "inner must be an optimizer that is not yet wrapped, as in "
                f"ProjectiveGD(torch.optim.Adam(model.parameters())); got {type(inner).__name__}."
            )
        _checks.choice("variant", variant, _DEFAULTS)
        if history_dtype is not None and not getattr(history_dtype, "is_floating_point", False):
            raise ValueError(f"history_dtype must be a floating-point torch dtype, got {history_dtype!r}")
        self.inner, self._variant = inner, variant
        self._settings = _settings(variant, subspace_dim, period, max_jump)
        self._storage = history_dtype, None if history_device is None else torch.device(history_device)
        self._group = GroupHandle(process_group)
        self._steps = 0
        self.report = JumpReport()
        self._jumper: Jumper | None = None
        self._is_averaged = False
        # This sets up the hooks. Optimizer.__init__ would also replace the inner optimizer's groups.
        Optimizer.__setstate__(self, {})

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.inner.zero_grad(set_to_none)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters to the inner optimizer. The wrapper's history starts afresh."""
        self._refuse_if_averaged("add_param_group")
        self.inner.add_param_group(param_group)

    def step(self, closure: Closure | None = None, *, loss: Tensor | float | None = None) -> Any:
        """Make the inner optimizer's step, jump if a window ends, and return what the inner step returned.

        Args:
            closure: passed on to the inner optimizer.
            loss: the loss at the current parameters. Only the published variant uses it.
        """
        self._refuse_if_averaged("step")
        with torch.no_grad():
            jumper = self._jumper = rebind(self._jumper, trainable(self.param_groups), self._build)
        # A step with lr = 0 is no part of the path. torch.distributed.checkpoint makes one to create state.
        if not any(map(learning_rate, self.param_groups)):
            return self.inner.step() if closure is None else self.inner.step(closure)
        if closure is None:
            # Before the inner step, which moves the parameters and may overwrite the gradients.
            self._record(jumper, loss)
            result = self.inner.step()
        else:
            result = self.inner.step(self._recording(closure, jumper, loss))
        self._steps += 1
        if jumper.window_is_full():
            with torch.no_grad():
                outcome = jumper.jump(self.inner)
            jumps = self.report.total_jumps + (outcome.reason is JumpOutcome.JUMPED)
            self.report = JumpReport(step=self._steps, total_jumps=jumps, **outcome._asdict())
        return result

    @contextlib.contextmanager
    def averaged(self) -> Iterator[None]:
        """Put the mean of the recent iterates in place, to evaluate or save the model.

        The parameters are restored bit for bit on exit. They stay as they are until the first window
        has ended. Inside, whatever would mix the mean into the run raises RuntimeError.
        """
        with contextlib.ExitStack() as undo:
            if not self._is_averaged:
                self._is_averaged = True
                undo.callback(setattr, self, "_is_averaged", False)
                guard = self.inner.register_step_pre_hook(lambda *_: self._refuse_if_averaged("step"))
                undo.callback(guard.remove)
                self._swap_in_average(undo)
            yield

    @torch.no_grad()
    def _swap_in_average(self, undo: contextlib.ExitStack) -> None:
        if self._jumper is None:
            return
        # The parameters that were trained, even if some are frozen for the evaluation.
        jumper = self._jumper = rebind(self._jumper, self._jumper.view.params, self._build)
        mean = jumper.average()
        if mean is not None:
            view, original = jumper.view, jumper.view.buffer()
            view.read(original)
            undo.callback(torch.clear_autocast_cache)
            undo.callback(torch.no_grad()(view.write), original)
            view.write(view.split(mean))
            torch.clear_autocast_cache()

    def _refuse_if_averaged(self, action: str) -> None:
        if self._is_averaged:
            raise RuntimeError(
                f"{action} cannot run inside averaged(), where the parameters are not those of the run. "
                "Call it after the block. To keep the averaged weights, save the model alone."
            )

    def _recording(self, closure: Closure, jumper: Jumper, loss: Tensor | float | None) -> Callable[[], Any]:
        """The closure, recording its first call: the later ones are a line search's trials."""
        is_first = True

        def recording() -> Any:
            nonlocal is_first
            result = closure()
            if is_first:
                is_first = False
                self._record(jumper, result if loss is None else loss)
            return result

        return recording

    @torch.no_grad()
    def _record(self, jumper: Jumper, loss: Any) -> None:
        if all(param.grad is None for param in jumper.view.params):
            return  # a skipped batch
        if self._variant == "adaptive":
            jumper.record(None)
            return
        if loss is None:
            raise TypeError(
                'variant="published" fits loss values: call step(loss=loss), or pass a closure that '
                "returns the loss. The default variant needs neither."
            )
        if not jumper.view.ranks.has_mesh:
            self._group.warn_if_missing("ProjectiveGD")
        jumper.record(complete_loss(self.inner, jumper.view, scalar_loss(loss, jumper.view)))

    def _build(self, params: list[Tensor], settings: JumpSettings | None = None) -> Jumper:
        kind = GradientJumper if self._variant == "adaptive" else LossJumper
        return kind(FlatView(params, self._group), settings or self._settings, *self._storage)

    def _layout(self) -> Layout:
        identity = {"optimizer": "ProjectiveGD", "variant": self._variant, "inner": type(self.inner).__name__}
        return Layout(_KEY, identity)

    def _write_checkpoint(self) -> StateDict:
        self._refuse_if_averaged("state_dict")
        if self._jumper is None and self.state:
            # torch.distributed.checkpoint takes this for a template, which must have all the entries.
            self._jumper = self._build(trainable(self.param_groups))
        report = {**dataclasses.asdict(self.report), "reason": self.report.reason.value}
        extras = {"settings": self._settings._asdict(), "steps": self._steps, "report": report}
        return self._layout().write(self.inner.state_dict(), self.param_groups, extras, self._jumper)

    def _read_checkpoint(self, checkpoint: StateDict) -> None:
        self._refuse_if_averaged("load_state_dict")
        layout = self._layout()
        body = layout.read_body(checkpoint, self.param_groups)
        jumper, settings, steps, report = None, self._settings, 0, JumpReport()
        if body is not None:
            settings, steps = JumpSettings(**body["settings"]), body["steps"]
            report = JumpReport(**{**body["report"], "reason": JumpOutcome(body["report"]["reason"])})
            jumper = layout.read_method(
                checkpoint, self.param_groups, body, partial(self._build, settings=settings)
            )
        load_inner(self.inner, layout.strip(checkpoint))
        self._jumper, self._settings, self._steps, self.report = jumper, settings, steps, report

    def __getstate__(self) -> dict[str, Any]:
        self._refuse_if_averaged("Copying or pickling")
        return self._write_pickle(self._jumper)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._is_averaged = False
        self._jumper = self._read_pickle(state, self._build)

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value}" for name, value in self._settings._asdict().items())
        return f"ProjectiveGD({self.inner!r}, {settings}, variant={self._variant!r})"


def _settings(variant: str, subspace_dim: int | None, period: int | None, max_jump: float) -> JumpSettings:
    default_size, default_period = _DEFAULTS[variant]
    size = _checks.count("subspace_dim", default_size if subspace_dim is None else subspace_dim)
    fewest = (size + 1) * (size + 2) // 2 if variant == "published" else 1
    period = _checks.count("period", max(default_period, fewest) if period is None else period)
    if period < fewest:
        raise ValueError(
            f"A quadratic in {size} dimensions has {fewest} coefficients, so period must be at least "
            f"{fewest}, got {period}. Raise period or lower subspace_dim."
        )
    return JumpSettings(size, period, _checks.number("max_jump", max_jump, below=None))
