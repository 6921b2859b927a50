"""Tells minibatches from other changes of the objective, by whether a step's gain holds on the next one."""

from typing import Any

from torch import Tensor, nn

from torch_sso._vector.flat import FlatView
from torch_sso._vector.matrix_view import looks_like_a_network

CARRIED = 2 / 3  # the share of a step's gain that must hold on the next objective, to earn credit
_DOUBT, _MOST_CREDIT = 2, 10
_QUIET = 1e-3  # of the first loss. If a new objective starts below it, iterating has beaten the noise.
_OTHER_GRADIENT = 0.03  # the least jump that tells two objectives apart, over the gradient at the last change


class Changes:
    """Each step whose gain carries over earns `credit`, and each that has done harm spends it.

    A new exact problem in each step and a minibatch are the same mathematics, so the call has a say too:
    bare tensors that make no network are taken for the unknowns of exact problems.
    """

    saved = ("minibatch", "credit", "gradient_norm", "first_loss", "looks_left")

    def __init__(self, view: FlatView) -> None:
        self._view, is_network = view, looks_like_a_network(view.params)
        self.is_model = is_network or any(isinstance(param, nn.Parameter) for param in view.params)
        # Fitting a network to single batches does lasting harm, so it gets the benefit of the doubt
        # only if its first gain carries over.
        self._first_credit = 0 if is_network else _DOUBT
        self.first_loss = 0.0
        self.looks_left = 2  # calls that may be spent in vain, to see past the loop's edits of the weights
        self.forget()

    def forget(self) -> None:
        """The objective has stayed the same, so whatever changes it is not a minibatch loop."""
        self.minibatch, self.credit = False, self._first_credit
        self.gradient_norm = 0.0  # on entering the last objective that was new

    def note_change(self, gradient_norm: float) -> None:
        self.gradient_norm = gradient_norm or self.gradient_norm

    def is_coincidence(self, old: Tensor, new: Tensor) -> bool:
        """Whether it changes yet again, by the gradients at a point where two steps found the same loss.

        Some two batches of a long run have equal losses, and in half precision many do.
        """
        if not self.gradient_norm:
            return False
        if self.minibatch and not self._view.norm(old):
            return True  # batches that are all fitted look alike
        # An entry that was zero may have been held still, by a mask or by a closure that clamps.
        return self._view.norm((new - old).mul_(old != 0)) > _OTHER_GRADIENT * self.gradient_norm

    def weigh(self, carry: float, loss: float) -> None:
        """Take in the share of the last step's gain that holds on the new objective, and the `loss` there."""
        if carry >= CARRIED or 0 <= loss < _QUIET * self.first_loss:
            self.credit = min((self.credit or _DOUBT) + 1, _MOST_CREDIT)
        elif not carry >= 0:
            self.credit -= 1
        self.minibatch = self.credit <= 0

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.saved}

    def load(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in self.saved if name in state})
