"""The time and memory that ProjectiveGD adds, jumps included."""

import math
import random
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from harness import reporting
from harness.memory import LiveTensors
from problems.tasks import TASKS
from torch_sso import ProjectiveGD
from torch_sso.report import JumpReport
from torch_sso_examples.curves import table

_WARM_UP, _STEPS = 250, 250  # the history is full after the first, and the second holds ten windows
_NOISE, _MILD_NOISE = 100.0, 3.0  # under the second, a path soon earns its jumps


class Cost(NamedTuple):
    """Seconds per step, and the last window's report."""

    own: float
    update: float  # of a foreach Adam
    passes: float
    report: JumpReport

    def row(self, name: str, beside: str, seconds: float) -> list[str]:
        work = [f"{self.report.total_jumps}", f"{self.report.balanced:.2f}"]
        times = [f"{1e3 * self.own:.2f}", f"{beside}, {1e3 * seconds:.1f} ms"]
        return [name, *work, *times, f"**{self.own / seconds:.2f}**"]


def added_seconds(params: list[Tensor], backward: Callable[[], Any]) -> Cost:
    inner = torch.optim.Adam(params, 1e-4, foreach=True)
    optimizer, stamps = ProjectiveGD(inner), []
    inner.register_step_pre_hook(lambda *_: stamps.append(time.perf_counter()))
    inner.register_step_post_hook(lambda *_: stamps.append(time.perf_counter()))
    for _ in range(_WARM_UP + _STEPS):
        stamps.append(time.perf_counter())
        backward()
        stamps.append(time.perf_counter())
        optimizer.step()
        stamps.append(time.perf_counter())
    passes, before, update, after = (
        torch.tensor(stamps, dtype=torch.float64).view(-1, 5)[_WARM_UP:].diff().mean(0).tolist()
    )
    return Cost(before + after, update, passes, optimizer.report)


def task_row(name: str, x: Tensor, y: Tensor) -> list[str]:
    model = TASKS[name].model()

    def backward() -> None:
        model.zero_grad()
        F.cross_entropy(model(x), y).backward()

    cost = added_seconds(list(model.parameters()), backward)
    return cost.row(name, "a training step", cost.update + cost.passes)


def bowl(size: int, tensors: int, matrices: bool, noise: float) -> tuple[list[Tensor], Callable[[], None]]:
    """Without noise the path is straight, and is left to the jump. With it, every matrix is balanced too."""
    shape = [math.ceil(math.sqrt(size / tensors))] * 2 if matrices else [size // tensors]
    params, length = [torch.randn(shape, requires_grad=True) for _ in range(tensors)], math.prod(shape)
    pool, draw = torch.randn(2 * length), random.Random(0)
    for param in params:
        param.grad = torch.zeros_like(param)

    def backward() -> None:
        for param in params:
            drawn = pool[draw.randrange(length) :][:length].view(shape)
            torch.add(param.detach(), drawn, alpha=noise, out=param.grad)

    return params, backward


def large_row(power: int, tensors: int, matrices: bool, noise: float) -> list[str]:
    cost = added_seconds(*bowl(10**power, tensors, matrices, noise))
    name = f"1e{power} in {tensors} {'matrices' if matrices else 'vectors'}, {'noisy' if noise else 'exact'}"
    return cost.row(name, "a foreach Adam update", cost.update)


def memory_row(power: int) -> list[str]:
    params, backward = bowl(10**power, 10, True, _MILD_NOISE)
    optimizer, copy = ProjectiveGD(torch.optim.SGD(params, 1e-4)), sum(param.nbytes for param in params)
    with LiveTensors() as live:
        for _ in range(_WARM_UP):
            backward()
            optimizer.step()
    assert optimizer.report.total_jumps  # balancing takes its full memory whatever weight it earns
    others = copy  # the counter takes the gradients for new tensors
    return [f"1e{power}", *(f"{(size - others) / copy:.2f}" for size in (live.current, live.peak))]


def main() -> None:
    args = reporting.arguments(__doc__, seeds=False).parse_args()
    torch.manual_seed(0)
    memory = table(["Parameters", "Copies held", "At the peak"], [memory_row(power) for power in (5, 6, 7)])
    lines = [
        task_row("CNN", torch.randn(128, 3, 16, 16), torch.randint(10, (128,))),
        task_row("Text", torch.randint(96, (16, 32)), torch.randint(96, (512,))),
        *(large_row(power, 10, True, noise) for power in (6, 7) for noise in (_NOISE, 0)),
        large_row(7, 200, False, _NOISE),
    ]
    rows = table(["Model", "Jumps", "Balanced", "Added ms per step", "Beside", "Ratio"], lines)
    caption = f"Means over {_STEPS} steps with a full history. {reporting.hardware()}."
    reporting.publish(args, "benchmarks-minibatch.md", "wrapper-cost", f"{caption}\n\n{rows}\n\n{memory}")


if __name__ == "__main__":
    main()
