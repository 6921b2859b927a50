"""The time and memory that ProjectiveGD adds, jumps included."""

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


def cnn_row() -> list[str]:
    model, x, y = TASKS["CNN"].model(), torch.randn(128, 3, 16, 16), torch.randint(10, (128,))

    def backward() -> None:
        model.zero_grad()
        F.cross_entropy(model(x), y).backward()

    own, update, passes = added_seconds(list(model.parameters()), backward)
    return [
        "CNN",
        f"{1e3 * own:.2f}",
        f"a training step, {1e3 * (update + passes):.1f} ms",
        f"**{own / (update + passes):.3f}**",
    ]


def bowl(size: int, tensors: int) -> tuple[list[Tensor], Callable[[], None]]:
    params = [torch.randn(size // tensors, requires_grad=True) for _ in range(tensors)]
    for param in params:
        param.grad = torch.zeros_like(param)
    grads, values = [param.grad for param in params], [param.detach() for param in params]
    return params, lambda: torch._foreach_copy_(grads, values)  # type: ignore[arg-type]


def large_row(tensors: int) -> list[str]:
    own, update, _ = added_seconds(*bowl(10**7, tensors))
    name = f"1e7 parameters in {tensors} tensor{'s' * (tensors > 1)}"
    return [
        name,
        f"{1e3 * own:.2f}",
        f"a foreach Adam update, {1e3 * update:.1f} ms",
        f"**{own / update:.3f}**",
    ]


def memory() -> str:
    params, backward = bowl(10**6, 10)
    optimizer = ProjectiveGD(torch.optim.SGD(params, 1e-4))
    with LiveTensors() as live:
        # Reading .grad makes the counter see the gradients, which are not the wrapper's.
        gradients = sum(param.grad.nbytes for param in params if param.grad is not None)
        for _ in range(_WARM_UP + _STEPS):
            backward()
            optimizer.step()
    held, peak = (live.current - gradients) / 4e6, (live.peak - gradients) / 4e6
    return f"With `subspace_dim=8` it holds {held:.1f} vectors, and {peak:.1f} during a jump."


def main() -> None:
    args = reporting.arguments(__doc__, seeds=False).parse_args()
    torch.manual_seed(0)
    rows = table(["Model", "added ms per step", "beside", "ratio"], [cnn_row(), large_row(1), large_row(200)])
    caption = f"Means over {_STEPS} steps with a full history. {reporting.hardware()}."
    reporting.publish(args, "benchmarks-minibatch.md", "wrapper-cost", f"{caption}\n\n{rows}\n\n{memory()}")


if __name__ == "__main__":
    main()
