"""The optimizer's own time per closure call and its peak memory, beside torch.optim.LBFGS's."""

import time
from collections.abc import Callable
from statistics import mean, median
from typing import Any

import numpy as np
import torch
from torch import Tensor

from harness import reporting
from harness.memory import peak_bytes
from peers.solvers import BASELINE, SOLVERS, Solver, run
from torch_sso.lqnsso._basis import Basis
from torch_sso_examples.curves import table

_HISTORY = 100


def calls_at(size: int) -> int:
    """The shorter run still fills the history and goes through a whole cycle of compression."""
    return 300 if size < 10**7 else 160


def diagonal_quadratic(size: int, tensors: int, seed: int = 0) -> tuple[list[Tensor], Callable[[], Tensor]]:
    """Too ill-conditioned to converge within the run."""
    torch.manual_seed(seed)
    weights = torch.logspace(0, 5, size).chunk(tensors)
    params = [torch.randn_like(weight, requires_grad=True) for weight in weights]
    return params, lambda: torch.stack([(w * p * p).sum() for w, p in zip(weights, params)]).sum() / 2


def own_seconds(solver: Solver, size: int, tensors: int, seed: int) -> float:
    trace = run(solver, diagonal_quadratic(size, tensors, seed), calls_at(size))
    return (trace.seconds[-1] - trace.closure_seconds) / calls_at(size)


def peak_vectors(solver: Solver, size: int, tensors: int) -> float:
    """Above what the closure needs by itself. The history is compressed within 115 calls."""

    def closure_only(params: list[Tensor], closure: Callable[[], Any]) -> None:
        closure()

    problem = diagonal_quadratic(size, tensors)
    closure, whole = (peak_bytes(lambda s=s: run(s, problem, 115)) for s in (closure_only, solver))  # type: ignore[misc]
    return (whole - closure) / (4 * size)


def pass_seconds(size: int) -> float:
    """One read of the history at its mean size over the run, by the faster of two kernels."""
    sizes = [
        k if k <= _HISTORY else _HISTORY // 2 + (k - _HISTORY) % (_HISTORY // 2)
        for k in range(calls_at(size))
    ]
    rows = round(mean(sizes))
    basis = Basis(torch.zeros(size), rows, size)
    basis.load({"factor": np.eye(rows), "rows": [torch.ones(size)] * rows})
    matrix, weights = torch.ones(rows, size), torch.ones(rows)

    def timed(work: Callable[[], Any]) -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    kernels = (lambda: basis.combine(np.ones(rows)), lambda: weights @ matrix)
    return min(median(timed(kernel) for _ in range(7)) for kernel in kernels)


def main() -> None:
    parser = reporting.arguments(__doc__)
    parser.add_argument(
        "--largest", type=int, default=7, help="the largest n, as a power of ten; 7 needs 10 GB"
    )
    args = parser.parse_args()
    solvers, rows = (SOLVERS["LQNSSO"], BASELINE), []
    for solver in solvers:
        run(solver, diagonal_quadratic(1000, 1), 120)  # warm up
    for power in range(4, args.largest + 1):
        size = 10**power
        for tensors in (1, 200):
            seeds = range(args.seeds if power < 6 else 1)
            times = [[own_seconds(solver, size, tensors, seed) for solver in solvers] for seed in seeds]
            ours, theirs = np.median(times, 0)
            one_pass = pass_seconds(size)
            memory = [""] * 3
            if power < 7 or tensors == 1:
                held, held_by_torch = (peak_vectors(solver, size, tensors) for solver in solvers)
                memory = [f"{held:.0f}", f"{held_by_torch:.0f}", f"**{held / held_by_torch:.2f}**"]
            timings = [f"{1e3 * ours:.2f}", f"{1e3 * theirs:.2f}", f"**{ours / theirs:.2f}**"]
            floor = [f"{1e3 * one_pass:.2f}", f"{ours / one_pass / 2:.2f}"]
            rows.append([f"1e{power}", str(tensors), *timings, *floor, *memory])
            print(*rows[-1], flush=True)
    header = ["n", "tensors", "ms", "torch's ms", "ratio", "one pass, ms", "over two passes"]
    header += ["peak vectors", "torch's", "ratio"]
    caption = (
        f"Times are medians of {args.seeds} runs, and single runs from 1e6 up. {reporting.hardware()}.\n\n"
    )
    reporting.publish(args, "benchmarks.md", "overhead", caption + table(header, rows))


if __name__ == "__main__":
    main()
