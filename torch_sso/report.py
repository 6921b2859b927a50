"""What an optimizer's `report` attribute holds."""

from dataclasses import dataclass
from enum import Enum

__all__ = ["JumpOutcome", "JumpReport", "StepReport", "StopReason", "TrainingReport"]


class StopReason(str, Enum):
    """Why a closure-based step ended."""

    MAX_ITER = "max_iter"
    MAX_EVAL = "max_eval"
    TOLERANCE_GRAD = "tolerance_grad"
    TOLERANCE_CHANGE = "tolerance_change"
    PRECISION = "precision"
    STALLED = "stalled"
    LINE_SEARCH_FAILED = "line_search_failed"
    NON_FINITE = "non_finite"
    ZERO_LR = "zero_lr"
    INTERRUPTED = "interrupted"
    CALLBACK = "callback"
    RUNNING = "running"

    @classmethod
    def _missing_(cls, value: object) -> "StopReason | None":
        return cls.MAX_ITER if value == "gathering" else None  # in pickles of formats 2 and 3


CONVERGED = (StopReason.TOLERANCE_GRAD, StopReason.TOLERANCE_CHANGE, StopReason.PRECISION)
_ADVICE = {
    StopReason.MAX_ITER: "The step made all its iterations. Call step again to go on.",
    StopReason.MAX_EVAL: "The step used all its closure calls. Call step again, or raise max_eval.",
    StopReason.TOLERANCE_GRAD: "Converged: the gradient is within tolerance.",
    StopReason.TOLERANCE_CHANGE: "Converged: the last change is within tolerance.",
    StopReason.PRECISION: "Converged as far as rounding allows.",
    StopReason.STALLED: (
        "The loss has stopped improving, but this is no smooth minimum. It may have a kink here, be "
        "noisy or be in half precision, or lr may not suit it. Huge parameters have run off towards infinity."
    ),
    StopReason.LINE_SEARCH_FAILED: (
        "No step lowered the loss. It may have a kink here, be noisy, or disagree with its gradient. Huge "
        "parameters have run off towards infinity: try another start, or set bounds."
    ),
    StopReason.NON_FINITE: "Every trial was infinite or NaN. Check the loss near the current parameters.",
    StopReason.ZERO_LR: "Every parameter with a gradient has lr = 0, so nothing moved.",
    StopReason.INTERRUPTED: "An exception ended the step. The parameters hold the last accepted point.",
    StopReason.CALLBACK: "The callback ended the run, by raising StopIteration.",
    StopReason.RUNNING: "The step is under way.",
}
_IF_NOT_FLOAT64 = {
    StopReason.PRECISION: " The parameters are not float64, which would go further.",
    **dict.fromkeys(
        (StopReason.STALLED, StopReason.LINE_SEARCH_FAILED),
        " Or rounding hides the way: the parameters are not float64, which would then go further.",
    ),
}
_AFTER_A_RUN = {
    StopReason.MAX_EVAL: "The run used all its calls. Raise max_eval, or start again from x.",
    StopReason.NON_FINITE: "The loss or its gradient is not finite near x. Check the data, or set bounds.",
    StopReason.STALLED: (
        "The loss has stopped improving, but this is no smooth minimum. It may have a kink here or be noisy. "
        "If entries of x are huge, they have run off towards infinity: try another start, or set bounds."
    ),
    StopReason.RUNNING: "The run is under way.",
}
_IN_TRAINING = {
    StopReason.MAX_ITER: "Go on with the next batch.",
    StopReason.NON_FINITE: "The gradient was infinite or NaN, so the batch was skipped.",
    StopReason.ZERO_LR: "No parameter has both a gradient and an lr above 0, so nothing moved.",
}


def advice_after_run(reason: StopReason, in_float64: bool) -> str:
    """For a function that runs to the end, such as `minimize`."""
    return _AFTER_A_RUN.get(reason, _ADVICE[reason]) + ("" if in_float64 else _IF_NOT_FLOAT64.get(reason, ""))


@dataclass(frozen=True)
class StepReport:
    """The last step of a closure-based optimizer. `loss` and `gradient_norm` are those at its end.

    `in_float64` tells whether every parameter has the widest dtype already.
    """

    reason: StopReason
    loss: float
    gradient_norm: float
    iterations: int
    evaluations: int
    total_iterations: int
    total_evaluations: int
    objective_changed: bool
    in_float64: bool = False

    @property
    def converged(self) -> bool:
        return self.reason in CONVERGED

    @property
    def advice(self) -> str:
        """The reason in a sentence, with what to try next."""
        return _ADVICE[self.reason] + ("" if self.in_float64 else _IF_NOT_FLOAT64.get(self.reason, ""))


@dataclass(frozen=True)
class TrainingReport(StepReport):
    """The last step of LQNSSO in a training loop. `loss` and `gradient_norm` are those before its move.

    `loss` is NaN unless a closure gave it. `rate` is the one in force, comparable to AdamW's `lr`. `skipped`
    counts the batches whose gradient was not finite.
    """

    rate: float = 0.0
    skipped: int = 0

    @property
    def advice(self) -> str:
        """The reason in a sentence."""
        return _IN_TRAINING[self.reason]


class JumpOutcome(str, Enum):
    """What ProjectiveGD did at the end of a window."""

    JUMPED = "jumped"
    WARMING_UP = "warming_up"
    RESTING = "resting"
    LONG_MOMENTUM = "long_momentum"
    NO_DESCENT = "no_descent"
    NOT_CONVEX = "not_convex"
    DEGENERATE = "degenerate"
    OUTDATED = "outdated"
    NON_FINITE = "non_finite"


@dataclass(frozen=True)
class JumpReport:
    """The last window of ProjectiveGD, which ended at `step`. `length` is 0 unless it jumped.

    `balanced` is the mean weight that balancing had in the window: 0 if it did nothing, and 1 at most.
    `earned` is the mean weight that later gradients allow it, of which a straight path uses less.
    `persistence` is the least cosine between the window's move and the directions since the last turn.
    """

    reason: JumpOutcome = JumpOutcome.WARMING_UP
    step: int = 0
    length: float = 0.0
    shortened: bool = False
    directions: int = 0
    total_jumps: int = 0
    balanced: float = 0.0
    earned: float = 0.0
    persistence: float = 0.0

    @property
    def jumped(self) -> bool:
        return self.reason is JumpOutcome.JUMPED
