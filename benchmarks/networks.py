"""LQNSSO on networks of everyday width, beside torch's LBFGS, SOAP and self-scaled Broyden."""

from pathlib import Path
from statistics import geometric_mean

from tqdm import tqdm

from harness import reporting
from harness.ratios import BASELINE_NAME, Traces, lowest, tables
from peers.broyden import SelfScaledBroyden
from peers.solvers import BASELINE, SOLVERS, run, soap, stepping
from problems.networks import ASIDE, NETWORKS
from problems.suite import Problem
from torch_sso import LQNSSO

_SOAP_RATES = (1e-3, 3e-3, 1e-2)
_DENSE_BYTES = 2**33  # Broyden runs where its n × n matrix would fit in this
_BROYDEN = "Self-scaled Broyden"
_SOLVERS = {
    BASELINE_NAME: BASELINE,
    "LQNSSO": SOLVERS["LQNSSO"],
    "LQNSSO, history 40": stepping(LQNSSO, history_size=40),
    "LQNSSO, metric off": SOLVERS["LQNSSO, metric off"],
    _BROYDEN: stepping(SelfScaledBroyden),
}


def measure(problems: dict[str, Problem], seeds: int) -> str:
    traces: Traces = {method: {name: [] for name in problems} for method in (*_SOLVERS, "SOAP")}
    rates = []
    for name, problem in tqdm(problems.items(), "problems"):
        size = sum(param.numel() for param in problem.build(Path(), 0)[0])
        solvers = {m: solver for m, solver in _SOLVERS.items() if m != _BROYDEN or 8 * size**2 < _DENSE_BYTES}
        for solver in (*solvers.values(), soap(1e-3, 10)):
            run(solver, problem.build(Path(), 0), 10)  # warm up
        tried = {
            lr: run(soap(lr, problem.budget), problem.build(Path(), 0), problem.budget) for lr in _SOAP_RATES
        }
        rate = min(tried, key=lambda lr: tried[lr].best)
        rates.append(f"{rate:g}")
        traces["SOAP"][name].append(tried[rate])
        for seed in range(seeds):
            for method, solver in {**solvers, "SOAP": soap(rate, problem.budget)}.items():
                if len(traces[method][name]) == seed:
                    traces[method][name].append(run(solver, problem.build(Path(), seed), problem.budget))
    on, off = traces["LQNSSO"], traces["LQNSSO, metric off"]
    gain = geometric_mean(lowest(off[name]) / lowest(on[name]) for name in problems)
    return (
        f"{tables(traces, 2)}\n\nThe metric ends {gain:.0f} times lower (geometric mean). "
        f"SOAP's rates were {', '.join(rates)}."
    )


def main() -> None:
    args = reporting.arguments(__doc__).parse_args()
    caption = f"Medians of {args.seeds} seeds. {reporting.hardware()}.\n\n"
    for name, problems in (("networks", NETWORKS), ("aside", ASIDE)):
        reporting.publish(args, "benchmarks.md", name, caption + measure(problems, args.seeds))


if __name__ == "__main__":
    main()
