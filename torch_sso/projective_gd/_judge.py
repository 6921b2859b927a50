"""The weight that balancing has earned on each matrix, and the pauses of those where it earns none."""

from dataclasses import dataclass

import torch
from torch import Tensor

_MEMORY, _GAIN = 0.8, 0.25
_LEAN = 0.3  # towards balancing, whose gain comes later than its cost
_NOTHING = 0.02  # a mean weight below this is not worth the time
_PROBE, _SHORTEST_PAUSE, _LONGEST_PAUSE = 5, 10, 40  # in balancings


def judge(earned: Tensor, typical: Tensor, help: Tensor) -> tuple[Tensor, Tensor]:
    """The next weights, and the running means of |help|.

    `help` is how much the later gradients would have liked more of the last correction. Where there is no
    evidence it is 0 or not finite.
    """
    help = help.nan_to_num(0, 0, 0)
    size = help.abs()
    has_evidence = size.sign()
    typical = torch.where(typical > 0, typical.lerp(size, (1 - _MEMORY) * has_evidence), size)
    verdict = (help / typical).nan_to_num_(0, 0, 0).add_(has_evidence, alpha=_LEAN)
    return earned.add(verdict, alpha=_GAIN).clamp_(0, 1), typical


@dataclass
class Pause:
    """One matrix's. Each probe that finds nothing doubles it."""

    left: int = 0
    next: int = _SHORTEST_PAUSE
    chances: int = 0  # the balancings since the last review, and the sum of their weights
    weights: float = 0.0

    def count(self) -> None:
        """Call at each balancing."""
        if self.left:
            self.left -= 1
        else:
            self.chances += 1

    def review(self, weights: float) -> None:
        """Call with the sum of the weights since the last call."""
        self.weights += weights
        if self.chances < _PROBE:
            return
        if self.weights < _NOTHING * self.chances:
            self.left, self.next = self.next, min(2 * self.next, _LONGEST_PAUSE)
        else:
            self.next = _SHORTEST_PAUSE
        self.chances, self.weights = 0, 0.0
