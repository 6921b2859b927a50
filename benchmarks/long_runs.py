"""Long fits of PINNs, by the loss and by the error against the true solution."""

import itertools
import math
import time
from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import partial
from statistics import geometric_mean, median
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from harness import reporting
from harness.recorded import recorded_rows
from harness.store import Store
from peers.broyden import SelfScaledBroyden
from peers.gauss_newton import gauss_newton
from peers.solvers import TORCH_OPTIONS
from problems.pinns import BUNDLES, EQUATIONS, NATURAL, Pinn
from torch_sso import LQNSSO, GaussNewton
from torch_sso_examples.curves import table

_CALLS, _SECONDS = (3000, 10_000), 60
_DTYPES = {"float64": torch.float64, "float32": torch.float32}
_OURS, _SHORT, _BROYDEN, _NEWTON = "LQNSSO", "LQNSSO, history 100", "Self-scaled Broyden", "Gauss-Newton"
OUR_NEWTON = "`GaussNewton`"
_OPTIMIZERS: dict[str, Callable[..., Any]] = {
    _OURS: LQNSSO,
    _SHORT: partial(LQNSSO, history_size=100),
    "torch LBFGS": partial(torch.optim.LBFGS, **TORCH_OPTIONS),
    _BROYDEN: SelfScaledBroyden,
}
_RECIPE = {
    "as printed": (False, BUNDLES),
    "in natural units": (True, BUNDLES),
    "and with 4,096 points": (True, 4 * BUNDLES),
}
Cells = dict[tuple[int, str, str], str]  # by calls, method and equation


class Job(NamedTuple):
    """It ends at either limit, or when the method can go no further."""

    method: str
    equation: str
    dtype: str
    seed: int = 0
    calls: float = math.inf
    seconds: float = math.inf
    is_timed: bool = False


class Mark(NamedTuple):
    """Where a run stands after a step."""

    calls: int
    seconds: float
    loss: float
    error: float


def steps(method: str, pinn: Pinn) -> Iterator[tuple[int, float]]:
    """The calls so far and the lowest loss, after each step."""
    if method == _NEWTON:
        yield from enumerate(gauss_newton(pinn), 1)
        return
    if method == OUR_NEWTON:
        newton = GaussNewton(pinn.parameters())
        while True:
            newton.step(pinn.residuals)
            yield newton.report.total_evaluations, newton.report.loss
    optimizer, calls, lowest = _OPTIMIZERS[method](pinn.parameters()), 0, math.inf

    def closure() -> Tensor:
        nonlocal calls, lowest
        optimizer.zero_grad()
        loss = pinn.loss()
        loss.backward()
        calls, lowest = calls + 1, min(lowest, loss.item())
        return loss

    while True:
        optimizer.step(closure)
        yield calls, lowest


def follow(job: Job) -> list[Mark]:
    """Five steps without a gain end the run. Only the last mark within each limit has its error."""
    torch.manual_seed(job.seed)
    pinn, marks, seconds = Pinn(job.equation, _DTYPES[job.dtype], is_timed=job.is_timed), list[Mark](), 0.0
    path, kept = steps(job.method, pinn), dict[int, tuple[int, Tensor]]()
    while len(marks) < 6 or marks[-1].loss < marks[-6].loss:
        start = time.perf_counter()
        calls, loss = next(path, (0, math.nan))
        seconds += time.perf_counter() - start
        if not 0 < calls <= job.calls or seconds > job.seconds:
            break
        kept[bisect_left(_CALLS, calls)] = len(marks), parameters_to_vector(pinn.parameters()).detach()
        marks.append(Mark(calls, seconds, loss, math.nan))
    for index, weights in kept.values():
        vector_to_parameters(weights, pinn.parameters())
        marks[index] = marks[index]._replace(error=pinn.error())
    return marks


def cell(marks: list[Mark]) -> str:
    return f"{median(mark.loss for mark in marks):.1e} / {median(mark.error for mark in marks):.1e}"


def recorded_peers(dtype: str) -> Cells:
    """The published cells of the methods that are not ours."""
    header, *rows = recorded_rows("benchmarks-long.md", f"calls-{dtype}")
    places = itertools.product(_CALLS, EQUATIONS)
    return {
        (calls, method, name): text
        for (calls, name), row in zip(places, (row for row in rows if row[0] in EQUATIONS), strict=True)
        for method, text in zip(header[1:], row[1:])
        if method not in (_OURS, _SHORT)
    }


