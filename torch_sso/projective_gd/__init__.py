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
from torch_sso._checkpoint.format import Layout, StateDict, find_header, has_usual_form, packed
from torch_sso._checkpoint.optimizer import Checkpointed
from torch_sso._checkpoint.snapshot import rebind
from torch_sso._loop.objective import Closure
from torch_sso._vector.flat import all_params
from torch_sso._vector.ranks import GroupHandle
from torch_sso.projective_gd._inner import (
    keep_within_bounds,
    layers,
    name_of,
    optimizer_named,
    suits_balancing,
    with_hooks,
)
from torch_sso.projective_gd._inner_checkpoint import copied, load_inner
from torch_sso.projective_gd._jump import JumpSettings
from torch_sso.projective_gd._run import Run
from torch_sso.report import JumpOutcome, JumpReport

__all__ = ["Projective", "ProjectiveGD"]

_OPAQUE = "torch_sso_inner"  # the key of an inner checkpoint that has a form of its own
_PICKLED = ("inner", "_variant", "_settings", "_storage", "_group", "_steps", "report")
_KEY = "torch_sso_wrapper"
_DEFAULTS = {"adaptive": (8, 25), "published": (1, 5)}  # subspace_dim and period


def _inner_attribute(name: str) -> Any:
    # Loading a checkpoint replaces these on the inner optimizer, so they are looked up every time.
    return property(
        lambda self: getattr(self.inner, name), lambda self, value: setattr(self.inner, name, value)
    )


class ProjectiveGD(Checkpointed):
    """Wraps an optimizer and periodically jumps to the minimum of a quadratic fitted along its path.

    Every five steps it also balances each weight matrix's move over its singular directions. The inner
    optimizer's state is left alone, and its `param_groups`, `state`, `defaults` and public methods are this
    optimizer's. `report` describes the last jump, or why there was none.

    Args:
        inner: the optimizer to wrap.
        subspace_dim: how many directions span the surface (q). None means 8, or 1 if published.
        period: steps averaged into one window, or the losses in one fit (K). None means 25, or 5 if
            published.
        variant: "adaptive" fits the surface to the gradients that training computes anyway.
            "published" is the paper's Algorithm 2, which fits losses and so needs a closure or `loss=`.
        max_jump: the longest jump, in units of the distance that one window covers. `math.inf` lifts
            the limit, and 0 turns the wrapper off.
        balance: whether to balance. None means yes in the adaptive variant, except around optimizers that
            search with a closure, Muon, SOAP, Shampoo and schedule-free ones.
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
        balance: bool | None = None,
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
        _checks.switch("balance", balance)
        if balance and variant == "published":
            raise ValueError('variant="published" does not balance. Leave balance at None.')
        if balance is None:
            balance = variant == "adaptive" and suits_balancing(inner)
        settings = _settings(variant, subspace_dim, period, max_jump)._replace(balance=balance)
        storage = history_dtype, None if history_device is None else torch.device(history_device)
        self._run = Run(inner, variant, settings, storage, GroupHandle(process_group))
        # This sets up the hooks. Optimizer.__init__ would also replace the inner optimizer's groups.
        Optimizer.__setstate__(self, {})
        self._run.watch_for_bypass()

    @property
    def inner(self) -> Optimizer:
        """The wrapped optimizer."""
        return self._run.inner

    @inner.setter
    def inner(self, inner: Optimizer) -> None:
        self._run.inner = inner

    @property
    def report(self) -> JumpReport:
        """What happened in the last window."""
        return self._run.report

    def __getattr__(self, name: str) -> Any:
        # Frameworks look for train(), eval() and the like with hasattr. Private names stay behind: they
        # tell GradScaler, for one, that the step unscales gradients, which the wrapper reads first.
        if name.startswith("_") or "_run" not in vars(self):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self.inner, name)

    def zero_grad(self, *args: Any, **kwargs: Any) -> None:
        self.inner.zero_grad(*args, **kwargs)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters to the inner optimizer. The wrapper's history starts afresh."""
        self._run.refuse_if_averaged("add_param_group")
        self.inner.add_param_group(param_group)

    def step(self, closure: Closure | None = None, *, loss: Tensor | float | None = None) -> Any:
        """Make the inner optimizer's step, balance and jump if it is time to, and return the inner result.

        Args:
            closure: passed on to the inner optimizer.
            loss: the loss at the current parameters. Only the published variant uses it.
        """
        run = self._run
        if not run.begin_step():
            return run.inner.step() if closure is None else run.inner.step(closure)
        try:
            if closure is None:
                run.record(loss)  # before the inner step moves the parameters, or overwrites the gradients
                result = run.inner.step()
            else:
                result = run.inner.step(self._recording(closure, loss))
        finally:
            run.end_inner_step()
        run.finish_step()
        return result

    @contextlib.contextmanager
    def averaged(self) -> Iterator[None]:
        """Put the mean of the recent iterates in place, to evaluate or save the model.

        The parameters are restored bit for bit on exit. They stay as they are while there is no whole
        window that describes them. Inside, whatever would mix the mean into the run raises RuntimeError.
        """
        run = self._run
        with contextlib.ExitStack() as undo:
            if not run.is_averaged:
                run.is_averaged = True
                undo.callback(setattr, run, "is_averaged", False)
                for layer in with_hooks(run.inner):
                    guard = layer.register_step_pre_hook(lambda *_: run.refuse_if_averaged("step"))
                    undo.callback(guard.remove)
                with torch.inference_mode(False), torch.no_grad():
                    self._swap_in_average(undo)
            yield

    def _swap_in_average(self, undo: contextlib.ExitStack) -> None:
        run = self._run
        if run.history is None:
            return
        # The parameters that were trained, even if all are frozen for the evaluation.
        history = run.history = rebind(run.history, run.history.view.params, run.build)
        mean = history.average(run.inner)
        if mean is not None:
            view, original = history.view, history.view.buffer()
            view.read(original)
            undo.callback(torch.clear_autocast_cache)
            undo.callback(torch.no_grad()(view.write), original)
            view.write(view.split(mean))
            keep_within_bounds(run.inner)
            torch.clear_autocast_cache()

    def _recording(self, closure: Closure, loss: Tensor | float | None) -> Callable[[], Any]:
        """The closure, recording its first call: the later ones are a line search's trials."""
        is_first = True

        def recording() -> Any:
            nonlocal is_first
            result = closure()
            if is_first:
                is_first = False
                self._run.record(result if loss is None else loss)
            return result

        return recording

    def _layout(self, header: dict[str, Any] | None = None) -> Layout:
        # A framework's proxy may be there when saving and not when loading, so any layer's name will do.
        names = [type(layer).__name__ for layer in layers(self.inner)]
        saved = (header or {}).get("inner")
        inner = saved if saved in names else name_of(self.inner)
        return Layout(_KEY, {"optimizer": "ProjectiveGD", "variant": self._run.variant, "inner": inner})

    def _write_checkpoint(self) -> StateDict:
        run, groups = self._run, self.param_groups
        run.refuse_if_averaged("state_dict")
        if run.history is None and self.state:
            run.bind()  # torch.distributed.checkpoint takes this for a template, which needs every entry
        checkpoint = copied(self.inner.state_dict(), all_params(groups))
        if not has_usual_form(checkpoint, groups):
            bare = packed([{"params": group["params"]} for group in groups])
            checkpoint = {"state": {}, "param_groups": bare, _OPAQUE: checkpoint}
        report = {**dataclasses.asdict(run.report), "reason": run.report.reason.value}
        empty = [key for key, entry in checkpoint["state"].items() if isinstance(entry, dict) and not entry]
        extras = {"settings": run.settings._asdict(), "steps": run.steps, "report": report, "empty": empty}
        return self._layout().write(checkpoint, groups, extras, run.history)

    def _read_checkpoint(self, checkpoint: StateDict) -> None:
        run, groups = self._run, self.param_groups
        run.refuse_if_averaged("load_state_dict")
        header = find_header(checkpoint, _KEY)
        history, settings, steps, report = None, run.settings, 0, JumpReport()
        if header is not None:
            layout = self._layout(header)
            body = layout.read_body(checkpoint, groups)
            assert body is not None
            settings, steps = JumpSettings(**body["settings"]), body["steps"]
            report = JumpReport(**{**body["report"], "reason": JumpOutcome(body["report"]["reason"])})
            history = layout.read_method(checkpoint, groups, body, partial(run.build, settings=settings))
            checkpoint = layout.strip(checkpoint)
            checkpoint["state"].update(
                {key: {} for key in body.get("empty", ()) if key not in checkpoint["state"]}
            )
        load_inner(self.inner, checkpoint.get(_OPAQUE, checkpoint), is_its_own=header is not None)
        run.history, run.settings, run.steps, run.report = history, settings, steps, report

    def __getstate__(self) -> dict[str, Any]:
        run = self._run
        run.refuse_if_averaged("Copying or pickling")
        return {**self._write_pickle(run.history), **{key: getattr(run, key.lstrip("_")) for key in _PICKLED}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        inner, variant, settings, storage, group, steps, report = (state[key] for key in _PICKLED)
        run = self._run = Run(inner, variant, settings, storage, group)
        run.steps, run.report = steps, report
        run.history = self._read_pickle({k: v for k, v in state.items() if k not in _PICKLED}, run.build)

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value}" for name, value in self._run.settings._asdict().items())
        return f"ProjectiveGD({self.inner!r}, {settings}, variant={self._run.variant!r})"


