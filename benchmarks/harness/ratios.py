"""Tables of calls and seconds to the same loss, over the baseline's."""

from statistics import geometric_mean, median

from peers.solvers import Trace, ratios
from torch_sso_examples.curves import table

Traces = dict[str, dict[str, list[Trace]]]  # by method, then problem, then seed
BASELINE_NAME = "torch LBFGS, history 100"


def tables(traces: Traces, digits: int = 5) -> str:
    """A method with no runs on a problem gets an empty cell, and no mean."""
    baseline, parts = traces[BASELINE_NAME], []
    for index, title in enumerate(("Closure calls", "Seconds")):
        rows = []
        for method in list(traces)[1:]:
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
