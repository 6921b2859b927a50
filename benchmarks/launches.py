"""The launches and synchronisations that each optimizer would cost on a GPU, counted on a simulated one."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor

from harness.simulated_device import Simulator, simulated
from problems.gpt import GPT
from torch_sso import LQNSSO, ProjectiveGD, minimize

_WORDS, _CONTEXT, _BATCH = 100, 16, 8


class Counts(NamedTuple):
    """By operator, over so many steps, iterations or rounds."""

    launches: Counter[str]
    synchronisations: Counter[str]
    steps: int

    @classmethod
    def of(cls, simulator: Simulator, steps: int) -> "Counts":
        return cls(simulator.launches.copy(), simulator.synchronisations.copy(), steps)

    def means(self) -> tuple[float, float]:
        return self.launches.total() / self.steps, self.synchronisations.total() / self.steps


class Transformer:
    """Its `params` are on the simulated device. The passes work on their memory directly, and are free."""

    def __init__(self, simulator: Simulator, layers: int = 13, width: int = 64) -> None:
        torch.manual_seed(0)
        self.simulator, self._model = simulator, GPT(_WORDS, _CONTEXT, width, layers)
        self.params: list[Any] = [
            param.detach().to(simulator.device).requires_grad_() for param in self._model.parameters()
        ]
        for own, param in zip(self._model.parameters(), self.params):
            own.data = param.held
        # Each word tends to follow the one before it.
        self._text = (
            torch.randint(4, (256, _CONTEXT + 1)).cumsum(1).add(torch.randint(_WORDS, (256, 1))) % _WORDS
        )

    def backward(self, rows: Tensor | slice = slice(_BATCH)) -> Tensor:
        with self.simulator.uncounted():
            with torch.utils._python_dispatch._disable_current_modes():
                loss = self._model.loss(self._text[rows])
                gradients = torch.autograd.grad(loss, list(self._model.parameters()))
            for param, gradient in zip(self.params, gradients):
                param.grad = gradient.to(param.device)
            return loss.detach().to(self.simulator.device)


def training(model: Transformer, wrap: Callable[[Any], Any], warm_up: int = 225, steps: int = 100) -> Counts:
    optimizer = wrap(torch.optim.AdamW(model.params, 1e-3, foreach=True))
    for step in range(warm_up + steps):
        if step == warm_up:
            model.simulator.clear()
        model.backward(torch.randint(256, (_BATCH,)))
        optimizer.step()
    return Counts.of(model.simulator, steps)


def as_lqnsso(inner: Any) -> LQNSSO:
    return LQNSSO(inner.param_groups[0]["params"], weight_decay=0.01)


def full_batch(model: Transformer, make: Callable[[Any], Any], warm_up: int = 3, steps: int = 5) -> Counts:
    """Each step has up to 20 iterations."""
    optimizer, before = make(model.params), 0
    for step in range(warm_up + steps):
        if step == warm_up:
            model.simulator.clear()
            before = optimizer.state[model.params[0]]["n_iter"]
        optimizer.step(partial(model.backward, slice(32)))
    return Counts.of(model.simulator, optimizer.state[model.params[0]]["n_iter"] - before)


class _Decays(torch.autograd.Function):
    """The squared error of a exp(-bt) + c, for each row. Its passes are not counted."""

    @staticmethod
    def forward(context: Any, x: Tensor, y: Tensor, simulator: Simulator) -> Tensor:
        with simulator.uncounted():
            t, (a, b, c) = torch.linspace(0, 4, y.shape[1], device=y.device), x[:, :, None].unbind(1)
            decay = (-b * t).exp()
            error = a * decay + c - y
            context.gradient = torch.stack([decay * error, -a * t * decay * error, error], 1).sum(2)
            context.simulator = simulator
            return error.square().sum(1) / 2

    @staticmethod
    def backward(context: Any, *_: Tensor) -> Any:
        return context.gradient, None, None


def batched_fits(simulator: Simulator, **options: Any) -> Counts:
    torch.manual_seed(0)
    a, b, c = 0.5 + torch.rand(3, 1000, 1)
    y = a * (-b * torch.linspace(0, 4, 40)).exp() + c + 0.05 * torch.randn(1000, 40)
    start, y = torch.ones(1000, 3).to(simulator.device), y.to(simulator.device)
    simulator.clear()
    fun = mock.Mock(side_effect=_Decays.apply)
    result = minimize(fun, start, (y, simulator), batched=True, **options)
    with simulator.uncounted():
        assert result.converged.float().mean() > 0.95
    return Counts.of(simulator, fun.call_count - 1)  # one call only checks that it takes fewer rows


def main() -> None:
    # The device tests import this file, and must do without what these two need.
    from harness import reporting
    from torch_sso_examples.curves import table

    args = reporting.arguments(__doc__, seeds=False).parse_args()
    lbfgs = partial(torch.optim.LBFGS, line_search_fn="strong_wolfe", tolerance_change=0, tolerance_grad=0)
    with simulated() as simulator:
        model = partial(Transformer, simulator)
        counts = {
            "AdamW, foreach": training(model(), lambda inner: inner, 1, 1),
            "`ProjectiveGD(AdamW)`, AdamW's included": training(model(), ProjectiveGD),
            "The same with 40 tensors": training(model(layers=3), ProjectiveGD),
            "The same with 2.6 million parameters": training(model(width=128), ProjectiveGD, 75),
            "LQNSSO in a training loop": training(model(), as_lqnsso, 200, 40),
            "`torch.optim.LBFGS`, after five steps": full_batch(model(), lbfgs, 5, 1),
            "LQNSSO, full batch": full_batch(model(), LQNSSO),
            "The same with 40 tensors ": full_batch(model(layers=3), LQNSSO),
            "The same with 2.6 million parameters ": full_batch(model(width=128), LQNSSO),
            "Batched `minimize`, a round": batched_fits(simulator),
            "The same with bounds": batched_fits(simulator, bounds=(0.6, 2)),
        }
    rows = [
        [name.strip(), f"{each.means()[0]:.0f}", f"{each.means()[1]:.2f}"] for name, each in counts.items()
    ]
    text = table(["For each step or iteration", "Launches", "Synchronisations"], rows)
    reporting.publish(args, "devices.md", "launches", text)


if __name__ == "__main__":
    main()
