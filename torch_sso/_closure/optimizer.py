"""The `torch.optim.Optimizer` interface of the solver."""

import copy
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, ClassVar, TypedDict

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_sso import _checks
from torch_sso._checkpoint.flattened import ShownNames
from torch_sso._checkpoint.format import (
    DESCENT,
    Entry,
    Layout,
    Lost,
    Saved,
    StateDict,
    fsdp1_rank,
    positions_of,
    refuse,
)
from torch_sso._checkpoint.migration import opened, update_pickle
from torch_sso._checkpoint.optimizer import Checkpointed
from torch_sso._checkpoint.rows import read_rows, write_rows
from torch_sso._checkpoint.snapshot import rebind
from torch_sso._closure.checkpoint import read_groups, write_groups
from torch_sso._closure.counts import Counts
from torch_sso._closure.driver import Driver
from torch_sso._closure.function import Closure, Loss
from torch_sso._closure.options import (
    SEARCHES,
    Options,
    check_group,
    checked,
    warn_of_conflict,
)
from torch_sso._closure.parameters import shorten_move
from torch_sso._closure.shared import SharedOptions
from torch_sso._solver.callbacks import is_told_to_stop
from torch_sso._solver.rule import Rule
from torch_sso._vector.box import Box, bounded_members
from torch_sso._vector.flat import FlatView, Groups, all_params, learning_rates, trainable
from torch_sso._vector.ranks import GroupHandle
from torch_sso._vector.transfer import refuse_capture
from torch_sso._warn import warn
from torch_sso.line_search import LineSearch, StrongWolfe
from torch_sso.report import StepReport, StopReason

Params = Iterable[Tensor] | Iterable[dict[str, Any]] | Iterable[tuple[str, Tensor]]
Callback = Callable[[StepReport], Any]
SearchOption = str | LineSearch | None
_SHAPE_THE_HISTORY = {"history_size", "metric", "maximize"}


class LoopOptions(TypedDict, total=False):
    """The keyword arguments that every closure-based optimizer shares with LQNSSO."""

    max_iter: int | None
    max_eval: int | None
    tolerance_grad: float | None
    tolerance_change: float | None
    process_group: Any
    minibatch: bool | None
    callback: Callback | None


