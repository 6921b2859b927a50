"""Closure calls and seconds to the same loss, over those of torch.optim.LBFGS."""

from harness import reporting
from harness.ratios import BASELINE_NAME, measure, tables
from peers.solvers import BASELINE, SOLVERS
from problems.further import FURTHER
from problems.suite import SUITE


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
        solvers = {BASELINE_NAME: BASELINE, **{method: SOLVERS[method] for method in methods}}
        traces = measure(problems, solvers, args.data_dir, args.seeds)
        reporting.publish(args, "benchmarks.md", name, caption + tables(traces))


if __name__ == "__main__":
    main()
