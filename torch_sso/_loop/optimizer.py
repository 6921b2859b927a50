"""The `torch.optim.Optimizer` face of the descent loop."""

import copy
import math
from collections.abc import Iterable
from functools import partial
from typing import Any, ClassVar, TypedDict

import torch
from torch import Tensor

from torch_sso import _checks
from torch_sso._checkpoint.format import Layout, StateDict, refuse
from torch_sso._checkpoint.optimizer import Checkpointed
from torch_sso._checkpoint.snapshot import rebind
from torch_sso._loop.descent import Descent
from torch_sso._loop.objective import Closure
from torch_sso._loop.rule import Rule
from torch_sso._vector.flat import FlatView, learning_rate, trainable
from torch_sso._vector.ranks import GroupHandle
from torch_sso.line_search import Armijo, Brent, FixedStep, Goldstein, LineSearch, StrongWolfe
from torch_sso.report import StepReport

Params = Iterable[Tensor] | Iterable[dict[str, Any]] | Iterable[tuple[str, Tensor]]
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


class DescentOptimizer(Checkpointed):
    """Base of the closure-based optimizers. A subclass supplies its arguments and a `Rule`."""

    _name: ClassVar[str]  # in errors and checkpoints, so that a user's subclass shares them
    _identity: ClassVar[tuple[str, ...]] = ()  # options on which a checkpoint must agree
    _format_1_options: ClassVar[dict[str, Any]] = {}  # newer options, at the values that format 1 implies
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
    )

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
    ) -> None:
        # A callable stays out of the groups, which must load with weights_only=True.
        self._custom = line_search_fn if callable(line_search_fn) else None
        if self._custom is None:
            _checks.choice("line_search_fn", line_search_fn, ("strong_wolfe", *_SEARCHES))
        _checks.number("lr", lr)
        defaults = {
            "lr": lr if isinstance(lr, Tensor) else float(lr),
            "max_iter": None if max_iter is None else _checks.count("max_iter", max_iter),
            "max_eval": None if max_eval is None else _checks.count("max_eval", max_eval),
            "tolerance_grad": _tolerance("tolerance_grad", tolerance_grad),
            "tolerance_change": _tolerance("tolerance_change", tolerance_change),
            "line_search_fn": line_search_fn if self._custom is None else "custom",
            **options,
        }
        self.report: StepReport | None = None
        self._totals = {"n_iter": 0, "func_evals": 0}
        self._group = GroupHandle(process_group)
        self._descent: Descent | None = None
        super().__init__(params, defaults)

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
            shared = self.param_groups[0] if self.param_groups else self.defaults
            for name in sorted(param_group.keys() & self.defaults.keys() - {"lr"}):
                if param_group[name] != shared.get(name):
                    raise ValueError(
                        f"{name} cannot be set for one group: all groups share one search, and only lr "
                        f"may differ. Pass {name} to {self._name} itself."
                    )
            if param_group.get("weight_decay") or param_group.get("maximize"):
                raise ValueError(
                    f"{self._name} has no weight_decay or maximize option. Put the penalty or the sign "
                    "into the loss, where the line search can see it."
                )
        super().add_param_group(param_group)

    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Any:
        """Improve the parameters and return the closure's first loss. `report` tells the rest.

        Args:
            closure: computes the loss, calls `backward()` and returns the loss.
        """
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
        if closure is None:
            # torch.distributed.checkpoint calls step with no closure and lr = 0, to create the state.
            self._publish_totals()
            return None
        if not descent.view.ranks.has_mesh:
            self._group.warn_if_missing(self._name)
        search = self._custom if self._custom is not None else self._named_search(options)
        try:
            return descent.step(closure, self.param_groups, search)
        finally:
            self._record(descent)

    def _build(self, params: list[Tensor], options: dict[str, Any] | None = None) -> Descent:
        view = FlatView(params, self._group)
        if view.ranks.has_mesh and not self._supports_shards:
            raise ValueError(f"{self._name} does not support sharded parameters. LQNSSO and ProjectiveGD do.")
        return Descent(view, self._make_rule(view, options or self.param_groups[0]))

    def _record(self, descent: Descent) -> None:
        self._totals["n_iter"] += descent.iterations
        self._totals["func_evals"] += descent.calls
        self._publish_totals()
        if descent.reason is not None:
            entry = descent.entry
            self.report = StepReport(
                reason=descent.reason,
                loss=math.nan if entry.loss is None else entry.loss,
                gradient_norm=entry.gradient_norm,
                iterations=descent.iterations,
                evaluations=descent.calls,
                total_iterations=self._totals["n_iter"],
                total_evaluations=self._totals["func_evals"],
                objective_changed=entry.changed,
            )

    def _publish_totals(self) -> None:
        # Scripts written for torch.optim.LBFGS read these two counts from the first parameter's state.
        self.state[self.param_groups[0]["params"][0]] = dict(self._totals)

    def _layout(self) -> Layout:
        options = self.param_groups[0]
        return Layout(_KEY, {"optimizer": self._name, **{name: options[name] for name in self._identity}})

    def _write_checkpoint(self) -> StateDict:
        groups, start = [], 0
        for group in self.param_groups:
            groups.append({**group, "params": list(range(start, start + len(group["params"])))})
            start += len(group["params"])
        descent = self._descent
        plain = {"state": {0: dict(self._totals)} if descent else {}, "param_groups": groups}
        return self._layout().write(plain, self.param_groups, {"totals": dict(self._totals)}, descent)

    def _read_checkpoint(self, checkpoint: StateDict) -> None:
        layout = self._layout()
        body = layout.read_body(checkpoint, self.param_groups)
        if body is None:
            refuse(f"it was not written by {self._name}. Load the model's weights and start a new optimizer")
        saved = [{**self._format_1_options, **group} for group in layout.strip(checkpoint)["param_groups"]]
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
            self._publish_totals()

    def __getstate__(self) -> dict[str, Any]:
        return self._write_pickle(self._descent)

    def __setstate__(self, state: dict[str, Any]) -> None:
        for options in (state["defaults"], *state["param_groups"]):
            options.update({**self._format_1_options, **options})
        self._descent = self._read_pickle(state, self._build)


def _tolerance(name: str, value: float | None) -> float | None:
    return None if value is None else _checks.number(name, value)