class DescentOptimizer(Checkpointed):
    """Base of the closure-based optimizers. A subclass supplies its arguments and a `Rule`."""

    _name: ClassVar[str]  # in errors and checkpoints, so that a user's subclass shares them
    _identity: ClassVar[tuple[str, ...]] = ()  # options on which a checkpoint must agree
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
        minibatch: bool | None = None,
        callback: Callback | None = None,
    ) -> None:
        # A callable stays out of the groups, which must load with weights_only=True.
        self._custom = line_search_fn if callable(line_search_fn) else None
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the report, got {callback!r}")
        self._callback = callback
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
        defaults = {"line_search_fn": "custom", **given, **checked(given)}
        self.report: StepReport | Any = None  # so typed that a step's report needs no check for None
        self._totals = {"n_iter": 0, "func_evals": 0}
        self._group = GroupHandle(process_group)
        self._driver: Driver | None = None
        self._shown = ShownNames()
        # Not super(): LQNSSO is an LBFGS too, whose constructor takes other arguments.
        torch.optim.Optimizer.__init__(self, params, defaults)
        self._accept_options()
        self._check_options(self._shared.values, {})
        warn_of_conflict(self._shared.values)

    def _check_options(self, options: Options, edits: Options) -> None:
        """Raise ValueError for shared `options` that this method cannot take. It may add to the `edits`."""

    def _choose_options(self, options: Options, params: list[Tensor]) -> Options:
        """What the groups should show for those `options` that are left to this method."""
        return {}

    def _shapes_history(self, options: Options, edits: Options, params: list[Tensor]) -> bool:
        """Whether the history has to start afresh after these `edits`."""
        return bool(edits.keys() & {*_SHAPE_THE_HISTORY, *self._identity})

    def _make_rule(self, view: FlatView, options: dict[str, Any]) -> Rule:
        raise NotImplementedError

    def _make_bounded_rule(self, box: Box, view: FlatView, options: dict[str, Any]) -> Rule:
        """For a subclass that has `bounds` among its defaults."""
        raise NotImplementedError

    def _leaves_batches(self, options: Options) -> bool:
        """Whether it has another driver for minibatches."""
        return False

    def _named_search(self, options: dict[str, Any]) -> LineSearch:
        name = options["line_search_fn"]
        if name is None and self._always_descends:
            return SEARCHES["armijo"]
        return StrongWolfe(self._wolfe_curvature(options)) if name == "strong_wolfe" else SEARCHES[name]

    def _wolfe_curvature(self, options: dict[str, Any]) -> float:
        """Strong Wolfe's c2: loose where a direction comes with its length, tight where it does not."""
        return 0.9

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters, with their own `lr` if wanted. The history starts afresh."""
        if isinstance(param_group, dict):
            first = self.param_groups[0] if self.param_groups else None
            check_group(self._name, param_group, first, self.defaults, self._custom is not None)
        super().add_param_group(param_group)

    def step(self, closure: Callable[[], Loss] | None = None) -> Loss:  # type: ignore[override]
        """Improve the parameters and return the closure's first loss. `report` tells the rest.

        Args:
            closure: computes the loss, calls `backward()` and returns the loss.
        """
        return self._step(closure)

    def _step(self, closure: Closure | None) -> Any:
        if not torch.is_inference_mode_enabled():
            return self._step_in_mode(closure, False)
        # A history that is made in that mode could not be changed outside it.
        with torch.inference_mode(any(param.is_inference() for param in trainable(self.param_groups))):
            return self._step_in_mode(closure, True)

    @torch.no_grad()
    def _step_in_mode(self, closure: Closure | None, in_inference: bool) -> Any:
        if closure is not None and not callable(closure):
            raise TypeError(
                f"The closure must be a function, got {type(closure).__name__}. Pass it without calling it."
            )
        refuse_capture(self._name)
        self._shown.hide()
        self._take_edits()
        is_new, result = not self.state, self._drive(closure, in_inference)
        if is_new and closure is None and not any(learning_rates(self.param_groups)):
            self._write_checkpoint()  # which shows its names to torch.distributed.checkpoint
        return result

    def _drive(self, closure: Closure | None, in_inference: bool) -> Any:
        options = self.param_groups[0]
        rates = [_checks.number("lr", rate) for rate in learning_rates(self.param_groups)]
        if closure is None and any(rates):
            raise TypeError(
                f"{self._name}.step needs a closure that computes the loss, calls backward() and returns "
                "the loss. Where none can be passed, use LQNSSO, or ProjectiveGD around Adam or SGD."
            )
        if self._driver is None and closure and any(map(is_lazy, all_params(self.param_groups))):
            with torch.enable_grad():
                closure()  # which gives lazy modules their shapes
            self._totals["func_evals"] += 1
        driver = self._rebind(trainable(self.param_groups))
        counts = self._counts()
        if closure is None:
            return None  # torch.distributed.checkpoint steps with no closure and lr = 0, to create the state
        if not driver.view.ranks.has_mesh:
            self._group.warn_if_missing(self._name)
        search = self._custom if self._custom is not None else self._named_search(options)
        should_stop = None if self._callback is None else partial(self._call_back, driver)
        try:
            result = driver.step(closure, self.param_groups, search, counts, should_stop, in_inference)
        finally:
            if driver.reason is not None:
                self.report = self._report(driver, driver.reason)
            self._totals["n_iter"] += driver.solver.iterations
            self._totals["func_evals"] += driver.calls
            self._counts()
        if driver.entry.changes.minibatch and not self._warned_of_minibatches:
            self._warned_of_minibatches = True
            warn(
                f"{self._name} takes the changing loss for minibatches, and now makes one move in a step. "
                "Pass minibatch=True to confirm that, or minibatch=False to iterate on each loss."
            )
        return result

    def _accept_options(self) -> None:
        self._shared = SharedOptions(self._name, self.param_groups, self.defaults)
        self._show_choices()

    def _show_choices(self) -> None:
        params = self._driver.view.params if self._driver else trainable(self.param_groups)
        self._shared.show(self._choose_options(self._shared.values, params), self.param_groups, self.defaults)

    def _take_edits(self) -> None:
        """Put the user's edits of shared options into effect, or undo them and raise."""
        groups, custom = self.param_groups, self._custom
        if not self._shared.are_edited(groups):
            return
        with self._shared.taking_edits(groups, self.defaults) as edits:
            if "line_search_fn" in edits:
                custom = edits.pop("line_search_fn") if callable(edits["line_search_fn"]) else None
            edits.update(checked(edits), **({} if custom is None else {"line_search_fn": "custom"}))
            self._check_options({**self._shared.values, **edits}, edits)
            if self._driver and self._shapes_history(self._shared.values, edits, self._driver.view.params):
                self._driver = self._build(trainable(groups), self._as_given(edits))
            self._custom = custom
        self._show_choices()
        if edits.keys() & {"minibatch", "max_iter"}:
            warn_of_conflict(self._shared.values)

    def _take_edits_to_save(self) -> None:
        """A bad edit must not cost the checkpoint."""
        try:
            self._take_edits()
        except ValueError as error:
            warn(str(error))

    def _as_given(self, edits: Options) -> Groups:
        """The groups, with None for what was left to us."""
        return [{**group, **self._shared.values, **edits} for group in self.param_groups]

    def _rebind(self, params: list[Tensor]) -> Driver:
        driver = rebind(self._valid_driver(), params, lambda params: self._build(params, self._as_given({})))
        if driver is not self._driver:
            self._driver = driver
            self._show_choices()
        return driver

    def _build(self, params: list[Tensor], groups: Groups) -> Driver:
        self._group.look_for(params)
        view = FlatView(params, self._group)
        if view.ranks.has_mesh and not self._supports_shards:
            raise ValueError(f"{self._name} does not support sharded parameters. LQNSSO and ProjectiveGD do.")
        if members := self._bounded(params, groups):
            rule = self._make_bounded_rule(Box(view, members), view, groups[0])
        else:
            rule = self._make_rule(view, groups[0])
        return Driver(view, rule, self._leaves_batches(groups[0]))

    def _bounded(self, params: list[Tensor], groups: Groups) -> list[int]:
        return bounded_members(params, groups) if "bounds" in self.defaults else []

    def _valid_driver(self) -> Driver | None:
        """None if a group has gained or lost its bounds since it was built."""
        if (driver := self._driver) is None:
            return None
        members = driver.rule.box.members if driver.rule.box else []
        return driver if members == self._bounded(driver.view.params, self.param_groups) else None

    def _rein_in(self) -> None:
        """Shorten a wrapper's move to any `max_step`."""
        if (driver := self._valid_driver()) and (limit := self.param_groups[0].get("max_step")):
            shorten_move(driver.solver, limit)

    def _clamp(self) -> None:
        """Put the parameters back within any bounds or constraint, for a wrapper that has moved them."""
        if driver := self._valid_driver():
            driver.make_feasible(self.param_groups)

    def _report(self, driver: Driver, reason: StopReason) -> StepReport:
        """Of a step that is not yet in the totals."""
        iterate, sign = driver.solver.iterate, -1 if self.param_groups[0].get("maximize") else 1
        return StepReport(
            reason=reason,
            loss=math.nan if iterate.loss is None else sign * iterate.loss,
            gradient_norm=iterate.gradient_norm,
            iterations=driver.solver.iterations,
            evaluations=driver.calls,
            total_iterations=self._totals["n_iter"] + driver.solver.iterations,
            total_evaluations=self._totals["func_evals"] + driver.calls,
            objective_changed=driver.entry.changed,
            in_float64=driver.view.epsilon < torch.finfo(torch.float32).eps,
        )

    def _call_back(self, driver: Driver) -> bool:
        assert self._callback is not None
        self.report = self._report(driver, StopReason.RUNNING)
        stop, view = is_told_to_stop(self._callback, self.report), driver.view
        if view.ranks.size == 1:
            return stop
        # Ranks that stopped apart would hang, so one that asks stops them all.
        return bool(view.ranks.agree(torch.tensor(float(stop), dtype=view.dtype, device=view.device)))

    def _counts(self) -> Counts:
        """Brings the first parameter's state up to date."""
        first = self.param_groups[0]["params"][0]
        if not isinstance(counts := self.state[first], Counts):
            counts = self.state[first] = Counts({**dict.fromkeys(self._totals, 0), **counts})
        if self._driver and (loss := self._driver.solver.iterate.loss) is not None:
            counts.loss = -loss if self.param_groups[0].get("maximize") else loss
        return counts

    def _layout(self) -> Layout:
        options = self.param_groups[0]
        return Layout(DESCENT, {"optimizer": self._name, **{name: options[name] for name in self._identity}})

    def _write_checkpoint(self) -> StateDict:
        self._shown.hide()
        self._take_edits_to_save()
        driver, live, layout = self._driver_to_save(), self.param_groups, self._layout()
        groups, in_body = write_groups(live, self.defaults, list(self._shared.chosen))
        described, entries = self._other_state()
        counts = self._counts() if driver or entries else None
        state = {0: {**counts, "prev_loss": float(counts.loss)}} if counts else {}
        body = {"totals": self._totals, "counts": counts, "groups": in_body, "method": None, **described}
        if driver and not fsdp1_rank(live):  # which would take a stack for its own shard
            members, (described, stacks) = positions_of(driver.view.params, live), write_rows(driver)
            body.update(described, members=members)
            entries = dict(zip(members, stacks))
        stamp = counts["n_iter"] if counts and not driver else self._totals["func_evals"]
        checkpoint = layout.write({"state": state, "param_groups": groups}, live, body, entries, stamp)
        self._shown.show(self, DESCENT, layout.names(checkpoint, live))
        return checkpoint

    def _other_state(self) -> tuple[dict[str, Any], dict[int, Entry]]:
        """Of a subclass that steps without the solver: for the body, and the entries by position."""
        return {}, {}

    def _read_other_state(self, saved: Saved) -> Any:
        """Return what `_take_other_state` is to get, once nothing can fail any more."""

    def _take_other_state(self, state: Any) -> bool:
        """Return whether it has any."""
        return False

    def _driver_to_save(self) -> Driver | None:
        """A new one if tensors have been swapped or resized since the last step, as the next would make."""
        if (driver := self._valid_driver()) is None:
            return None
        params = driver.view.params
        are_there = set(map(id, params)) <= set(map(id, all_params(self.param_groups)))
        return self._rebind(params if are_there else trainable(self.param_groups))

    def _read_checkpoint(self, checkpoint: StateDict) -> None:
        if not (saved := opened(self._layout(), checkpoint, self.param_groups)):
            refuse(f"it was not written by {self._name}. Load the model's weights and start a new optimizer")
        groups = read_groups(saved, self.param_groups, self.defaults)
        if groups[0]["line_search_fn"] == "custom" and self._custom is None:
            refuse("it used a custom line search. Pass the same line_search_fn to this optimizer")
        try:
            driver, others = self._read_driver(saved, groups), self._read_other_state(saved)
        except (KeyError, IndexError, TypeError) as error:
            refuse(f"it is incomplete or damaged ({error!r})")
        self._shown.hide()
        for group, values in zip(self.param_groups, groups):
            group.update(copy.deepcopy({name: value for name, value in values.items() if name != "params"}))
        self._driver, self._totals, self.report = driver, dict(saved.body["totals"]), None
        self._accept_options()
        self.state.clear()
        if self._take_other_state(others) or driver:
            self._counts().update(saved.body["counts"] or self._totals)

    def _read_driver(self, saved: Saved, groups: Groups) -> Driver | None:
        try:
            if saved.body["method"] is not None:
                params, state = read_rows(saved)
                (driver := self._build(params, groups)).load(state)
                return driver
            if saved.body["fsdp1"] and saved.body["counts"]:
                raise Lost("FSDP1's checkpoints have no room for it")
        except Lost as lost:
            lost.warn(self._name)
        return None

    def __getstate__(self) -> dict[str, Any]:
        self._shown.hide()
        self._take_edits_to_save()
        return {**self._write_pickle(self._driver_to_save()), "_chosen": list(self._shared.chosen)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        update_pickle(state, self._name)
        chosen = dict.fromkeys(state.pop("_chosen"))
        for options in (state["defaults"], *state["param_groups"]):
            options.update(chosen)
        self._driver = self._read_pickle(state, lambda params: self._build(params, self.param_groups))
        self._shown = ShownNames()
        self._accept_options()
        if self._driver:
            self._counts()
