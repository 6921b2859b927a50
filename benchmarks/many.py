"""`minimize` on batches of small problems and on single ones, beside SciPy, BoTorch and optimistix."""

import math
import time
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean, median
from typing import Any

import numpy as np
import scipy.optimize
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from harness import reporting
from harness.memory import peak_bytes
from peers import batched
from peers.batched import SCIPYS, Solved
from problems.families import ASIDE, FAMILIES, Batch, build
from torch_sso import minimize
from torch_sso_examples.curves import table

_COUNT = 1000
_FITS = ("decay", "peak", "ringing")
_LARGEST = {"decay": 100_000, "peak": 100_000, "logistic": 100_000, "smoothing": 10_000}
Method = Callable[[Batch], Solved]
Timed = tuple[Solved, float]


def timed(method: Method, batch: Batch, patience: float = 2.0) -> Timed:
    """The median of five runs, or of as many as begin within `patience` seconds."""
    seconds: list[float] = []
    while not seconds or (len(seconds) < 5 and sum(seconds) < patience):
        start = time.perf_counter()
        solved = method(batch)
        seconds.append(time.perf_counter() - start)
    return solved, median(seconds)


def solved_counts(*runs: Timed) -> list[str]:
    """How many problems each has within 1e-6 of the lowest loss of any, or within 1e-8."""
    losses = np.stack([solved.losses for solved, _ in runs])
    lowest = np.nanmin(losses, 0)
    return list(map(str, (losses <= lowest + np.maximum(1e-6 * abs(lowest), 1e-8)).sum(1)))


def label(name: str, batch: Batch) -> list[str]:
    return [
        name + " (kept aside)" * (name in ASIDE),
        f"{batch.start.shape[1]}" + ", bounded" * bool(batch.bounds),
    ]


def with_mean(rows: list[list[Any]]) -> list[list[str]]:
    """Floats get two digits, and their columns a geometric mean."""

    def text(cell: Any) -> str:
        return f"{cell:.{max(1 - math.floor(math.log10(cell)), 0)}f}" if isinstance(cell, float) else cell

    columns = [[cell for cell in column if isinstance(cell, float)] for column in zip(*rows)]
    means = [f"**{text(geometric_mean(column))}**" if column else "" for column in columns]
    return [*([*map(text, row)] for row in rows), ["geo. mean", *means[1:]]]


def beside_scipy() -> str:
    rows: list[list[list[Any]]] = [[], []]
    for name in FAMILIES:
        batched.with_botorch(build(name, 3))  # warm up
        batch = build(name, _COUNT)
        loop, botorch = timed(batched.scipy_loop, batch), timed(batched.with_botorch, batch)
        for options, lines in zip((SCIPYS, {}), rows):
            run = timed(partial(batched.ours, **options), batch)
            ours, theirs = run[0].evaluations, loop[0].evaluations
            ratios = (
                loop[1] / run[1],
                ours.mean() / theirs.mean(),
                ours.max() / theirs.max(),
                run[1] / botorch[1],
            )
            lines.append(
                [*label(name, batch), f"{run[1]:.3f}", *ratios, " : ".join(solved_counts(run, loop))]
            )
            print(*lines[-1], flush=True)
    header = [
        "n",
        "Seconds",
        "Times as fast",
        "Evaluations",
        "Of the slowest",
        "Seconds over BoTorch's",
        "Solved",
    ]
    titles = "At SciPy's tolerances", "With defaults"
    return "\n\n".join(table([title, *header], with_mean(lines)) for title, lines in zip(titles, rows))


