"""The `torch.optim.Optimizer` face of the descent loop."""

import copy
import math
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, ClassVar, Literal, TypedDict

import torch
from torch import Tensor

from torch_sso import _checks
from torch_sso._checkpoint.format import Layout, StateDict, packed, refuse
from torch_sso._checkpoint.optimizer import Checkpointed
from torch_sso._checkpoint.snapshot import rebind
from torch_sso._loop.descent import Descent, Observer
from torch_sso._loop.objective import Closure
from torch_sso._loop.rule import Rule
from torch_sso._vector.flat import FlatView, learning_rate, trainable
from torch_sso._vector.ranks import GroupHandle
from torch_sso.line_search import Armijo, Brent, FixedStep, Goldstein, LineSearch, StrongWolfe
from torch_sso.report import StepReport, StopReason

Params = Iterable[Tensor] | Iterable[dict[str, Any]] | Iterable[tuple[str, Tensor]]
Minibatch = bool | Literal["on_change"] | None
Callback = Callable[[StepReport], Any]
SearchOption = str | LineSearch | None

_KEY = "torch_sso"
_SEARCHES: dict[str | None, LineSearch] = {
    "armijo": Armijo(),
    "brent": Brent(),
    "goldstein": Goldstein(),
    None: FixedStep(),
}


class LoopOptions(TypedDict, total=False):
    """The keyword arguments that every closure-based optimizer shares with LQNSSO."""

    max_iter: int | None
    max_eval: int | None
    tolerance_grad: float | None
    tolerance_change: float | None
    process_group: Any
    minibatch: Minibatch
    callback: Callback | None


