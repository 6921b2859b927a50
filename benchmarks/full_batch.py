"""Closure calls and seconds to the same loss, over those of torch.optim.LBFGS."""

from harness import reporting
from harness.ratios import BASELINE_NAME, measure, tables
from peers.solvers import BASELINE, SOLVERS
from problems.further import FURTHER
from problems.suite import SUITE


def main() -> None:
    parser = reporting.arguments(__doc__, data=True)
    parser.add_argument("--no-peers", action="store_true", help="leave the table of other libraries as it is")
    args = parser.parse_args()
    ours = ["LQNSSO", "LQNSSO, metric off"]
    caption = f"Medians of {args.seeds} seeds. {reporting.hardware()}.\n\n"
    peers = [name for name in SOLVERS if not name.startswith("LQNSSO")]
    sets = [
        ("full-batch", SUITE, [name for name in SOLVERS if name not in peers]),
        ("further", FURTHER, ours),
    ]
    for name, problems, methods in sets + [("peers", SUITE, peers)] * (not args.no_peers):
        solvers = {BASELINE_NAME: BASELINE, **{method: SOLVERS[method] for method in methods}}
        traces = measure(problems, solvers, args.data_dir, args.seeds)
        reporting.publish(args, "benchmarks.md", name, caption + tables(traces))


if __name__ == "__main__":
    main()
