"""The accepted point, and the buffers that hold it and the trials around it."""

from torch import Tensor

from torch_sso._solver.objective import Objective, Point
from torch_sso._vector.flat import Buffer, FlatView


class Iterate:
    """The last accepted point, which no trial can spoil.

    `x` is at least float32, so parameters of a narrower dtype accumulate steps below their resolution.
    """

    def __init__(self, view: FlatView) -> None:
        self.view = view
        self.x, self.trial = view.buffer(), view.buffer()
        self.loss: float | None = None  # None unless it is known to be that at `x`
        self.gradient: Tensor | None = None
        self.gradient_norm = 0.0
        self.away = False  # whether the function's last call was anywhere but at `x`
        self.reach = 0.0  # a bound on the norm of `x`
        self.caution = 1.0  # a factor on the first trial, below 1 after a search was cut short
        self._gradients: list[Buffer] = []

    @property
    def resolution(self) -> float:
        """A move of at most this length may be no more than the rounding of `x`."""
        return self.view.limits.eps * self.reach

    def remember(self, point: Point) -> None:
        self.loss, self.gradient_norm, self.gradient = point.loss, point.gradient_norm, point.gradient

    def go_to(self, x: Tensor) -> None:
        self.away = True
        self.x.vector.copy_(x)

    def repeat_loss(self, objective: Objective) -> float:
        """Call the function at `x` once more."""
        loss, self.away = objective.loss_at(self.x), False
        return loss

    def shorten_next_trial(self) -> None:
        """So that the next search does not repeat this one."""
        self.caution = max(0.1 * self.caution, 1e-30)

    def caution_for(self, length: float) -> float:
        """The factor on a first trial of this `length`. It leaves a move that stands out from rounding."""
        if self.caution == 1 or not length > 0:
            return self.caution
        return min(max(self.caution, 100 * self.resolution / length), 1.0)

    def spare_gradient(self, *in_use: Tensor | None) -> Buffer:
        taken = set(map(id, in_use))
        for buffer in self._gradients:
            if id(buffer.vector) not in taken:
                return buffer
        self._gradients.append(self.view.buffer())
        return self._gradients[-1]
