"""The cheap rivals of ProjectiveGD, which make an outer step from the inner optimizer's recent move."""

import itertools
from typing import Any, NamedTuple

import torch
from torch.optim import Optimizer

from torch_sso._vector.flat import all_params


class OuterStep(NamedTuple):
    """SNOO (Kallusky et al., 2025), and without momentum Lookahead (Zhang et al., 2019)."""

    period: int
    lr: float
    momentum: float = 0.0

    def __call__(self, inner: Optimizer) -> Optimizer:
        fast = [param.detach() for param in all_params(inner.param_groups)]
        slow, steps = [param.clone() for param in fast], itertools.count(1)
        outer = torch.optim.SGD(slow, self.lr, self.momentum, nesterov=self.momentum > 0)

        def after_step(*_: Any) -> None:
            if next(steps) % self.period == 0:
                for before, now in zip(slow, fast):
                    before.grad = before - now
                outer.step()
                torch._foreach_copy_(fast, slow)

        inner.register_step_post_hook(after_step)
        return inner

    def __str__(self) -> str:
        return ", ".join(f"{value:g}" for value in self if value)


RIVALS = {
    "SNOO": [OuterStep(25, 0.7, 0.5), OuterStep(10, 0.8, 0.75)],
    "Lookahead": [OuterStep(5, 0.5), OuterStep(5, 0.8)],
}
