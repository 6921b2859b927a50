"""The one descent loop: evaluate, choose a direction, search along it, test for a stop."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from torch_sso._loop.objective import BudgetSpent, Closure, Objective, Point, scalar_loss
from torch_sso._loop.rule import Direction, Rule, Setting
from torch_sso._loop.walker import ClosureLine, Walker
from torch_sso._vector.flat import FlatView, Groups, learning_rate
from torch_sso.line_search import LineSearch, Trial
from torch_sso.report import StopReason

_DEFAULT_ITERATIONS = 20
_PATIENCE = 10  # iterations with neither a lower loss nor a smaller gradient
_SAME_LOSS = 32  # rounding errors; sums on an accelerator need not repeat exactly
_FLOAT32_EPSILON = torch.finfo(torch.float32).eps


@dataclass
class Memory:
    """What the loop carries from one step to the next."""

    loss: float | None = None
    gradient_norm: float = 0.0
    changed: bool = False
    dead_end: str | None = None  # why the last step stopped, if another from there would end the same way
    caution: float = 1.0  # shortens the first trial after max_eval cut a search short
    lowest_loss: float = math.inf
    lowest_gradient_norm: float = math.inf
    idle_iterations: int = 0

    def forget_progress(self, point: Point) -> None:
        self.lowest_loss, self.lowest_gradient_norm = point.loss, point.gradient_norm
        self.idle_iterations, self.dead_end = 0, None

    def count_idle(self, point: Point) -> int:
        self.idle_iterations += 1
        if point.loss < self.lowest_loss:
            self.forget_progress(point)
        elif point.gradient_norm < self.lowest_gradient_norm:
            self.lowest_gradient_norm, self.idle_iterations = point.gradient_norm, 0
        return self.idle_iterations


class Descent:
    """Runs a `Rule` on a closure. After `step`, `reason`, `iterations` and `calls` describe it."""

    def __init__(self, view: FlatView, rule: Rule) -> None:
        self.view, self.rule = view, rule
        self.walker = Walker(view)
        self.memory = Memory()
        self.capacity = rule.capacity + 1
        self.reason: StopReason | None = None
        self.iterations = self.calls = 0
        self._rule_is_sound = True

    def state(self) -> dict[str, Any]:
        return {"x": self.walker.x.vector, "memory": asdict(self.memory), "rule": self.rule.state()}

    def load(self, state: dict[str, Any]) -> None:
        self.walker.x.vector.copy_(state["x"])
        self.memory = Memory(**state["memory"])
        if state["x"].dtype != self.view.dtype:
            self.memory.loss = None  # not comparable with a loss at the new precision
        self.rule.load(state["rule"])

    def step(self, closure: Closure, groups: Groups, search: LineSearch) -> Any:
        """Make one step and return the closure's first result."""
        self.reason, self.iterations, self.calls = None, 0, 0
        objective = Objective(self.view, closure, groups[0]["max_eval"] or math.inf)
        try:
            objective.precision.suspend()
            self._make_feasible(groups)
            first = objective.call()
            if all(param.grad is None for param in self.view.params):
                if first is None:
                    return None  # a batch that the training loop chose to skip
                raise RuntimeError(
                    "The closure left no gradient on any parameter. Call loss.backward() in it, and check "
                    "that the loss depends on this optimizer's parameters and that they require grad."
                )
            point, limit = self._enter(objective, scalar_loss(first, self.view), groups)
            self.reason = StopReason.INTERRUPTED
            self.reason = self._descend(point, limit, search)
            return first
        finally:
            objective.precision.restore()
            self.walker.come_back()
            torch.clear_autocast_cache()
            self.calls = objective.calls
            if hasattr(self.rule, "setting"):
                del self.rule.setting  # it holds the closure, and so the batch
            if not self._rule_is_sound:
                self.rule.reset()
                self.memory.loss, self._rule_is_sound = None, True

    def _make_feasible(self, groups: Groups) -> None:
        if self.rule.constrained:
            if len(set(map(learning_rate, groups))) > 1:
                raise ValueError("The constraint ties all groups together, so they need the same lr.")
            given = self.walker.trial
            self.view.read(given)
            # Projecting again would move a feasible point by a rounding error.
            if self.memory.loss is None or not torch.equal(given.vector, self.walker.x.vector):
                self.rule.project(given.vector)
                if not given.vector.isfinite().all():
                    raise ValueError(
                        "The projection of the starting point is not finite. Check both for NaN."
                    )
                self.view.write(given)

    def _enter(self, objective: Objective, first: Tensor, groups: Groups) -> tuple[Point, int]:
        """Measure the starting point, and compare it with the end of the last step."""
        view, walker, memory, options = self.view, self.walker, self.memory, groups[0]
        rates = [learning_rate(options)] if self.rule.constrained else view.rates(groups)
        lr = max(rates)
        if lr and min(rates) < lr:
            objective.scales = [math.sqrt(rate / lr) for rate in rates]
        gradient = walker.spare_gradient()
        objective.read_gradient(gradient)
        last_loss, memory.loss = memory.loss, None
        moved_here = walker.adopt_parameters()
        x = walker.x.vector
        loss, norm, (moved, x_square) = objective.measure(first, gradient, moved_here, torch.dot(x, x))
        if not (math.isfinite(loss) and math.isfinite(norm)):
            memory.loss = None if moved else last_loss
            raise ValueError(
                f"The {'gradient' if math.isfinite(loss) else f'loss ({loss})'} is not finite at the start "
                "of the step, so the parameters were left as they are. Check the batch and the initial "
                "values for NaN or infinity, and the loss for log(0), sqrt(0) or a division by zero."
            )
        continues = False
        if last_loss is not None and not moved:
            tolerance = _SAME_LOSS * min(objective.epsilon, _FLOAT32_EPSILON)
            memory.changed = abs(loss - last_loss) > tolerance * abs(loss)
            continues = loss == last_loss and norm == memory.gradient_norm
        limit = options["max_iter"]
        if limit is None:
            limit = 1 if memory.changed else _DEFAULT_ITERATIONS
        point = Point(x, gradient.vector, loss, norm)
        if not continues:
            memory.forget_progress(point)
        walker.reach = math.sqrt(x_square)
        self.rule.setting = Setting(
            objective, options, lr, walker.reach, continues, memory.changed, memory.changed and limit == 1
        )
        memory.loss, memory.gradient_norm = loss, norm
        self._rule_is_sound = False
        self.rule.begin(point)
        self._rule_is_sound = True
        return point, limit

    def _descend(self, point: Point, limit: int, search: LineSearch) -> StopReason:
        rule, memory, setting = self.rule, self.memory, self.rule.setting
        if not setting.lr:
            return StopReason.ZERO_LR
        if self._is_stationary(point):
            return StopReason.TOLERANCE_GRAD
        if memory.dead_end:
            return StopReason(memory.dead_end)
        entry, was_reset = point, False
        while self.iterations < limit:
            direction = self._propose(point)
            if direction is None:
                return StopReason.MAX_EVAL
            if rule.constrained and self._is_settled(direction):
                return StopReason.TOLERANCE_GRAD
            first_step = setting.lr * direction.step * memory.caution
            line = ClosureLine(self.walker, rule, point, direction, first_step)
            usable = 0 < direction.length < math.inf and (direction.slope < 0 or not rule.descends)
            try:
                trial = (direction.search or search)(line) if usable and first_step > 0 else None
                new = line.point_at(trial) if trial and trial.step else None
            except BudgetSpent:
                if not line.best.step:
                    memory.caution = max(0.1 * memory.caution, 1e-30)
                self._move(line, line.best, point)
                return StopReason.MAX_EVAL
            if trial and new:
                old, point, was_reset = point, self._move(line, trial, point), False
                reason = self._stop_reason(entry, old, point, direction, trial.step)
                if reason:
                    return reason
            else:
                point = self._move(line, line.best, point)
                if was_reset:
                    reason = self._failure_reason(line)
                    if not (line.met_non_finite or line.best.step):
                        memory.dead_end = reason.value
                    return reason
                was_reset = True
                rule.reset()
        return StopReason.MAX_ITER

    def _propose(self, point: Point) -> Direction | None:
        """The next direction, or None if no closure call is left to try it with."""
        try:
            self.rule.setting.objective.check_budget()
            self._rule_is_sound = False
            direction: Direction | None = self.rule.propose(point)
        except BudgetSpent:
            direction = None
        self._rule_is_sound = True
        return direction

    def _move(self, line: ClosureLine, trial: Trial, old: Point) -> Point:
        """Go to a trial that has been evaluated, and let the rule learn from it."""
        rule, memory = self.rule, self.memory
        new = line.point_at(trial) if trial.step else None
        if new is None:
            self.walker.come_back()
            return old
        stays = rule.keeps_best and not rule.setting.changed and new.loss >= old.loss
        self._rule_is_sound = False
        if not stays:
            line.accept(trial.step)
            memory.loss, memory.gradient_norm = new.loss, new.gradient_norm
        memory.caution = 1.0
        self.iterations += 1
        rule.observe(old, new, line.direction, trial.step)
        self._rule_is_sound = True
        return old if stays else new

    def _is_stationary(self, point: Point) -> bool:
        tolerance = self.rule.setting.options["tolerance_grad"]
        if not tolerance or self.rule.constrained:
            return not point.gradient_norm
        return self.view.is_within(point.gradient, point.gradient_norm, tolerance)

    def _is_settled(self, direction: Direction) -> bool:
        """Under a constraint the gradient need not vanish, but the feasible part of it does."""
        tolerance = self.rule.setting.options["tolerance_grad"] or 0.0
        return self.view.is_within(direction.vector, direction.length, tolerance)

    def _stop_reason(
        self, entry: Point, old: Point, new: Point, direction: Direction, step: float
    ) -> StopReason | None:
        setting, epsilon = self.rule.setting, torch.finfo(self.view.dtype).eps
        if self._is_stationary(new):
            return StopReason.TOLERANCE_GRAD
        if (
            setting.options["tolerance_grad"] is None
            and new.gradient_norm <= epsilon * entry.gradient_norm
            # A small gradient alone proves little after a start high up a steep wall.
            and step * direction.length <= epsilon * setting.x_norm
        ):
            return StopReason.TOLERANCE_GRAD
        change = setting.options["tolerance_change"]
        if change and new is not old:
            if abs(new.loss - old.loss) < change:
                return StopReason.TOLERANCE_CHANGE
            if self.view.is_within(direction.vector, direction.length, change / step):
                return StopReason.TOLERANCE_CHANGE
        idle = self.memory.count_idle(new) if self.rule.descends else 0
        if idle == _PATIENCE:
            self.rule.reset()  # the model may be at fault rather than rounding
        elif idle == 2 * _PATIENCE:
            self.memory.forget_progress(new)
            # A half-precision loss can stand still for this long while the fit goes on improving.
            if setting.objective.epsilon <= _FLOAT32_EPSILON:
                self.memory.dead_end = StopReason.PRECISION.value
            return StopReason.PRECISION
        return None

    def _failure_reason(self, line: ClosureLine) -> StopReason:
        """Tell a minimum that rounding hides from a loss on which no search can work."""
        view, start, probe = self.view, line.start, line.first_finite
        if probe is None:
            return StopReason.NON_FINITE if line.met_non_finite else StopReason.PRECISION
        if probe.slope <= start.slope:
            return StopReason.LINE_SEARCH_FAILED
        to_minimum = probe.step * start.slope / (start.slope - probe.slope)
        tiny = torch.finfo(view.dtype).tiny
        loss_resolution = 64 * line.epsilon * abs(start.loss) + tiny
        x_resolution = 4 * view.epsilon * view.norm(self.walker.x.vector) + math.sqrt(tiny)
        shows = (
            -start.slope * to_minimum > loss_resolution and to_minimum * line.direction.length > x_resolution
        )
        return StopReason.LINE_SEARCH_FAILED if shows else StopReason.PRECISION
