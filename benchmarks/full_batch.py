"""Closure calls and seconds to the same loss, over those of torch.optim.LBFGS."""

from pathlib import Path
from statistics import geometric_mean, median

from tqdm import tqdm

from harness import reporting
from peers.solvers import BASELINE, SOLVERS, Trace, ratios, run
from problems.further import FURTHER
from problems.suite import SUITE, Problem
from torch_sso_examples.curves import table

Traces = dict[str, dict[str, list[Trace]]]  # by method, then problem, then seed
_BASELINE = "torch LBFGS, history 100"


def measure(problems: dict[str, Problem], methods: list[str], data: Path, seeds: int) -> Traces:
    solvers = {_BASELINE: BASELINE, **{name: SOLVERS[name] for name in methods}}
    traces: Traces = {method: {name: [] for name in problems} for method in solvers}
    for name, problem in tqdm(problems.items(), "problems"):
        for solver in solvers.values():
            run(solver, problem.build(data, 0), 5)  # warm up
        for seed in range(seeds):
            for method, solver in solvers.items():
                traces[method][name].append(run(solver, problem.build(data, seed), problem.budget))
    return traces


def tables(traces: Traces) -> str:
    baseline, parts = traces[_BASELINE], []
    for index, title in enumerate(("Closure calls", "Seconds")):
        rows = []
        for method in list(traces)[1:]:
            medians = [
                median(
                    ratios(ours, theirs)[index] for ours, theirs in zip(traces[method][name], baseline[name])
                )
                for name in baseline
            ]
            rows.append(
                [method, *(f"{value:.2f}" for value in medians), f"**{geometric_mean(medians):.2f}**"]
            )
        parts.append(table([title, *baseline, "geo. mean"], rows))
    losses = [
        [method, *(f"{median(trace.best for trace in runs):.5g}" for runs in by_problem.values())]
        for method, by_problem in traces.items()
    ]
    return "\n\n".join([*parts, table(["Lowest loss", *baseline], losses)])


def main() -> None:
    parser = reporting.arguments(__doc__, data=True)
    parser.add_argument("--no-peers", action="store_true", help="run only LQNSSO and the baseline")
    args = parser.parse_args()
    caption = f"Medians of {args.seeds} seeds. {reporting.hardware()}.\n\n"
    for name, problems, methods in (
        ("full-batch", SUITE, ["LQNSSO"] if args.no_peers else list(SOLVERS)),
        ("further", FURTHER, ["LQNSSO"]),
    ):
        traces = measure(problems, methods, args.data_dir, args.seeds)
        reporting.publish(args, "benchmarks.md", name, caption + tables(traces))


if __name__ == "__main__":
    main()
