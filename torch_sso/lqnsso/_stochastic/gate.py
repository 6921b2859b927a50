"""How much of a batch's gradient is let in."""

import torch
from torch import Tensor

_WILD, _NEW = 4.0, 0.05


class Gate:
    """A gradient over four times the usual length counts as if it had that, and one that is not finite as 0.

    Otherwise one wild batch would rule the mean of the squares, and stall the run for a thousand steps.
    """

    def __init__(self, like: Tensor) -> None:
        self.ceiling = like.new_zeros(())  # on the gradient's square, or 0 while it is unknown

    def weigh(self, square: Tensor, may_be_unknown: bool) -> tuple[Tensor, Tensor]:
        """Return the factor on a gradient with this `square`, and 1 if that is above 0 or else 0."""
        if may_be_unknown:
            first = square.mul(_WILD**2).nan_to_num_(0, 0, 0).clamp_min_(torch.finfo(square.dtype).tiny)
            self.ceiling = torch.where(self.ceiling > torch.finfo(square.dtype).tiny, self.ceiling, first)
        factor = (self.ceiling / square).nan_to_num_(0, 1, 0).clamp_max_(1).sqrt_()
        is_sound = factor.ceil()
        # Towards 16 times the square that is let in, as a running mean.
        pull = torch.sub(self.ceiling, torch.fmin(square, self.ceiling), alpha=_WILD**2)
        self.ceiling.addcmul_(pull, is_sound, value=-_NEW)
        return factor, is_sound
