"""What a method has to supply to the solver: a direction."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple, Protocol

from torch import Tensor

from torch_sso._solver.objective import Objective, Point
from torch_sso._vector.box import Box
from torch_sso._vector.flat import FlatView
from torch_sso.line_search import LineSearch


@dataclass
class Direction:
    """Where to search. The first trial is `lr * step` along `vector`, whose norm is `length`."""

    vector: Tensor
    slope: float
    length: float
    step: float = 1.0
    max_step: float = float("inf")
    search: LineSearch | None = None  # replaces the optimizer's own
    straight: float = 0.0  # under bounds, a step up to which the path is known not to bend
    is_the_rules: bool = True  # False for that of a test of a minimum, from which the rule cannot learn
    # From a trial's gradient, sums that the rule will need. They share the trial's synchronisation.
    foresee: Callable[[Tensor], Tensor] | None = None


class Arrival(Enum):
    """How the start of a step relates to the end of the last one."""

    RESUMED = auto()  # the very same point, loss and gradient
    SHIFTED = auto()  # another point, on what seems to be the same objective; also the first step
    NEW_OBJECTIVE = auto()  # another objective, which this step iterates on
    NEW_BATCH = auto()  # another minibatch, which gets one iteration


class Setting(NamedTuple):
    """What holds for a whole step."""

    objective: Objective
    options: dict[str, Any]  # the first parameter group
    lr: float  # the largest of any group
    x_norm: float
    max_iter: int
    arrival: Arrival
    drifts: bool = False  # whether the closure has a state that follows the parameters
    ceiling: float = -float("inf")  # the loss on entry, above which the step must not end

    @property
    def changed(self) -> bool:
        """Whether the objective is not the last step's."""
        return self.arrival in (Arrival.NEW_OBJECTIVE, Arrival.NEW_BATCH)


class Move(NamedTuple):
    """An iteration: `step` along `direction`. Both points belong to the same objective."""

    old: Point
    new: Point
    direction: Direction
    step: float


class Constraint(Protocol):
    """A feasible set."""

    def refresh(self) -> bool:
        """Look at what the set depends on besides `x`, and return whether that has changed."""

    def project(self, x: Tensor) -> None:
        """Make `x` feasible, in place."""


class Memory:
    """What a method, or a part of one, carries from one iteration to the next."""

    saved: ClassVar[tuple[str, ...]] = ()  # the attributes that go into a checkpoint

    def reset(self) -> None:
        """Forget everything."""

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.saved}

    def load(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in self.saved})


class Rule(Memory):
    """A method's memory and its next direction.

    A trial may raise, so `propose` must be safe to repeat; only `observe` records a move.
    """

    capacity = 0  # how many vectors its state may hold
    descends = True  # False if the loss may rise
    keeps_best = False  # True if the parameters move only to a lower loss, while the rule wanders on
    takes_help = False  # True if a test of a minimum may move the iterate when the rule is stuck
    box: Box | None = None  # the solver keeps to either of these
    constraint: Constraint | None = None

    def __init__(self, view: FlatView) -> None:
        self.view = view
        self.reset()

    def begin(self, point: Point, setting: Setting) -> None:
        """Start a step at `point`, under a new `setting`."""

    def propose(self, point: Point, setting: Setting) -> Direction:
        raise NotImplementedError

    def observe(self, move: Move, setting: Setting) -> None:
        """Learn from a move."""

    def load(self, state: dict[str, Any]) -> None:
        super().load({name: own(state[name], self.view) for name in self.saved})

    def along(self, vector: Tensor, point: Point) -> Direction:
        slope, square = self.view.dots((vector, point.gradient), (vector, vector))
        return Direction(vector, slope, self.view.norm(vector, square))

    def downhill(self, point: Point) -> Direction:
        """Steepest descent."""
        norm = point.gradient_norm
        return Direction(-point.projected, -norm * norm, norm)

    def steepest(self, point: Point, setting: Setting) -> Direction:
        """The steepest feasible descent, which owes nothing to what the rule has learned."""
        return self.downhill(point)

    def is_downhill(self, direction: Direction, point: Point) -> bool:
        """Whether the slope is negative beyond rounding. Ill-conditioning makes good cosines tiny."""
        return direction.slope < -self.view.limits.eps * direction.length * point.gradient_norm

    def first_length(self, point: Point, setting: Setting) -> float:
        """How far to try when no curvature is known.

        It depends neither on the scale of the loss nor, beyond standing out from rounding, on the origin.
        """
        to_zero_loss = 2 * abs(point.loss) / point.gradient_norm
        visible = 16 * self.view.limits.eps * setting.x_norm if setting.x_norm < float("inf") else 0.0
        return max(min(max(to_zero_loss, 1e-3), 1.0), visible)


class SearchingRule(Rule):
    """A rule whose direction has no natural length, so the first trial assumes the last curvature met."""

    saved: ClassVar[tuple[str, ...]] = ("curvature",)

    def reset(self) -> None:
        self.curvature = 0.0  # the second derivative per unit length, or 0 if unknown

    def with_step(self, direction: Direction, point: Point, setting: Setting) -> Direction:
        if direction.length and self.curvature > 0:
            direction.step = -direction.slope / direction.length / self.curvature / direction.length
        elif direction.length:
            direction.step = self.first_length(point, setting) / direction.length
        return direction

    def observe(self, move: Move, setting: Setting) -> None:
        _, new, direction, step = move
        (slope,) = self.view.dots((new.gradient, direction.vector))
        self.curvature = max((slope - direction.slope) / step / direction.length / direction.length, 0.0)


def own(value: Any, view: FlatView) -> Any:
    """A loaded value, with its vectors copied to the view's dtype and device."""
    if isinstance(value, Tensor):
        return value.to(view.device, view.dtype, copy=True)
    return [own(item, view) for item in value] if isinstance(value, list) else value
