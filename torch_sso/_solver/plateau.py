"""Finds the way back from a plateau, for one problem or for a batch.

A curve fit can run an unknown out to where it no longer matters, as when a rate grows until its exponential
is 0. The gradient vanishes there, and no test of that point alone can tell it from a minimum.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sso._solver.criteria import slight

# From each problem's move to the loss and the gradient there, with NaN for a loss that is not finite.
Evaluate = Callable[[Tensor], tuple[Tensor, Tensor]]
PROBES = 10
_FLAT = 1e-3


class Suspect(NamedTuple):
    """A point that passes for a minimum. Numbers have a last dimension of 1, to broadcast to the entries."""

    back: Tensor  # the move to the start
    gradient: Tensor
    steepest: Tensor  # each entry's slope on the way
    loss: Tensor
    hidden: Tensor  # the gain that rounding could account for


def candidates(suspect: Suspect) -> Tensor:
    """The entries that have mattered on the way, and have no slope now. Finding them costs no call."""
    back, gradient, steepest, loss, hidden = suspect
    return (steepest * back.abs() > hidden) & ((gradient * back).abs() < _FLAT * loss.abs())


def flat_entries(suspect: Suspect, epsilon: float, evaluate: Evaluate) -> Tensor:
    """The candidates whose curvature is far too small to account for the slopes that they had.

    On a quadratic, the Hessian's product with the way back is the gradient at the start. One call gives it.
    """
    back, gradient, steepest, loss, _ = suspect
    share = slight(epsilon)
    implied = (evaluate(share * back)[1] - gradient).abs_().div_(share)
    return candidates(suspect) & (implied < _FLAT * steepest.minimum(loss.abs() / back.abs()))


def way_down(suspect: Suspect, flat: Tensor, evaluate: Evaluate, probes: int) -> tuple[Tensor, Tensor]:
    """Search the way back of the `flat` entries. Return the best move, and whether it gains.

    Each entry bisects on its own slope, all in the same calls. It works on the logit of its share of the way,
    since the plateau's edge may lie very near either end. The last probe moves only those that met a descent.
    """
    back, lowest = suspect.back * flat, suspect.loss - suspect.hidden
    logit, best = torch.zeros_like(back), torch.zeros_like(back)
    short, long, descending = logit - torch.inf, logit + torch.inf, logit - torch.inf
    for left in reversed(range(probes)):
        move = (logit if left else descending).sigmoid() * back
        loss, gradient = evaluate(move)
        best, lowest = torch.where(loss < lowest, move, best), lowest.fmin(loss)
        slope = (gradient * back).masked_fill_(loss.isnan(), torch.nan)
        goes_on = slope <= suspect.hidden
        descending = torch.where(slope < -suspect.hidden, logit, descending)
        short, long = torch.where(goes_on, logit, short), torch.where(goes_on, long, logit)
        logit = ((short + long) / 2).clamp_(-2 * long.abs() - 1, 2 * short.abs() + 1)
    return best, (best != 0).any(-1)


def halfway_in(x: Tensor, start: Tensor, epsilon: float) -> Tensor:
    """The move that halves the entries which have grown out of all proportion to the `start`."""
    return (x / -2).masked_fill_(slight(epsilon) * x.abs() <= start.abs().clamp_min(1), 0)


def has_run_off(suspect: Suspect, halfway: Tensor, epsilon: float, evaluate: Evaluate) -> Tensor:
    """Whether the loss is the same there. It then only tends to a limit, as when a ratio's terms all grow."""
    change = (evaluate(halfway)[0] - suspect.loss).abs_()
    return ((change <= slight(epsilon) * suspect.loss.abs() + suspect.hidden) & (halfway != 0)).any(-1)
