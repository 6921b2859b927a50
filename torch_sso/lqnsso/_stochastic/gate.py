"""How much of a batch's gradient is let in."""

import torch
from torch import Tensor

_WILD, _NEW = 4.0, 0.05


class Gate:
    """A gradient over four times the usual length is shortened, and a far longer one to the usual length.

    Otherwise one wild batch would rule the mean of the squares, and stall the run for a thousand steps. Even
    at four times the length, a few in a row can throw the weights to where the loss overflows.
    """

    def __init__(self, like: Tensor) -> None:
        self.ceiling = like.new_zeros(())  # on the gradient's square, or 0 while it is unknown

    def weigh(self, square: Tensor, is_sound: Tensor | None, may_be_unknown: bool) -> Tensor:
        """The factor on a gradient with this `square`. It is 0 or NaN unless the gradient is of use."""
        if may_be_unknown:
            first = square.mul(_WILD**2).nan_to_num_(0, 0, 0)
            self.ceiling = torch.where(self.ceiling > 0, self.ceiling, first)
        let_in = torch.fmin(square, self.ceiling)
        excess = torch.sub(self.ceiling, let_in, alpha=_WILD**2)
        if is_sound is None:
            self.ceiling.sub_(excess, alpha=_NEW)
        else:
            self.ceiling.addcmul_(excess, is_sound, value=-_NEW)
        share = let_in.div_(square)
        return share.lerp(share.sqrt(), 1 / _WILD)