class DescentOptimizer(Checkpointed):
    """Base of the closure-based optimizers. A subclass supplies its arguments and a `Rule`."""

    _name: ClassVar[str]  # in errors and checkpoints, so that a user's subclass shares them
    _identity: ClassVar[tuple[str, ...]] = ()  # options on which a checkpoint must agree
    _format_1_options: ClassVar[dict[str, Any]] = {"minibatch": "on_change"}  # newer ones, as it implies
    _supports_shards: ClassVar[bool] = True
    _always_descends: ClassVar[bool] = False  # whether line_search_fn=None still shortens a bad step
    _pickled: tuple[str, ...] = (
        "defaults",
        "state",
        "param_groups",
        "report",
        "_totals",
        "_group",
        "_custom",
        "_callback",
    )
    _callback: Callback | None = None
    _warned_of_minibatches = False

    def __init__(
        self,
        params: Params,
        lr: float | Tensor,
        line_search_fn: SearchOption,
        options: dict[str, Any],
        *,
        max_iter: int | None = None,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        process_group: Any = None,
        minibatch: Minibatch = None,
        callback: Callback | None = None,
    ) -> None:
        # A callable stays out of the groups, which must load with weights_only=True.
        self._custom = line_search_fn if callable(line_search_fn) else None
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the report, got {callback!r}")
        self._callback = callback
        if minibatch != "on_change":
            _checks.switch("minibatch", minibatch)
        _checks.number("lr", lr)
        given = {
            "lr": lr if isinstance(lr, Tensor) else float(lr),
            "max_iter": max_iter,
            "max_eval": max_eval,
            "tolerance_grad": tolerance_grad,
            "tolerance_change": tolerance_change,
            "line_search_fn": line_search_fn,
            "minibatch": minibatch,
            **options,
        }
        if self._custom is not None:
            del given["line_search_fn"]
        defaults = {"line_search_fn": "custom", **given, **_lbfgs_options(given)}
        self.report: StepReport | None = None
        self._totals = {"n_iter": 0, "func_evals": 0}
        self._group = GroupHandle(process_group)
        self._descent: Descent | None = None
        # Not super(): LQNSSO is an LBFGS too, whose constructor takes other arguments.
        torch.optim.Optimizer.__init__(self, params, defaults)

    def _make_rule(self, view: FlatView, options: dict[str, Any]) -> Rule:
        raise NotImplementedError

    def _named_search(self, options: dict[str, Any]) -> LineSearch:
        name = options["line_search_fn"]
        if name is None and self._always_descends:
            return _SEARCHES["armijo"]
        return StrongWolfe(self._wolfe_curvature(options)) if name == "strong_wolfe" else _SEARCHES[name]

    def _wolfe_curvature(self, options: dict[str, Any]) -> float:
        """Strong Wolfe's c2: loose where a direction comes with its length, tight where it does not."""
        return 0.9

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters, with their own `lr` if wanted. The history starts afresh."""
        if isinstance(param_group, dict):
            _checks.number("lr", param_group.get("lr", self.defaults["lr"]))
            if not self.param_groups:  # as in torch, the first group's options are the optimizer's
                own = {name: param_group[name] for name in param_group.keys() & self.defaults.keys()}
                if self._custom is not None:
                    own.pop("line_search_fn", None)
                param_group.update(checked := _lbfgs_options(own))
                self.defaults.update(checked)
            shared = self.param_groups[0] if self.param_groups else self.defaults
            for name in sorted(param_group.keys() & self.defaults.keys() - {"lr"}):
                if param_group[name] != shared.get(name):
                    raise ValueError(
                        f"{name} cannot be set for one group: all groups share one search, and only lr "
                        f"may differ. Pass {name} to {self._name} itself."
                    )
            for name in ("weight_decay", "maximize"):
                if param_group.get(name) and name not in self.defaults:
                    raise ValueError(
                        f"{self._name} has no {name} option. Put the penalty or the sign into the loss, "
                        "where the line search can see it."
                    )
        super().add_param_group(param_group)

    def step(self, closure: Closure | None = None) -> Any:
        """Improve the parameters and return the closure's first loss. `report` tells the rest.

        Args:
            closure: computes the loss, calls `backward()` and returns the loss.
        """
        return self._step(closure)

    @torch.no_grad()
    def _step(self, closure: Closure | None) -> Any:
        options = self.param_groups[0]
        rates = [_checks.number("lr", learning_rate(group)) for group in self.param_groups]
        if closure is None and any(rates):
            raise TypeError(
                f"{self._name}.step needs a closure that computes the loss, calls backward() and returns "
                "the loss. Where none can be passed (GradScaler, 16-mixed precision, the Transformers "
                "Trainer), use bfloat16 autocast without a scaler, or ProjectiveGD around Adam or SGD."
            )
        if closure is not None and not callable(closure):
            raise TypeError(
                f"The closure must be a function, got {type(closure).__name__}. Pass it without calling it."
            )
        descent = self._descent = rebind(self._descent, trainable(self.param_groups), self._build)
        counts = self._counts()
        if closure is None:
            return None  # torch.distributed.checkpoint steps with no closure and lr = 0, to create the state
        if not descent.view.ranks.has_mesh:
            self._group.warn_if_missing(self._name)
        search = self._custom if self._custom is not None else self._named_search(options)
        observer = Observer(counts, None if self._callback is None else partial(self._call_back, descent))
        try:
            result = descent.step(closure, self.param_groups, search, observer)
        finally:
            if descent.reason is not None:
                self.report = self._report(descent, descent.reason)
            self._totals["n_iter"] += descent.iterations
            self._totals["func_evals"] += descent.calls
        if descent.entry.changes.minibatch and not self._warned_of_minibatches:
            self._warned_of_minibatches = True
            warnings.warn(
                f"{self._name} takes the changing loss for minibatches, and now makes one cautious iteration "
                "per step. Pass minibatch=True to confirm that, or minibatch=False to iterate on each loss.",
                stacklevel=2,
            )
        return result

    def _build(self, params: list[Tensor], options: dict[str, Any] | None = None) -> Descent:
        view = FlatView(params, self._group)
        if view.ranks.has_mesh and not self._supports_shards:
            raise ValueError(f"{self._name} does not support sharded parameters. LQNSSO and ProjectiveGD do.")
        return Descent(view, self._make_rule(view, options or self.param_groups[0]))

    def _report(self, descent: Descent, reason: StopReason) -> StepReport:
        """Of a step that is not yet in the totals."""
        entry, sign = descent.entry, -1 if self.param_groups[0].get("maximize") else 1
        return StepReport(
            reason=reason,
            loss=math.nan if entry.loss is None else sign * entry.loss,
            gradient_norm=entry.gradient_norm,
            iterations=descent.iterations,
            evaluations=descent.calls,
            total_iterations=self._totals["n_iter"] + descent.iterations,
            total_evaluations=self._totals["func_evals"] + descent.calls,
            objective_changed=entry.changed,
        )

    def _call_back(self, descent: Descent) -> bool:
        assert self._callback is not None
        self.report = self._report(descent, StopReason.RUNNING)
        try:
            stop = bool(self._callback(self.report))
        except StopIteration:
            stop = True
        view = descent.view
        if view.ranks.size == 1:
            return stop
        # Ranks that stopped apart would hang, so one that asks stops them all.
        return bool(view.ranks.agree(torch.tensor(float(stop), dtype=view.dtype, device=view.device)))

    def _counts(self) -> dict[str, int]:
        """Scripts written for torch.optim.LBFGS read these two from the first parameter's state."""
        counts = self.state[self.param_groups[0]["params"][0]]
        for name in self._totals:
            counts.setdefault(name, 0)
        return counts

    def _layout(self) -> Layout:
        options = self.param_groups[0]
        return Layout(_KEY, {"optimizer": self._name, **{name: options[name] for name in self._identity}})

    def _write_checkpoint(self) -> StateDict:
        newer = {name: self.param_groups[0][name] for name in self._format_1_options}
        groups = [{k: v for k, v in group.items() if k not in newer} for group in packed(self.param_groups)]
        descent = self._descent
        plain: StateDict = {"state": {0: dict(self._counts())} if descent else {}, "param_groups": groups}
        extras = {"totals": dict(self._totals), "counts": plain["state"].get(0), "options": newer}
        return self._layout().write(plain, self.param_groups, extras, descent)

    def _read_checkpoint(self, checkpoint: StateDict) -> None:
        layout = self._layout()
        body = layout.read_body(checkpoint, self.param_groups)
        if body is None:
            refuse(f"it was not written by {self._name}. Load the model's weights and start a new optimizer")
        newer = {**self._format_1_options, **body.get("options", {})}
        saved = [{**group, **newer} for group in layout.strip(checkpoint)["param_groups"]]
        if saved[0]["line_search_fn"] == "custom" and self._custom is None:
            refuse("it used a custom line search. Pass the same line_search_fn to this optimizer")
        descent = layout.read_method(
            checkpoint, self.param_groups, body, partial(self._build, options=saved[0])
        )
        for group, values in zip(self.param_groups, saved):
            group.update(copy.deepcopy({name: value for name, value in values.items() if name != "params"}))
        self._descent, self._totals, self.report = descent, dict(body["totals"]), None
        self.state.clear()
        if descent:
            self._counts().update(body.get("counts") or self._totals)

    def __getstate__(self) -> dict[str, Any]:
        return self._write_pickle(self._descent)

    def __setstate__(self, state: dict[str, Any]) -> None:
        for options in (state["defaults"], *state["param_groups"]):
            options.update({**self._format_1_options, **options})
        self._descent = self._read_pickle(state, self._build)


def _lbfgs_options(given: dict[str, Any]) -> dict[str, Any]:
    """Those of `given` that torch's LBFGS has too, checked and as plain numbers."""
    checked: dict[str, Any] = {}
    for name, value in given.items():
        if name in ("max_iter", "max_eval"):
            checked[name] = None if value is None else _checks.count(name, value)
        elif name in ("tolerance_grad", "tolerance_change"):
            checked[name] = None if value is None else _checks.real(name, value)
        elif name == "history_size":
            checked[name] = _checks.count(name, value)
        elif name == "maximize":
            checked[name] = bool(value)
        elif name == "line_search_fn":
            _checks.choice(name, value, ("strong_wolfe", *_SEARCHES))
            checked[name] = value
    return checked
