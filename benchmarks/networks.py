"""LQNSSO on networks of everyday width, beside torch's LBFGS, SOAP and self-scaled Broyden."""

from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

from harness import reporting
from harness.ratios import BASELINE_NAME, Traces, lowest, measure, tables
from peers.broyden import SelfScaledBroyden
from peers.solvers import BASELINE, SOLVERS, Trace, run, soap, stepping
from problems.networks import ASIDE, NETWORKS
from problems.suite import Problem
from torch_sso import LQNSSO

_SOAP_RATES = (1e-3, 3e-3, 1e-2)
_DENSE_BYTES = 2**33  # Broyden runs where its n × n matrix would fit in this
_TIMED = {BASELINE_NAME: BASELINE, **{name: SOLVERS[name] for name in ("LQNSSO", "LQNSSO, metric off")}}
_SHORT, _BROYDEN, _SOAP = "LQNSSO, history 40", "Self-scaled Broyden", "SOAP"


class Job(NamedTuple):
    method: str
    problem: str
    seed: int
    lr: float = 0.0


def untimed(job: Job) -> Trace:
    problem = {**NETWORKS, **ASIDE}[job.problem]
    solver = {
        _SHORT: stepping(LQNSSO, history_size=40),
        _BROYDEN: stepping(SelfScaledBroyden),
        _SOAP: soap(job.lr, problem.budget),
    }[job.method]
    return run(solver, problem.build(Path(), job.seed), problem.budget)


def peers(problems: dict[str, Problem], seeds: int) -> tuple[Traces, list[float]]:
    """The methods that are compared by calls alone, and SOAP's best rates on the first seed."""
    sizes = {name: sum(p.numel() for p in problem.build(Path(), 0)[0]) for name, problem in problems.items()}
    trials = [Job(_SOAP, name, 0, lr) for name in problems for lr in _SOAP_RATES]
    done = dict(zip(trials, reporting.in_parallel(untimed, trials, "SOAP's rates")))
    rates = {
        name: min((j for j in trials if j.problem == name), key=lambda j: done[j].best).lr
        for name in problems
    }
    jobs = [
        Job(method, name, seed, rates[name] * (method == _SOAP))
        for method in (_SHORT, _SOAP, _BROYDEN)
        for name in problems
        for seed in range(seeds)
        if method != _BROYDEN or 8 * sizes[name] ** 2 < _DENSE_BYTES
    ]
    new = [job for job in jobs if job not in done]
    done.update(zip(new, reporting.in_parallel(untimed, new, "peers")))
    traces: Traces = {job.method: {name: [] for name in problems} for job in jobs}
    for job in jobs:
        traces[job.method][job.problem].append(done[job])
    return traces, list(rates.values())


def compare(problems: dict[str, Problem], seeds: int) -> str:
    timed = measure(problems, _TIMED, Path(), seeds)
    others, rates = peers(problems, seeds)
    traces = {**timed, **others}
    on, off = traces["LQNSSO"], traces["LQNSSO, metric off"]
    gain = geometric_mean(lowest(off[name]) / lowest(on[name]) for name in problems)
    return (
        f"{tables(traces, 2, untimed=others)}\n\nThe metric ends {gain:.0f} times lower (geometric mean). "
        f"SOAP's rates were {', '.join(map(str, rates))}."
    )


def main() -> None:
    sets = {"networks": NETWORKS, "aside": ASIDE}
    parser = reporting.arguments(__doc__)
    parser.add_argument("--tables", nargs="+", choices=sets, default=sets)
    args = parser.parse_args()
    caption = f"Medians of {args.seeds} seeds. {reporting.hardware()}.\n\n"
    for name in args.tables:
        reporting.publish(args, "benchmarks.md", name, caption + compare(sets[name], args.seeds))


if __name__ == "__main__":
    main()
