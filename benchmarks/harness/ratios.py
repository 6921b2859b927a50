"""Runs solvers side by side, and tabulates their calls and seconds to the same loss over the baseline's."""

from collections.abc import Container
from pathlib import Path
from statistics import geometric_mean, median

from tqdm import tqdm

from peers.solvers import Solver, Trace, ratios, run
from problems.suite import Problem
from torch_sso_examples.curves import table

Traces = dict[str, dict[str, list[Trace]]]  # by method, then problem, then seed
BASELINE_NAME = "torch LBFGS, history 100"


def measure(problems: dict[str, Problem], solvers: dict[str, Solver], data: Path, seeds: int) -> Traces:
    traces: Traces = {method: {name: [] for name in problems} for method in solvers}
    for name, problem in tqdm(problems.items(), "problems"):
        for solver in solvers.values():
            run(solver, problem.build(data, 0), 12)  # warm up
        for seed in range(seeds):
            for method, solver in solvers.items():
                traces[method][name].append(run(solver, problem.build(data, seed), problem.budget))
    return traces


def tables(traces: Traces, digits: int = 5, untimed: Container[str] = ()) -> str:
    """The first method is the baseline. One with no runs on a problem gets an empty cell, and no mean."""
    baseline, parts = next(iter(traces.values())), []
    for index, title in enumerate(("Closure calls", "Seconds")):
        rows = []
        for method in list(traces)[1:]:
            if title == "Seconds" and method in untimed:
                continue
            medians = {
                name: median(ratios(ours, theirs)[index] for ours, theirs in zip(runs, baseline[name]))
                for name, runs in traces[method].items()
                if runs
            }
            mean = f"**{geometric_mean(medians.values()):.2f}**" if len(medians) == len(baseline) else ""
            rows.append(
                [method, *(f"{medians[name]:.2f}" if name in medians else "" for name in baseline), mean]
            )
        parts.append(table([title, *baseline, "geo. mean"], rows))
    losses = [
        [method, *(f"{lowest(runs):.{digits}g}" if runs else "" for runs in by_problem.values())]
        for method, by_problem in traces.items()
    ]
    return "\n\n".join([*parts, table(["Lowest loss", *baseline], losses)])


def lowest(runs: list[Trace]) -> float:
    return median(trace.best for trace in runs)
