"""LQNSSO: limited-memory quasi-Newton sequential subspace optimization."""

import inspect
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from torch_sso import _checks
from torch_sso._checkpoint.format import Entry, Saved
from torch_sso._closure.counts import Counts
from torch_sso._closure.driver import Handover
from torch_sso._closure.function import Closure, Loss
from torch_sso._closure.optimizer import Callback, DescentOptimizer, Params, SearchOption
from torch_sso._solver.callbacks import is_told_to_stop
from torch_sso._solver.rule import Rule
from torch_sso._vector.allocation import require_room
from torch_sso._vector.bound_forms import Bounds
from torch_sso._vector.bounds import fitted_sides
from torch_sso._vector.box import Box
from torch_sso._vector.flat import FlatView, all_params, entry_count, learning_rates
from torch_sso._vector.matrix_view import local_rows, looks_like_a_network
from torch_sso._vector.ranks import is_sharded
from torch_sso._warn import warn
from torch_sso.lqnsso._choice import asks_for_solver, asks_for_training, check_decay
from torch_sso.lqnsso._history_size import SHORTEST, USUAL, HistorySize
from torch_sso.lqnsso._published import PublishedRule
from torch_sso.lqnsso._recheck import Recheck
from torch_sso.lqnsso._rule import AdaptiveRule
from torch_sso.lqnsso._stochastic import BETAS
from torch_sso.lqnsso._stochastic.saving import under_the_solvers_key, unwrapped
from torch_sso.lqnsso._stochastic.schedule import Schedule
from torch_sso.lqnsso._training import Training, check_options
from torch_sso.report import StepReport

_FIT_HISTORY = 20  # a shorter one holds too few pairs for a fit
_WORKING_VECTORS = 6


