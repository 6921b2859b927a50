"""ProjectiveGD: periodic subspace jumps around any optimizer."""

import contextlib
import inspect
from collections.abc import Callable
from functools import partial, update_wrapper
from typing import Any, Literal, overload

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sso import _checks
from torch_sso._checkpoint.format import StateDict
from torch_sso._checkpoint.optimizer import Checkpointed
from torch_sso._closure.function import Closure, Loss
from torch_sso._vector.ranks import GroupHandle
from torch_sso.projective_gd import _checkpoint
from torch_sso.projective_gd._average import averaged
from torch_sso.projective_gd._histories import Histories
from torch_sso.projective_gd._inner import optimizer_named, suits_balancing
from torch_sso.projective_gd._jump import JumpSettings
from torch_sso.projective_gd._run import Run
from torch_sso.projective_gd._storage import Storage
from torch_sso.report import JumpReport

__all__ = ["Projective", "ProjectiveGD"]

_DEFAULTS = {"adaptive": (None, 25), "published": (1, 5)}  # subspace_dim and period


def _inner_attribute(name: str) -> Any:
    # Loading a checkpoint replaces these on the inner optimizer, so they are looked up every time.
    return property(
        lambda self: getattr(self.inner, name), lambda self, value: setattr(self.inner, name, value)
    )


class ProjectiveGD(Checkpointed):
    """Wraps an optimizer and periodically jumps to the minimum of a quadratic fitted along its path.

    With the directions as the rows of D, and the curvature Q fitted to the mean gradients g, a jump goes
    along `-DᵀQ⁻¹Dg`.

    Every five steps it also balances each weight matrix's move over its singular directions. Both must be
    earned: jumps by a path that keeps its direction, and balancing by the gradients that follow it. The inner
    optimizer's state is left alone, and its `param_groups`, `state`, `defaults` and public methods are this
    optimizer's. `report` describes the last jump, or why there was none.

    Args:
        inner: the optimizer to wrap.
        subspace_dim: how many directions span the surface (q). None means 8, fewer from a million
            parameters on, or 1 if published.
        period: steps averaged into one window, or the losses in one fit (K). None means 25, or 5 if
            published.
        variant: "adaptive" fits the surface to the gradients that training computes anyway.
            "published" is the paper's Algorithm 2, which fits losses and so needs a closure or `loss=`.
        max_jump: the longest jump, in units of the distance that one window covers. `math.inf` lifts
            the limit, and 0 turns the wrapper off.
        balance: whether to balance. None means yes in the adaptive variant, except around optimizers that
            search with a closure, Muon, SOAP, Shampoo and schedule-free ones. A parameter group's own
            `"balance"` comes first.
        history_dtype: the dtype of the directions. None means that of the arithmetic, and half its width
            from a million parameters on.
        history_device: another device for the directions, and for what is kept of the last window.
        process_group: the ranks over which the published variant averages its losses. None finds DDP's.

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
        storage = Storage(history_dtype, None if history_device is None else torch.device(history_device))
        self._run = Run(inner, Histories(variant, settings, storage), GroupHandle(process_group))
        # This sets up the hooks. Optimizer.__init__ would also replace the inner optimizer's groups.
        Optimizer.__setstate__(self, {})
        self._run.notices.watch_for_bypass(inner)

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
        value = getattr(self.inner, name)
        if "step" in name and inspect.ismethod(value):  # such as SAM's first_step and second_step
            return update_wrapper(partial(self._run.call, name), value)
        return value

    def zero_grad(self, set_to_none: bool | None = None, *args: Any, **kwargs: Any) -> None:
        """As the inner optimizer's. None leaves `set_to_none` at that one's default."""
        zero_grad: Any = self.inner.zero_grad
        if set_to_none is None:
            zero_grad(*args, **kwargs)
        elif args or "set_to_none" not in (taken := inspect.signature(zero_grad).parameters) and taken:
            zero_grad(set_to_none, *args, **kwargs)
        else:  # a framework that finds this keyword here cannot know that the inner one lacks it
            zero_grad(**({"set_to_none": set_to_none} if taken else {}), **kwargs)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters to the inner optimizer. The wrapper's history starts afresh."""
        self._run.refuse_if_averaged("add_param_group")
        self.inner.add_param_group(param_group)

    @overload
    def step(self, closure: None = None, *, loss: Tensor | float | None = None) -> Any: ...

    @overload
    def step(self, closure: Callable[[], Loss], *, loss: Tensor | float | None = None) -> Loss: ...

    def step(self, closure: Closure | None = None, *, loss: Tensor | float | None = None) -> Any:
        """Make the inner optimizer's step, balance and jump if it is time to, and return the inner result.

        Args:
            closure: passed on to the inner optimizer.
            loss: the loss at the current parameters. Only the published variant uses it.
        """
        return self._run.step(closure, loss)

    def averaged(self, refresh: Callable[[], Any] | None = None) -> contextlib.AbstractContextManager[None]:
        """Put the mean of the recent iterates in place, to evaluate or save the model.

        It covers the windows since the path has settled. While that still moves on, the last weights are
        better, and stay. Everything is restored bit for bit on exit. Inside, whatever would mix the mean into
        the run raises RuntimeError.

        Args:
            refresh: recomputes BatchNorm's statistics, once the mean is in place. Without it, a model that
                has such statistics keeps its last weights.
        """
        if refresh is not None and not callable(refresh):
            raise TypeError(
                f"refresh must be a function that takes no arguments, got {type(refresh).__name__}"
            )
        return averaged(self._run, refresh)

    def _write_checkpoint(self) -> StateDict:
        self._run.refuse_if_averaged("state_dict")
        return _checkpoint.write(self._run)

    def _read_checkpoint(self, checkpoint: StateDict) -> None:
        self._run.refuse_if_averaged("load_state_dict")
        _checkpoint.read(self._run, checkpoint)

    def __getstate__(self) -> dict[str, Any]:
        self._run.refuse_if_averaged("Copying or pickling")
        return _checkpoint.pickled(self._run)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._run = _checkpoint.unpickled(state)
        Optimizer.__setstate__(self, {})

    def __repr__(self) -> str:
        histories = self._run.histories
        settings = histories.settings._asdict()
        if histories.all:
            settings["subspace_dim"] = histories.all[0].subspace_dim
        listed = ", ".join(f"{name}={value}" for name, value in settings.items())
        return f"ProjectiveGD({self.inner!r}, {listed}, variant={histories.variant!r})"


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
    size = default_size if subspace_dim is None else _checks.count("subspace_dim", subspace_dim)
    fewest = (size + 1) * (size + 2) // 2 if size and variant == "published" else 1
    period = _checks.count("period", max(default_period, fewest) if period is None else period)
    if period < fewest:
        raise ValueError(
            f"A quadratic in {size} dimensions has {fewest} coefficients, so period must be at least "
            f"{fewest}, got {period}. Raise period or lower subspace_dim."
        )
    return JumpSettings(size, period, _checks.number("max_jump", max_jump, below=None))
