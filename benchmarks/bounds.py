"""LQNSSO with bounds, beside SciPy's L-BFGS-B, pytorch-minimize and clamping inside torch's LBFGS."""

import warnings
from functools import partial
from pathlib import Path
from statistics import geometric_mean

from harness import reporting
from harness.ratios import Traces, measure, tables
from peers import bounded
from peers.solvers import Solver, Trace, run
from problems import cutest
from problems.bounded import ASIDE, BOUNDED, Bounded
from torch_sso_examples.curves import table

_METHODS = {
    "SciPy L-BFGS-B": bounded.with_scipy,
    "LQNSSO": bounded.ours,
    "torch LBFGS, clamped": bounded.with_clamping,
    "pytorch-minimize": bounded.with_pytorch_minimize,
}
_CUTEST_CALLS = 1000


def compare(problems: dict[str, Bounded], data: Path, seeds: int) -> str:
    traces: Traces = {method: {name: [] for name in problems} for method in _METHODS}
    for name, problem in problems.items():
        bounds = problem.bounds()
        solvers: dict[str, Solver] = {
            method: partial(solve, bounds=bounds) for method, solve in _METHODS.items()
        }
        for method, runs in measure({name: problem}, solvers, data, seeds).items():
            traces[method].update(runs)
    return tables(traces)


def calls_to_solve(name: str) -> list[int | None]:
    """For LQNSSO and SciPy: to the lower of their losses, within 1e-6 of it or 1e-8."""
    warnings.simplefilter("ignore")  # some problems overflow far from their solutions
    traces: list[Trace] = []
    for solve in (bounded.ours, bounded.with_scipy):
        problem, bounds = cutest.load(name)
        traces.append(run(partial(solve, bounds=bounds), problem, _CUTEST_CALLS))
    lowest = min(trace.best for trace in traces)
    target = lowest + max(1e-6 * abs(lowest), 1e-8)
    return [trace.calls_to(target) if trace.best <= target else None for trace in traces]


def collection() -> str:
    rows, names = [], cutest.names()
    for title, half in (("Kept aside", names[1::2]), ("Used in choosing the method", names[::2])):
        calls = list(reporting.in_parallel(calls_to_solve, half, title))
        solved = [str(sum(pair[method] is not None for pair in calls)) for method in (0, 1)]
        ratio = geometric_mean(ours / theirs for ours, theirs in calls if ours and theirs)
        lost = ", ".join(name for name, (ours, _) in zip(half, calls) if ours is None)
        rows.append([title, str(len(half)), *solved, f"{ratio:.2f}", lost])
    header = [
        "CUTEst",
        "Problems",
        "LQNSSO solves",
        "SciPy solves",
        "Calls over SciPy's",
        "SciPy ends lower on",
    ]
    return table(header, rows)


def main() -> None:
    parser = reporting.arguments(__doc__, data=True)
    sets = {"bounds": BOUNDED, "bounds-aside": ASIDE}
    parser.add_argument("--tables", nargs="+", choices=[*sets, "cutest"], default=[*sets, "cutest"])
    args = parser.parse_args()
    caption = f"Medians of {args.seeds} seeds. {reporting.hardware()}.\n\n"
    for name in args.tables:
        text = caption + compare(sets[name], args.data_dir, args.seeds) if name in sets else collection()
        reporting.publish(args, "bounds.md", name, text)


if __name__ == "__main__":
    main()
