"""The time and memory that ProjectiveGD adds, jumps included."""

import math
import time
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from harness import reporting
from harness.memory import LiveTensors
from problems.tasks import TASKS
from torch_sso import ProjectiveGD
from torch_sso_examples.curves import table

_WARM_UP, _STEPS = 250, 250  # the history is full after the first, and the second holds ten jumps


def added_seconds(params: list[Tensor], backward: Callable[[], Any]) -> tuple[float, float, float]:
    """Per step: the wrapper's own time, that of a foreach Adam update, and that of `backward`."""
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
    assert optimizer.report.total_jumps >= 10
    passes, before, update, after = (
        torch.tensor(stamps, dtype=torch.float64).view(-1, 5)[_WARM_UP:].diff().mean(0).tolist()
    )
    return before + after, update, passes


def task_row(name: str, x: Tensor, y: Tensor) -> list[str]:
    model = TASKS[name].model()

    def backward() -> None:
        model.zero_grad()
        F.cross_entropy(model(x), y).backward()

    own, update, passes = added_seconds(list(model.parameters()), backward)
    step = update + passes
    return [name, f"{1e3 * own:.2f}", f"a training step, {1e3 * step:.1f} ms", f"**{own / step:.3f}**"]


def bowl(size: int, tensors: int, matrices: bool) -> tuple[list[Tensor], Callable[[], None]]:
    shape = [round(math.sqrt(size / tensors))] * 2 if matrices else [size // tensors]
    params = [torch.randn(shape, requires_grad=True) for _ in range(tensors)]
    for param in params:
        param.grad = torch.zeros_like(param)
    grads, values = [param.grad for param in params], [param.detach() for param in params]
    return params, lambda: torch._foreach_copy_(grads, values)  # type: ignore[arg-type]


def large_row(power: int, tensors: int, matrices: bool) -> list[str]:
    own, update, _ = added_seconds(*bowl(10**power, tensors, matrices))
    name = f"1e{power} parameters in {tensors} {'matrices' if matrices else 'vectors'}"
    return [
        name,
        f"{1e3 * own:.2f}",
        f"a foreach Adam update, {1e3 * update:.1f} ms",
        f"**{own / update:.3f}**",
    ]


def memory() -> str:
    params, backward = bowl(10**6, 10, matrices=True)
    optimizer = ProjectiveGD(torch.optim.SGD(params, 1e-4))
    with LiveTensors() as live:
        # The counter sees views of the parameters and their gradients, which are not the wrapper's.
        others = 2 * sum(param.nbytes for param in params)
        for _ in range(_WARM_UP + _STEPS):
            backward()
            optimizer.step()
    held, peak = (live.current - others) / 4e6, (live.peak - others) / 4e6
    return f"With `subspace_dim=8` it holds {held:.1f} vectors, and {peak:.1f} at most."


def main() -> None:
    args = reporting.arguments(__doc__, seeds=False).parse_args()
    torch.manual_seed(0)
    lines = [
        task_row("CNN", torch.randn(128, 3, 16, 16), torch.randint(10, (128,))),
        task_row("Text", torch.randint(96, (16, 32)), torch.randint(96, (512,))),
        *(large_row(*case) for case in ((6, 10, True), (7, 10, True), (7, 200, False))),
    ]
    rows = table(["Model", "added ms per step", "beside", "ratio"], lines)
    caption = f"Means over {_STEPS} steps with a full history. {reporting.hardware()}."
    reporting.publish(args, "benchmarks-minibatch.md", "wrapper-cost", f"{caption}\n\n{rows}\n\n{memory()}")


if __name__ == "__main__":
    main()
