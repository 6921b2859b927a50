"""The optimizer's own time per closure call and its peak memory, beside torch.optim.LBFGS's."""

import math
import time
from collections.abc import Callable
from functools import partial
from statistics import mean, median
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from harness import reporting
from harness.memory import peak_bytes
from peers.solvers import BASELINE, Solver, run, stepping
from torch_sso import LQNSSO
from torch_sso._vector.matrices import Array
from torch_sso.lqnsso._subspace.basis import Basis
from torch_sso_examples.curves import table


class Layout(NamedTuple):
    tensors: int
    matrices: bool


_HISTORY = 100
_LAYOUTS = {
    "1 vector": Layout(1, False),
    "4 matrices": Layout(4, True),
    "200 vectors": Layout(200, False),
    "200 matrices": Layout(200, True),
}
_MEASURED = ("1 vector", "4 matrices")  # for memory, and in a long run
_LONG_RUN = 1500  # calls, which fill the longest history


def calls_at(size: int) -> int:
    """The shorter run still fills the history and goes through a whole cycle of compression."""
    return 300 if size < 10**7 else 160


def diagonal_quadratic(size: int, layout: Layout, seed: int = 0) -> tuple[list[Tensor], Callable[[], Tensor]]:
    """Too ill-conditioned to converge within the run. Shuffling keeps a metric from solving it either."""
    torch.manual_seed(seed)
    tensors, matrices = layout
    weights = list(torch.logspace(0, 5, size).chunk(tensors))
    if matrices:
        side = math.ceil(math.sqrt(size / tensors))
        weights = list(10 ** (5 * torch.rand(tensors, side, size // tensors // side)))
    params = [torch.randn_like(weight, requires_grad=True) for weight in weights]
    return params, lambda: torch.stack([(w * p * p).sum() for w, p in zip(weights, params)]).sum() / 2


def own_seconds(solver: Solver, size: int, layout: Layout, seeds: int) -> Array:
    """Per call, over the whole run and over its first 200 calls."""
    traces = (run(solver, diagonal_quadratic(size, layout, seed), calls_at(size)) for seed in range(seeds))
    return np.median([[np.mean(trace.own_seconds[:count]) for count in (None, 200)] for trace in traces], 0)


def peak_vectors(solver: Solver, size: int, layout: Layout, calls: int = 115) -> float:
    """Above what the closure needs by itself. A history of 100 has filled within 115 calls."""

    def closure_only(params: list[Tensor], closure: Callable[[], Any]) -> None:
        closure()

    problem = diagonal_quadratic(size, layout)
    closure, whole = (peak_bytes(partial(run, s, problem, calls)) for s in (closure_only, solver))
    return (whole - closure) / sum(param.nbytes for param in problem[0])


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


def long_run() -> str:
    """With the history that the default chooses, where that is above 100."""

    def cost(solver: Solver, size: int, layout: Layout) -> Array:
        trace = run(solver, diagonal_quadratic(size, layout), _LONG_RUN)
        peak = 4 * size * peak_vectors(solver, size, layout, _LONG_RUN)
        return np.array([1e3 * mean(trace.own_seconds), peak / 2**20])

    rows = []
    for size in (2000, 10_000, 30_000, 100_000):
        theirs = cost(BASELINE, size, _LAYOUTS["1 vector"])
        for name in _MEASURED:
            own = cost(stepping(LQNSSO), size, _LAYOUTS[name])
            rows.append([f"{size:,}", name, *(f"{a:.1f} (**{a / b:.2f}**)" for a, b in zip(own, theirs))])
    return table(["n", "as", "ms", "Peak MiB"], rows)


def main() -> None:
    parser = reporting.arguments(__doc__)
    parser.add_argument(
        "--largest", type=int, default=7, help="the largest n, as a power of ten; 7 needs 10 GB"
    )
    args = parser.parse_args()
    ours, short = (stepping(LQNSSO, history_size=size) for size in (_HISTORY, 40))
    for solver in (ours, BASELINE):
        run(solver, diagonal_quadratic(1000, _LAYOUTS["4 matrices"]), 120)  # warm up
    times, memory = [], []
    for power in range(4, args.largest + 1):
        size, seeds = 10**power, args.seeds if power < 6 else 1
        one_pass = pass_seconds(size)
        for name, layout in _LAYOUTS.items():
            if not layout.matrices:  # shapes mean nothing to torch, so the next row shares its figures
                theirs = own_seconds(BASELINE, size, layout, seeds)
            own = own_seconds(ours, size, layout, seeds)
            ratio, early = own / theirs
            figures = [f"{1e3 * own[0]:.2f}", f"{1e3 * theirs[0]:.2f}", f"**{ratio:.2f}**", f"{early:.2f}"]
            times.append([f"1e{power}", name, *figures, f"{own[0] / one_pass / 2:.1f}"])
            print(*times[-1], flush=True)
        if power < 7:
            by_torch = peak_vectors(BASELINE, size, _LAYOUTS["1 vector"])
            peaks = (peak_vectors(s, size, _LAYOUTS[name]) for s in (ours, short) for name in _MEASURED)
            memory.append(
                [f"1e{power}", f"{by_torch:.0f}", *(f"{p:.0f} (**{p / by_torch:.2f}**)" for p in peaks)]
            )
    header = ["n", "as", "ms", "torch's ms", "ratio", "over the first 200 calls", "over two passes"]
    memory_header = ["Peak vectors", "torch", *_MEASURED, *(f"{name}, history 40" for name in _MEASURED)]
    caption = f"Times are medians of {args.seeds} runs, and single runs from 1e6 up. {reporting.hardware()}."
    text = "\n\n".join([caption, table(header, times), table(memory_header, memory)])
    reporting.publish(args, "benchmarks.md", "overhead", text)
    reporting.publish(args, "benchmarks.md", "long overhead", long_run())


if __name__ == "__main__":
    main()
