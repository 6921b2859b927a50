"""How often a curve fit reaches its minimum, and how often it claims to have converged elsewhere."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from harness import reporting
from problems import curves
from problems.curves import Curves
from torch_sso import LQNSSO, minimize, scipy_method
from torch_sso_examples.curves import table

Ending = tuple[Any, bool]  # the point, and whether it is said to be converged
Method = Callable[[Curves], tuple[Tensor, Tensor]]


def one_by_one(solve: Callable[[Curves, Tensor, Tensor], Ending], fits: Curves) -> tuple[Tensor, Tensor]:
    points, claims = zip(*(solve(fits, start, seen) for start, seen in zip(fits.starts, fits.seen)))
    return torch.stack(list(map(torch.as_tensor, points))), torch.tensor(list(map(bool, claims)))


def single(fits: Curves, start: Tensor, seen: Tensor) -> Ending:
    found = minimize(fits.loss, start, (seen,))
    return found.x, found.converged


def batched(fits: Curves) -> tuple[Tensor, Tensor]:
    found = minimize(fits.loss, fits.starts, (fits.seen,), batched=True)
    return found.x, found.converged


def optimizer(fits: Curves, start: Tensor, seen: Tensor) -> Ending:
    x = start.clone().requires_grad_()
    method = LQNSSO([x])

    def closure() -> Tensor:
        method.zero_grad()
        (loss := fits.loss(x, seen)).backward()
        return loss

    for _ in range(500):
        method.step(closure)
        if method.report.reason != "max_iter":
            break
    return x.detach(), method.report.converged


@np.errstate(all="ignore")
def by_differences(method: Any, fits: Curves, start: Tensor, seen: Tensor) -> Ending:
    def loss(x: Any) -> float:
        return float(np.square(fits.numpy_residuals(x, seen.numpy())).sum())

    found = scipy.optimize.minimize(loss, start.numpy(), method=method)
    return found.x, found.success


METHODS: dict[str, Method] = {
    "`minimize`": partial(one_by_one, single),
    "Batched": batched,
    "LQNSSO": partial(one_by_one, optimizer),
    "`scipy_method`": partial(one_by_one, partial(by_differences, scipy_method)),
    "L-BFGS-B": partial(one_by_one, partial(by_differences, "L-BFGS-B")),
}


def families(folder: Path, count: int) -> dict[str, dict[str, Curves]]:
    torch.manual_seed(0)
    certified = {name: curves.nist(folder, name)[0] for name in curves.NIST}
    simulated = {
        "Saturation": curves.saturation(count),
        "BoxBOD, bootstrapped": curves.bootstrap(certified["BoxBOD"], count),
        "Dose-response": curves.dose_response(count),
        "Decay time": curves.decay_time(count),
        "Peak": curves.peak(count),
    }
    return {"NIST": certified, **{name: {name: curves.solved(fits)} for name, fits in simulated.items()}}


def cell(method: Method, family: dict[str, Curves]) -> str:
    solved = false = 0
    for name, fits in family.items():
        found, claims = method(fits)
        right = fits.are_solved(found)
        solved, false = solved + int(right.sum()), false + int((claims & ~right).sum())
        if (claims & ~right).any():
            print(f"{name}: a false claim at {found[claims & ~right][0].tolist()}", file=sys.stderr)
    return f"{solved} / {false}"


def main() -> None:
    parser = reporting.arguments(__doc__, data=True, seeds=False)
    parser.add_argument("--count", type=int, default=100, help="of the fits in each simulated family")
    args = parser.parse_args()
    rows = [
        [name, str(sum(len(fits.starts) for fits in family.values()))]
        + [cell(method, family) for method in METHODS.values()]
        for name, family in families(args.data_dir / "nist", args.count).items()
    ]
    reporting.publish(
        args, "stopping.md", "curve-fits", table(["Solved / false claims", "Fits", *METHODS], rows)
    )


if __name__ == "__main__":
    main()