class Projective(ProjectiveGD):
    """`ProjectiveGD`, built from parameters as LightningCLI, Hydra and skorch build an optimizer.

    Args:
        params: tensors, or groups of them.
        lr: the inner optimizer's rate. None leaves it at its default.
        inner: a name in `torch.optim`, a dotted path, or a class.
        subspace_dim: as in `ProjectiveGD`, and so are `period`, `variant`, `max_jump` and `balance`.
        inner_options: keywords for the inner optimizer, where a framework passes only those that are named.
        **options: the rest of `ProjectiveGD`'s keywords. All others go to the inner optimizer.

    Example:
        >>> import torch
        >>> optimizer = Projective([torch.zeros(3, requires_grad=True)], lr=0.1, inner="SGD", momentum=0.9)
        >>> type(optimizer.inner).__name__, optimizer.defaults["momentum"]
        ('SGD', 0.9)
    """

    def __init__(
        self,
        params: Any,
        lr: float | None = None,
        inner: Any = "AdamW",
        *,
        subspace_dim: int | None = None,
        period: int | None = None,
        variant: Literal["adaptive", "published"] = "adaptive",
        max_jump: float = 1.0,
        balance: bool | None = None,
        inner_options: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        ours = {
            name: options.pop(name, None) for name in ("history_dtype", "history_device", "process_group")
        }
        built = optimizer_named(inner)(
            params, **({} if lr is None else {"lr": lr}), **(inner_options or {}), **options
        )
        super().__init__(built, subspace_dim, period, variant, max_jump=max_jump, balance=balance, **ours)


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