def beside_others() -> str:
    rows, fits = [], []
    batched.levenberg_marquardt(build(_FITS[0], 3))  # warm up
    for name in FAMILIES:
        batch = build(name, _COUNT)
        run = timed(partial(batched.ours, **SCIPYS), batch)
        if not batch.bounds:
            first, again = timed(jitted := batched.compiled_optimistix(), batch, 0), timed(jitted, batch)
            rows.append(
                [
                    *label(name, batch),
                    run[1] / first[1],
                    run[1] / again[1],
                    " : ".join(solved_counts(run, again)),
                ]
            )
        if name in _FITS:
            others = [
                timed(method, batch) for method in (batched.least_squares_loop, batched.levenberg_marquardt)
            ]
            ratios = [run[1] / seconds for _, seconds in others]
            fits.append([*label(name, batch), *ratios, " : ".join(solved_counts(run, *others))])
    return "\n\n".join(
        [
            table(
                ["Seconds over optimistix's", "n", "With compiling", "Compiled", "Solved"], with_mean(rows)
            ),
            table(
                ["Seconds over", "n", "A loop of least_squares", "Batched Levenberg-Marquardt", "Solved"],
                with_mean(fits),
            ),
        ]
    )


def growth() -> str:
    counts, rows = [10**power for power in range(1, 6)], []
    for name, largest in _LARGEST.items():
        batches = [build(name, count) for count in counts if count <= largest]
        seconds = [timed(batched.ours, batch)[1] for batch in batches]
        sizes = [peak_bytes(partial(batched.ours, batch)) / 2**20 for batch in batches]
        for unit, values in (("seconds", seconds), ("MiB", sizes)):
            cells = [f"{value:.3g}" if value < 1000 else f"{value:.0f}" for value in values]
            factor = max(after / before for before, after in zip(values, values[1:]))
            rows.append([f"{name}, {unit}", *cells, *[""] * (len(counts) - len(cells)), f"{factor:.1f}"])
    return table(["B", *(f"{count:,}" for count in counts), "Largest factor"], rows)


def own_time(is_ours: bool, size: int, limit: float | None) -> float:
    """Milliseconds for each call, but for those from entering the loss until its gradient arrives."""
    torch.manual_seed(0)
    rows, targets = (
        (torch.randn(2 * size, size) * torch.logspace(-1, 0, size)).double(),
        torch.randn(2 * size).double(),
    )
    start, entries, exits = torch.zeros(size).double(), list[float](), list[float]()

    def loss(x: Tensor) -> Tensor:
        entries.append(time.perf_counter())
        x.register_hook(lambda _: exits.append(time.perf_counter()))  # type: ignore[no-untyped-call]
        return (1 + (rows @ x - targets) ** 2).sqrt().sum()

    def for_scipy(at: Any) -> tuple[float, Any]:
        value = loss(x := torch.tensor(at, requires_grad=True))
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    bounds: Any = limit and scipy.optimize.Bounds(-limit, limit)
    began = time.perf_counter()
    while len(entries) < 300:
        if is_ours:
            minimize(loss, start, bounds=bounds)
        else:
            scipy.optimize.minimize(for_scipy, start.numpy(), jac=True, method="L-BFGS-B", bounds=bounds)
    return 1e3 * (time.perf_counter() - began - (math.fsum(exits) - math.fsum(entries))) / len(entries)


def single() -> str:
    sizes, rows = (2, 10, 30, 100), []
    with threadpool_limits(1, "blas"):
        for title, limit in (("Free", None), ("Bounded", 0.3)):
            cells = []
            for size in sizes:
                pairs = [[own_time(is_ours, size, limit) for is_ours in (True, False)] for _ in range(9)]
                ours, theirs = map(median, zip(*pairs))
                cells.append(f"{ours:.3f} / {theirs:.3f} = {ours / theirs:.1f}")
            rows.append([title, *cells])
    return table(["Milliseconds, over SciPy's", *(f"n = {size}" for size in sizes)], rows)


def main() -> None:
    tables = {"scipy": beside_scipy, "others": beside_others, "growth": growth, "single": single}
    parser = reporting.arguments(__doc__, seeds=False)
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    args = parser.parse_args()
    for name in args.tables:
        reporting.publish(
            args, "benchmarks-minimize.md", name, f"{reporting.hardware()}.\n\n{tables[name]()}"
        )


if __name__ == "__main__":
    main()