class LQNSSO(DescentOptimizer, torch.optim.LBFGS):
    """Takes the place of `torch.optim.LBFGS` if it is given a closure, and of AdamW if it is not.

    Without a closure it is Adam along the axes of a block Kronecker preconditioner, at a rate that it finds.
    With one, it keeps an orthonormal basis `D` of past gradients and an inverse Hessian `H` inside
    their span, and searches along `-DᵀHDg`. A trial that is not finite is never accepted.

    Args:
        params: tensors, or groups of them. Groups may differ in `lr`, `bounds` and `weight_decay`.
        lr: the first trial step of each line search. In a training loop only its changes count, and the
            groups' ratios. 0 holds a group still.
        max_iter: iterations per step. None means up to 20, and one on minibatches.
        max_eval: a hard limit on closure calls per step. None sets no limit.
        tolerance_grad: stop when no gradient entry is larger. None stops at the dtype's precision.
            A negative one is never met.
        tolerance_change: stop when the loss or the parameters change by less. None as above.
        history_size: how many vectors to keep at most. None chooses by the model's size, from 100 to 1,000.
            It keeps at least 2, or 8 with a preconditioner and 10 with bounds.
            The published variant keeps twice as many, and does best with 2 to 5.
        line_search_fn: "strong_wolfe", "armijo", "brent", "goldstein", or a callable as described in
            `torch_sso.line_search`. None takes the step `lr`, shortened only if it fails to descend.
        maximize: raise the closure's value instead of lowering it.
        variant: "published" is Algorithm 4 of the thesis. "adaptive" refines it so that an iteration
            nearly always costs one closure call.
        bounds: a pair (low, high) outside which the closure is never called. Each side is None, a number,
            or a tensor that broadcasts to each parameter. SciPy's and BoTorch's forms work too.
        max_step: the most that any entry may move in one trial. None sets no limit.
        tolerance_relative: stop when an iteration lowers the loss by no more than this share of it, or of 1
            if the loss is smaller. It is SciPy's `ftol`.
        metric: whether to learn a factor for the rows and one for the columns of each weight matrix, and
            work in their coordinates. None means yes for networks, judged by the parameters' shapes.
        minibatch: whether a closure has another batch in each step, and so gets the rule of a training loop.
            None finds out within a few steps.
        weight_decay: as AdamW's. Any number, even 0, chooses the rule of a training loop also for a closure.
        betas: in a training loop, the memories of the gradient's mean and of its square.
        callback: called with the report so far after each iteration. It ends the step by raising
            StopIteration.
        process_group: the ranks over which to average the loss. None finds DDP's.

    Example:
        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = LQNSSO([x])
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = (x[0] - 1) ** 2 + 100 * (x[1] + 2) ** 2
        ...     loss.backward()
        ...     return loss
        >>> optimizer.step(closure).item()
        401.0
        >>> x.detach().round(decimals=3)
        tensor([ 1., -2.])

    Reference:
        Senov, "Methods of optimization and parameter estimation in multidimensional problems with
        arbitrary noise" (2020), section 2.3.2.
    """

    _name = "LQNSSO"
    _always_descends = True
    _identity = ("variant",)
    _numel_cache = None
    _training: Training | None = None  # in place of the solver

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1.0,
        max_iter: int | None = None,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        history_size: int | None = None,
        line_search_fn: SearchOption = "strong_wolfe",
        *,
        maximize: bool = False,
        variant: Literal["adaptive", "published"] = "adaptive",
        bounds: Bounds | None = None,
        max_step: float | None = None,
        tolerance_relative: float | None = None,
        metric: bool | None = None,
        minibatch: bool | None = None,
        weight_decay: float | None = None,
        betas: tuple[float, float] = BETAS,
        callback: Callback | None = None,
        process_group: Any = None,
    ) -> None:
        super().__init__(
            params,
            lr,
            line_search_fn,
            {
                "history_size": history_size,
                "maximize": maximize,
                "variant": variant,
                "metric": metric,
                "bounds": bounds,
                "max_step": max_step,
                "tolerance_relative": tolerance_relative,
                "weight_decay": weight_decay,
                "betas": betas,
            },
            max_iter=max_iter,
            max_eval=max_eval,
            tolerance_grad=tolerance_grad,
            tolerance_change=tolerance_change,
            process_group=process_group,
            minibatch=minibatch,
            callback=callback,
        )

    def step(self, closure: Callable[[], Loss] | None = None) -> Loss:  # type: ignore[override]
        """Improve the parameters and return the closure's first loss. `report` tells the rest.

        Args:
            closure: computes the loss, calls `backward()` and returns the loss. Without one, the step takes
                `.grad` for a minibatch's gradient.
        """
        return self._step(closure)

    # Libraries pass a closure if the signature requires one. The default is there for a clear error.
    step.__signature__ = inspect.signature(lambda self, closure: None)  # type: ignore[attr-defined]

    @property
    def report(self) -> StepReport | Any:
        """Of the last step. In a training loop it is a `TrainingReport`, which waits for the device."""
        return (self._training and self._training.report(self._totals)) or vars(self)["report"]

    @report.setter
    def report(self, report: StepReport | None) -> None:
        vars(self)["report"] = report

    def _drive(self, closure: Closure | None, in_inference: bool) -> Any:
        check_decay(self.param_groups, self.defaults)
        if self._trains(closure):
            self._training, self._driver = self._training or Training(Schedule()), None
            result = self._training.step(closure, self.param_groups, in_inference)
            self._totals["func_evals"] += closure is not None
            return self._count_move(self._training, result)
        self._training = None
        result = super()._drive(closure, in_inference)
        if not (driver := self._driver) or not driver.handover:
            return result
        self._driver, self._training = None, Training(Schedule(), Recheck())
        handover, calls = driver.handover, driver.calls
        del driver  # its memory is free for the other driver
        if handover is Handover.WITH_GRADIENT:
            self._training.move(self.param_groups, result, calls)
            self._count_move(self._training, result)
        self._training.claim_gradients(self.param_groups)
        return result

    def _trains(self, closure: Closure | None) -> bool:
        """Whether this step is for the rule of a training loop, and not for the solver."""
        groups, training = self.param_groups, self._training
        if asks_for_training(groups, self.defaults):
            if training:
                training.recheck = None
            return True
        option = asks_for_solver(groups[0])
        if closure is not None:
            return bool(not option and training and training.recheck and not training.recheck.is_repeated)
        # A step at a rate of 0 only creates the state, for torch.distributed.checkpoint.
        if option and any(learning_rates(groups)):
            raise TypeError(f"LQNSSO.step needs a closure, because {option} asks for the full-batch solver.")
        return not option and bool(training or any(learning_rates(groups)))

    def _counts(self) -> Counts:
        counts = super()._counts()
        if self._training:
            counts.loss = self._training.loss
        return counts

    def _count_move(self, training: Training, result: Any) -> Any:
        self._totals["n_iter"] += training.has_moved
        self._counts().update(self._totals)
        if self._callback:
            with torch.enable_grad():
                is_told_to_stop(self._callback, self.report)
        return result

    def _clamp(self) -> None:
        if self._training:
            self._training.clamp(self.param_groups)
        super()._clamp()

    @property
    def _params(self) -> Any:
        """torch's private helpers, which subclasses and scripts call, go through this list."""
        if "_params" in vars(self):
            return vars(self)["_params"]
        groups = self.param_groups
        return groups[0]["params"] if len(groups) == 1 else all_params(groups)

    @_params.setter
    def _params(self, value: Any) -> None:
        """A subclass may have its own use for the name."""
        vars(self)["_params"], ours = value, all_params(getattr(self, "param_groups", []))
        if ours and isinstance(value, list) and set(map(id, value)) != set(map(id, ours)):
            warn("Setting _params does not change what LQNSSO fits. Edit param_groups for that.")

    def _numel(self) -> int:
        return sum(map(entry_count, self._params))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters, with their own options if wanted. The history starts afresh."""
        super().add_param_group(param_group)
        try:
            check_options(self.param_groups)
            check_decay(self.param_groups, self.defaults)
            if (bounds := param_group["bounds"]) is not None:
                _require_adaptive(self.param_groups[0])
                fitted_sides(bounds, param_group["params"])
        except BaseException:
            self.param_groups.pop()
            raise

    def _check_options(self, options: dict[str, Any], edits: dict[str, Any]) -> None:
        _checks.choice("variant", options["variant"], ("adaptive", "published"))
        if "variant" in edits:
            raise ValueError("variant cannot be changed. Make a new optimizer.")
        if options["metric"] and options["variant"] == "published":
            raise ValueError('variant="published" has no metric. Leave metric at None.')

    def _choose_options(self, options: dict[str, Any], params: list[Tensor]) -> dict[str, Any]:
        if options["history_size"] is not None:
            return {}
        history = _history(options, params)
        return {"history_size": history.usual if options["variant"] == "published" else history.longest}

    def _make_rule(self, view: FlatView, options: dict[str, Any]) -> Rule:
        history = _affordable_history(options, view)
        if options["variant"] == "published":
            return PublishedRule(view, history.usual)
        return AdaptiveRule(view, history, _is_preconditioned(view, view.params, options))

    def _make_bounded_rule(self, box: Box, view: FlatView, options: dict[str, Any]) -> Rule:
        _require_adaptive(options)
        bounded = set(box.members)
        free = [param for index, param in enumerate(view.params) if index not in bounded]
        if options["metric"] and not free:
            warn("metric=True has no effect: only parameters without bounds have one.")
        is_preconditioned = bool(free) and _is_preconditioned(view, free, options)
        return AdaptiveRule(view, _affordable_history(options, view), is_preconditioned, box)

    def _leaves_batches(self, options: dict[str, Any]) -> bool:
        return bool(options["variant"] == "adaptive")

    def _wolfe_curvature(self, options: dict[str, Any]) -> float:
        return 0.9 if options["variant"] == "adaptive" else 0.1

    def _other_state(self) -> tuple[dict[str, Any], dict[int, Entry]]:
        groups = self.param_groups
        numbers, entries = self._training.saved(groups) if self._training else (None, {})
        stay_named = asks_for_training(groups, self.defaults) or any(map(is_sharded, all_params(groups)))
        entries = {position: under_the_solvers_key(entry, stay_named) for position, entry in entries.items()}
        return {"training": numbers, "weight_decay": self.defaults["weight_decay"]}, entries

    def _read_other_state(self, saved: Saved) -> tuple[Training | None, float | None]:
        numbers = saved.body["training"]

        def entries() -> list[Entry | None]:
            return list(map(unwrapped, saved.entries_of(numbers["members"])))

        return numbers and Training.restored(self.param_groups, numbers, entries), saved.body["weight_decay"]

    def _take_other_state(self, state: tuple[Training | None, float | None]) -> bool:
        self._training, self.defaults["weight_decay"] = state
        return self._training is not None

    def __getstate__(self) -> dict[str, Any]:
        with torch.no_grad():
            training = self._training and self._training.saved(self.param_groups)
        return {**super().__getstate__(), "_saved_training": training}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if training := vars(self).pop("_saved_training"):
            numbers, entries = training
            with torch.inference_mode(False), torch.no_grad():
                self._training = Training.restored(self.param_groups, numbers, lambda: list(entries.values()))
            self._counts()


def _history(options: dict[str, Any], params: list[Tensor]) -> HistorySize:
    return HistorySize.of(options["history_size"], params)


def _affordable_history(options: dict[str, Any], view: FlatView) -> HistorySize:
    history = _history(options, view.params)
    advice = (
        "On minibatches, pass minibatch=True, which takes 3. Otherwise train fewer parameters, or shard them."
    )
    require_room(min(history.brief, SHORTEST) + _WORKING_VECTORS, view, advice)
    return history


def _is_preconditioned(view: FlatView, params: list[Tensor], options: dict[str, Any]) -> bool:
    """Whether to learn a preconditioner for `params`."""
    possible = all(local_rows(param) is not None for param in params)
    if options["metric"] and not possible:
        raise ValueError("metric=True needs parameters that are whole, or sharded by rows as in FSDP2.")
    if options["metric"] is not None:
        return options["metric"]
    # Diagonal factors alone cost calls, and so does a lone matrix with the usual L2 penalty. A basis that
    # can hold every direction leaves a preconditioner nothing to add.
    return (
        possible
        and _FIT_HISTORY <= (options["history_size"] or USUAL) < view.dimension
        and looks_like_a_network(params)
    )


def _require_adaptive(options: dict[str, Any]) -> None:
    if options["variant"] == "published":
        raise ValueError('variant="published" takes no bounds. Use the default variant.')