def by_calls(store: Store[Job, list[Mark]], dtype: str, seeds: int, known: Cells) -> str:
    def jobs(method: str, equation: str) -> list[Job]:
        return [Job(method, equation, dtype, seed, max(_CALLS)) for seed in range(seeds)]

    def at(calls: int, method: str, equation: str) -> list[Mark]:
        return [max(m for m in store.results[job] if m.calls <= calls) for job in jobs(method, equation)]

    new = [place for place in itertools.product(_CALLS, _OPTIMIZERS, EQUATIONS) if place not in known]
    store.run(job for _, method, name in new for job in jobs(method, name))
    cells = known | {place: cell(at(*place)) for place in new}
    parts = []
    for calls in _CALLS:
        rows = [[name, *(cells[calls, method, name] for method in _OPTIMIZERS)] for name in EQUATIONS]
        ratios = [
            median(a.loss / b.loss for a, b in zip(at(calls, _OURS, name), at(calls, _SHORT, name)))
            for name in EQUATIONS
        ]
        parts += [
            table([f"{dtype}, {calls:,} calls", *_OPTIMIZERS], rows),
            f"The default's loss is {geometric_mean(ratios):.2g} of that with history 100 (geometric mean), "
            f"and {max(ratios):.2g} at worst.",
        ]
    return "\n\n".join(parts)


def by_seconds(dtype: str) -> str:
    methods, rows = (_OURS, _BROYDEN, _NEWTON), []
    for name in EQUATIONS:
        Pinn(name, _DTYPES[dtype], is_timed=True).loss().backward()  # warm up
        runs = [follow(Job(method, name, dtype, seconds=_SECONDS, is_timed=True)) for method in methods]
        short = follow(Job(_SHORT, name, dtype, calls=_CALLS[0], is_timed=True))[-1]
        reached = next((f"{m.seconds / short.seconds:.2f}" for m in runs[0] if m.loss <= short.loss), "never")
        rows.append([name, *(cell(marks[-1:]) for marks in runs), reached])
        print(*rows[-1], flush=True)
    return table([f"{dtype}, {_SECONDS} s", *methods, "Seconds to history 100's loss"], rows)


def follow_recipe(job: tuple[str, str, int]) -> tuple[float, float, float]:
    """The loss, that at new points, and the error."""
    name, stage, seed = job
    has_units, bundles = _RECIPE[stage]
    torch.manual_seed(seed)
    pinn = Pinn(name, torch.float64, NATURAL[name] if has_units else None, bundles)
    next(calls for calls, _ in steps(_OURS, pinn) if calls >= _CALLS[0])
    return pinn.loss().item(), pinn.loss(pinn.draw()).item(), pinn.error()


def recipe(store: Store[tuple[str, str, int], tuple[float, float, float]], seeds: int) -> str:
    store.run(itertools.product(NATURAL, _RECIPE, range(seeds)))
    rows = []
    for name, stage in itertools.product(NATURAL, _RECIPE):
        losses, elsewhere, errors = zip(*(store.results[name, stage, seed] for seed in range(seeds)))
        figures = median(losses), median(elsewhere), median(errors), max(errors)
        rows.append([name, stage, *(f"{figure:.1e}" for figure in figures)])
    return table(["", "", "Loss", "At new points", "Error", "Worst error"], rows)


def main() -> None:
    parser = reporting.arguments(__doc__, store=True)
    names = ["calls", "recipe", "seconds"]
    parser.add_argument("--tables", nargs="+", choices=names, default=names)
    parser.add_argument("--dtypes", nargs="+", choices=_DTYPES, default=_DTYPES, help="for the calls")
    parser.add_argument("--no-peers", action="store_true", help="keep the rivals' columns at equal calls")
    args = parser.parse_args()
    caption = f"Medians of {args.seeds} seeds. {reporting.hardware(1)}."
    if "calls" in args.tables:
        for dtype in args.dtypes:
            known = recorded_peers(dtype) if args.no_peers else {}
            text = by_calls(Store(follow, args.store), dtype, args.seeds, known)
            reporting.publish(args, "benchmarks-long.md", f"calls-{dtype}", f"{caption}\n\n{text}")
    if "recipe" in args.tables:
        text = recipe(Store(follow_recipe, args.store), args.seeds)
        reporting.publish(args, "benchmarks-long.md", "recipe", f"{caption}\n\n{text}")
    if "seconds" in args.tables:
        parts = [f"One seed. {reporting.hardware()}.", *map(by_seconds, _DTYPES)]
        reporting.publish(args, "benchmarks-long.md", "seconds", "\n\n".join(parts))


if __name__ == "__main__":
    main()
