"""Closure calls and seconds to the same loss, over those of torch.optim.LBFGS."""

from pathlib import Path

from tqdm import tqdm

from harness import reporting
from harness.ratios import BASELINE_NAME, Traces, tables
from peers.solvers import BASELINE, SOLVERS, run
from problems.further import FURTHER
from problems.suite import SUITE, Problem


def measure(problems: dict[str, Problem], methods: list[str], data: Path, seeds: int) -> Traces:
    solvers = {BASELINE_NAME: BASELINE, **{name: SOLVERS[name] for name in methods}}
    traces: Traces = {method: {name: [] for name in problems} for method in solvers}
    for name, problem in tqdm(problems.items(), "problems"):
        for solver in solvers.values():
            run(solver, problem.build(data, 0), 5)  # warm up
        for seed in range(seeds):
            for method, solver in solvers.items():
                traces[method][name].append(run(solver, problem.build(data, seed), problem.budget))
    return traces


def main() -> None:
    parser = reporting.arguments(__doc__, data=True)
    parser.add_argument("--no-peers", action="store_true", help="run only LQNSSO and the baseline")
    args = parser.parse_args()
    ours = ["LQNSSO", "LQNSSO, metric off"]
    caption = f"Medians of {args.seeds} seeds. {reporting.hardware()}.\n\n"
    for name, problems, methods in (
        ("full-batch", SUITE, ours if args.no_peers else list(SOLVERS)),
        ("further", FURTHER, ours),
    ):
        traces = measure(problems, methods, args.data_dir, args.seeds)
        reporting.publish(args, "benchmarks.md", name, caption + tables(traces))


if __name__ == "__main__":
    main()
