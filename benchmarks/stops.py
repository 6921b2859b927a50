"""Whether the reason for a stop is true, and what the stop costs, beside SciPy's L-BFGS-B."""

import itertools
import warnings
from collections.abc import Callable
from functools import partial
from statistics import mean, median
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from harness import minima, reporting
from harness.recorded import recorded_rows
from harness.store import Store
from problems import cutest, fits
from problems.fits import Small
from torch_sso import LQNSSO
from torch_sso_examples.curves import table

_CALLS = 2000
_DTYPES = {"float64": torch.float64, "float32": torch.float32}
Function = Callable[[Tensor], tuple[float, Tensor]]
Stop = tuple[Tensor, bool | None]  # where, and whether it claims convergence; None if its calls ran out


class Job(NamedTuple):
    method: str
    dtype: str
    problem: str
    seed: int = 0


class Verdict(NamedTuple):
    claims: bool | None
    is_far: bool
    is_at_minimum: bool
    wasted: int


def ours(function: Function, x: Tensor, bounds: Any) -> Stop:
    optimizer = LQNSSO([x], bounds=bounds)

    def closure() -> float:
        loss, x.grad = function(x)
        return loss

    while not (report := optimizer.report) or report.reason == "max_iter":
        if report and report.total_evaluations >= _CALLS:
            return x, None
        optimizer.step(lambda: torch.tensor(closure(), dtype=x.dtype))
    return x, report.converged


def with_scipy(function: Function, x: Tensor, bounds: Any, **options: float) -> Stop:
    def evaluate(at: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = function(torch.tensor(at, dtype=x.dtype))
        return loss, gradient.double().numpy()

    settings: Any = {"maxfun": _CALLS, **options}
    box = bounds and scipy.optimize.Bounds(*bounds)
    result = scipy.optimize.minimize(
        evaluate, x.double(), jac=True, method="L-BFGS-B", bounds=box, options=settings
    )
    return torch.tensor(result.x, dtype=x.dtype), None if result.status == 1 else result.success


_METHODS: dict[str, Callable[[Function, Tensor, Any], Stop]] = {
    "LQNSSO": ours,
    "SciPy": with_scipy,
    "SciPy, tolerances 0": partial(with_scipy, ftol=0, gtol=0),
}


def build(job: Job) -> Small:
    torch.manual_seed(job.seed)
    problem = fits.FITS[job.problem]() if job.problem in fits.FITS else cutest.small(job.problem)
    if problem.bounds is None:
        return problem
    low, high = (torch.as_tensor(side).to(_DTYPES[job.dtype]).double() for side in problem.bounds)
    return problem._replace(bounds=(low, high))


def judge(job: Job) -> Verdict:
    warnings.simplefilter("ignore")  # some problems overflow far from their solutions
    problem, dtype, losses = build(job), _DTYPES[job.dtype], list[float]()

    def function(x: Tensor) -> tuple[float, Tensor]:
        found = minima.evaluate(problem, x)
        losses.append(found[0])
        return found

    x, claims = _METHODS[job.method](function, problem.start.to(dtype), problem.bounds)
    if claims is None:
        return Verdict(None, False, False, 0)
    best = minima.polished(problem, x)
    reached, least = (minima.evaluate(problem, point.double())[0] for point in (x, best))
    noise, nothing = minima.rounding(problem, x.double(), dtype), 1e-8 * min(abs(losses[0]), 1)
    last_gain = next(call for call, loss in enumerate(losses, 1) if loss <= min(losses) + 10 * noise)
    return Verdict(
        claims,
        reached - least > 1e-3 * abs(least) + 100 * noise + nothing,
        reached - least <= 1e-6 * abs(least) + 10 * noise + nothing,
        len(losses) - last_gain,
    )


def row(verdicts: list[Verdict]) -> list[str]:
    ended = [verdict for verdict in verdicts if verdict.claims is not None]
    there, wasted = [v for v in ended if v.is_at_minimum], [v.wasted for v in ended]
    counts = (
        len(ended),
        len(there),
        sum(bool(v.claims) and v.is_far for v in ended),
        sum(not v.claims for v in there),
    )
    return [*map(str, counts), f"{median(wasted):.0f}", f"{mean(wasted):.0f}"]


def main() -> None:
    parser = reporting.arguments(__doc__, store=True)
    parser.add_argument("--no-peers", action="store_true", help="leave SciPy's rows as they are")
    args, names = parser.parse_args(), cutest.names()
    sets = {
        "Fits": list(itertools.product(fits.TUNING, range(args.seeds))),
        "Fits kept aside": list(itertools.product(fits.ASIDE, range(args.seeds))),
        "CUTEst": [(name, 0) for name in names[::2]],
        "CUTEst kept aside": [(name, 0) for name in names[1::2]],
    }
    groups = {
        (f"{title} ({len(problems)})", dtype, method): [Job(method, dtype, *problem) for problem in problems]
        for (title, problems), dtype, method in itertools.product(sets.items(), _DTYPES, _METHODS)
    }
    recorded = recorded_rows("stopping.md", "stops") if args.no_peers else []
    kept = {tuple(cells[:3]): cells for cells in recorded if cells[2] != "LQNSSO"}
    store = Store(judge, args.store)
    # At once, so that no core waits for a slow problem.
    store.run(job for labels, jobs in groups.items() if labels not in kept for job in jobs)
    rows = [
        kept.get(labels) or [*labels, *row([store.results[job] for job in jobs])]
        for labels, jobs in groups.items()
    ]
    header = [
        "Runs",
        "",
        "",
        "Stop",
        "At a minimum",
        "False claims",
        "False failures",
        "Wasted: median",
        "Mean",
    ]
    reporting.publish(args, "stopping.md", "stops", table(header, rows))


if __name__ == "__main__":
    main()
