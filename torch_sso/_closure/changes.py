"""Tells minibatches from other changes of the objective, by whether a step's gain holds on the next one."""

import math
from typing import Any

from torch import Tensor, nn

from torch_sso._closure.options import Options
from torch_sso._solver.errors import is_numerical
from torch_sso._solver.iterate import Iterate
from torch_sso._solver.objective import Objective, Point
from torch_sso._solver.rule import own
from torch_sso._vector.matrix_view import looks_like_a_network

_CARRIED = 2 / 3  # the share of a step's gain that must hold on the next objective, to earn credit
_DOUBT, _MOST_CREDIT = 2, 10
_PARTIAL = 0.4  # what a gain that holds only in part spends of the last credit, so the third uses it up
_QUIET = 1e-3  # of the first loss. If a new objective starts below it, iterating has beaten the noise.
_OTHER_GRADIENT = 0.03  # the least jump that tells two objectives apart, over the gradient at the last change
_SCATTERED = 0.5  # the most that two calls' gradients may differ, over their length, for a line search
_SOUND_GAIN = 64  # roundings of the loss
_SAME_LOSS = 32  # rounding errors; sums on an accelerator need not repeat exactly


class Changes:
    """Each step whose gain carries over earns `credit`, and each that has done harm spends it.

    A new exact problem in each step and a minibatch are the same mathematics, so the call has a say too:
    bare tensors that make no network are taken for the unknowns of exact problems.

    `start` is where the last step began, and stays where it is while steps spend credit. Otherwise a step
    would earn some for mending the last one's harm. The iterate has the last step's final gradient, and
    `last` is its final loss.
    """

    saved = ("minibatch", "credit", "gradient_norm", "first_loss", "looks_left", "start", "start_loss")

    def __init__(self, iterate: Iterate) -> None:
        self._iterate, self._view = iterate, iterate.view
        is_network = looks_like_a_network(self._view.params)
        self.is_model = is_network or any(isinstance(param, nn.Parameter) for param in self._view.params)
        self._first_credit: float = 1 if is_network else _DOUBT  # a network soon learns a batch by heart
        self.start: Tensor | None = None
        self.start_loss = self.first_loss = 0.0
        self.looks_left = 2  # calls that may be spent in vain, to see past the loop's edits of the weights
        self.forget()

    def forget(self) -> None:
        """The objective has stayed the same, so whatever changes it is not a minibatch loop."""
        self.minibatch, self.credit = False, self._first_credit
        self.gradient_norm = 0.0  # on entering the last objective that was new

    def remember_start(self, point: Point) -> None:
        self.start = point.x.clone() if self.start is None else self.start.copy_(point.x)
        self.start_loss = point.loss

    def has_changed(self, point: Point, last: float, epsilon: float) -> bool:
        """Whether the objective is another one, by its `point` at the last step's end."""
        changed = abs(point.loss - last) > _SAME_LOSS * epsilon * abs(point.loss) or self._is_coincidence(
            point
        )
        if changed:
            self.gradient_norm = point.gradient_norm or self.gradient_norm
        return changed

    def judge(
        self, point: Point, last: float, objective: Objective, options: Options, scatter: float
    ) -> bool:
        """Weigh the gain on the new objective, whose gradient has this `scatter`. Return if `start` stays."""
        credit, loss = self.credit, None
        gain, old_gradient = self.start_loss - last, self._iterate.gradient
        is_sound = self.is_model and gain > _SOUND_GAIN * objective.epsilon * abs(last)
        if scatter > _SCATTERED * point.gradient_norm:
            self._weigh(-1.0, point.loss)  # the closure draws a batch in each call
        elif is_sound and self.start is not None and old_gradient is not None:
            # To first order, the objectives differ by a linear term. A call confirms a bad verdict.
            back = objective.unscaled(self.start - point.x)
            new, old = self._view.dots((point.gradient, back), (old_gradient, back))
            carry, may_go_far = 1 + (new - old) / gain, not (options["max_iter"] or options.get("max_step"))
            if carry < _CARRIED and may_go_far and (loss := self._loss_at_start(objective)) is not None:
                carry = (loss - point.loss) / gain
            self._weigh(carry, point.loss)
        if loss is None or self.credit >= credit:
            return False
        self.start_loss = loss
        return True

    def look_past_edits(self, point: Point, last: float, objective: Objective) -> bool | None:
        """Return whether the objective has changed, if that can be seen although the weights were edited.

        Clamping or shrinking them hides a change of batch, but not at the last step's start.
        """
        view, end = self._view, self._iterate.trial.vector
        if not (self.is_model and self.looks_left) or self.start is None or self.start_loss <= last:
            return None
        # A projection moves less than the step did, whereas a return to the start or a new one does not.
        is_touch = view.norm(point.x - end) < 0.99 * view.norm(end - self.start)
        if not is_touch or (loss := self._loss_at_start(objective)) is None:
            return None
        if math.isclose(loss, self.start_loss, rel_tol=objective.epsilon**0.5):
            self.looks_left -= 1
            return False
        self._weigh((loss - point.loss) / (self.start_loss - last), point.loss)
        return True

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.saved}

    def load(self, state: dict[str, Any]) -> None:
        vars(self).update({name: own(state[name], self._view) for name in self.saved})

    def _is_coincidence(self, point: Point) -> bool:
        """Whether it changes yet again, by the gradients at a point where two steps found the same loss.

        Some two batches of a long run have equal losses, and in half precision many do.
        """
        if not self.gradient_norm or (old := self._iterate.gradient) is None:
            return False
        if self.minibatch and not self._view.norm(old):
            return True  # batches that are all fitted look alike
        # An entry that was zero may have been held still, by a mask or by a closure that clamps.
        return self._view.norm((point.gradient - old).mul_(old != 0)) > _OTHER_GRADIENT * self.gradient_norm

    def _weigh(self, carry: float, loss: float) -> None:
        """Take in the share of the last step's gain that holds on the new objective, and the `loss` there."""
        if carry >= _CARRIED or 0 <= loss < _QUIET * self.first_loss:
            self.credit = min(max(self.credit, _DOUBT) + 1, _MOST_CREDIT)
        elif not carry >= 0:
            self.credit -= 1
        elif self.credit <= 1:
            self.credit -= _PARTIAL
        self.minibatch = self.credit <= 0

    def _loss_at_start(self, objective: Objective) -> float | None:
        """Return the new loss at `start`, unless it cannot be had or would leave no call for a move."""
        if self.start is None or objective.function.calls_left < 2:
            return None
        self._iterate.away = True
        try:
            return loss if math.isfinite(loss := objective.loss_at(self._view.split(self.start))) else None
        except Exception as error:
            if not is_numerical(error) or self._view.ranks.size > 1:
                raise
            return None
