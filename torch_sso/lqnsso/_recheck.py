"""Notices that a closure which was taken for minibatches gives the same loss in every step after all."""

import math
from dataclasses import dataclass, field

import torch

from torch_sso._vector.flat import FlatView

_PERIOD = 256  # steps, once the powers of two have reached it
_ALIKE = 1e-5  # sums on an accelerator need not repeat exactly


@dataclass
class Recheck:
    """Now and then a step holds still, so that the next one's gradient is taken at the same point."""

    steps: int = 0
    is_repeated: bool = False
    sizes: list[float] = field(default_factory=list)  # of the gradient, if the last step has held still

    def look(self, view: FlatView) -> None:
        """Call it in each step. If `sizes` are left, the step must not move."""
        last, self.sizes, self.steps = self.sizes, [], self.steps + 1
        if last:
            self.is_repeated = all(math.isclose(*pair, rel_tol=_ALIKE) for pair in zip(last, _sizes(view)))
        elif self.steps > 1 and not self.steps % min(1 << self.steps.bit_length() - 1, _PERIOD):
            sizes = _sizes(view)
            self.sizes = sizes if 0 < sum(sizes) < math.inf else []  # batches that are fitted look alike


def _sizes(view: FlatView) -> list[float]:
    """Two norms of each parameter's gradient. Unlike the loss, they are the same on all of DDP's ranks."""
    parts = [gradient.to_dense() for gradient in view.gradients() if gradient is not None]
    sums = [torch.stack(torch._foreach_norm(parts, order, view.dtype)) ** order for order in (1, 2)]
    return view.ranks.total(torch.cat(sums)).tolist()
