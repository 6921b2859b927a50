"""The error after equal numbers of steps, on objectives that change between steps."""

import warnings
from functools import partial
from statistics import median
from typing import Any

import torch
from torch import Tensor

from harness import reporting
from problems.changing import CHANGING, Loss
from torch_sso import LQNSSO
from torch_sso_examples.curves import table

_STEPS = (4, 20, 200)
_METHODS: dict[str, Any] = {
    "LQNSSO": LQNSSO,
    "torch": partial(torch.optim.LBFGS, line_search_fn="strong_wolfe"),
}


def final_error(job: tuple[str, int, str, int]) -> float:
    name, steps, method, seed = job
    torch.manual_seed(seed)
    params, begin, error = CHANGING[name](steps)
    optimizer = _METHODS[method](params)

    def closure(loss_of: Loss) -> Tensor:
        optimizer.zero_grad()
        loss = loss_of()
        loss.backward()
        return loss.detach()

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*minibatch")
        for step in range(steps):
            optimizer.step(partial(closure, begin(step)))
    return error().item()


def main() -> None:
    args = reporting.arguments(__doc__).parse_args()
    seeds = range(args.seeds)
    jobs = [
        (name, steps, m, seed) for name in CHANGING for steps in _STEPS for m in _METHODS for seed in seeds
    ]
    errors = dict(zip(jobs, reporting.in_parallel(final_error, jobs, "runs")))

    def cell(name: str, steps: int) -> str:
        return " / ".join(f"{median(errors[name, steps, m, seed] for seed in seeds):.4g}" for m in _METHODS)

    rows = [[name, *(cell(name, steps) for steps in _STEPS)] for name in CHANGING]
    text = table([" / ".join(_METHODS), *(f"{steps} steps" for steps in _STEPS)], rows)
    reporting.publish(args, "benchmarks.md", "changing", f"Medians of {args.seeds} seeds.\n\n{text}")


if __name__ == "__main__":
    main()
