"""Where the run of one problem stands, whichever method is at work on it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_sso.minimization._problem import Limits

Evaluate = Callable[[Tensor], tuple[Any, Tensor]]  # the loss and the gradient; it may keep its argument


@dataclass
class Run:
    """`x` and `gradient` are tensors or arrays, and `should_stop` is asked after each iteration."""

    evaluate: Evaluate
    start: Tensor
    limits: Limits
    should_stop: Callable[[], bool]
    x: Any = None
    gradient: Any = None
    loss: float = math.nan
    iterations: int = 0
    calls: int = 0

    @property
    def calls_left(self) -> int:
        return (self.limits.max_eval or 0) - self.calls
