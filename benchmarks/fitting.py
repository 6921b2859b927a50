"""`least_squares` beside SciPy's: NIST's certified digits, and the speed and the errors of batches."""

import time
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from harness import reporting
from harness.memory import peak_bytes
from problems import curves
from problems.curves import Curves
from torch_sso import least_squares
from torch_sso.fitting import Fit
from torch_sso_examples.curves import table

_PAGE = "least-squares.md"
_FAMILIES = {
    "Saturation": curves.saturation,
    "Dose-response": curves.dose_response,
    "Decay time": curves.decay_time,
    "Peak": curves.peak,
}
Ending = tuple[
    Any, Any, bool, int
]  # the point, its errors, whether it is said to be converged, and the calls


def ours(fits: Curves, row: int) -> Ending:
    fit = least_squares(fits.residuals, fits.starts[row], (fits.seen[row],))
    return fit.x, fit.stderr, fit.converged, fit.evaluations


@np.errstate(all="ignore")
def with_scipy(fits: Curves, row: int, **options: Any) -> Any:
    start, seen = fits.starts[row].numpy(), fits.seen[row].numpy()
    return scipy.optimize.least_squares(fits.numpy_residuals, start, args=(seen,), **options)


def theirs(fits: Curves, row: int, **options: Any) -> Ending:
    found = with_scipy(fits, row, **options)
    count, size = found.jac.shape
    errors = np.linalg.norm(np.linalg.pinv(found.jac), axis=1) * (2 * found.cost / (count - size)) ** 0.5
    return found.x, errors, found.success, found.nfev


def certified(folder: Path) -> str:
    tight = partial(theirs, ftol=1e-15, xtol=1e-15, gtol=1e-15, max_nfev=5000, jac="3-point")
    problems, rows = [curves.nist(folder, name) for name in curves.NIST], []
    methods: dict[str, Any] = {"`least_squares`": ours, "SciPy": theirs, "SciPy, tolerances 10⁻¹⁵": tight}
    for name, method in methods.items():
        counts = np.zeros(3, int)
        for fits, errors in problems:
            for row in (0, 1):
                x, stderr, converged, _ = method(fits, row)
                x, stderr = map(torch.as_tensor, (x, stderr))
                is_wrong = not fits.are_solved(x.expand(2, -1))[row]
                counts += (
                    _agrees(x, fits.solutions[row], 6),
                    _agrees(stderr, errors, 4),
                    converged and is_wrong,
                )
        rows.append([name, *map(str, counts)])
    return table(["Of 54 fits", "Values to 6 digits", "Errors to 4 digits", "Wrong yet converged"], rows)


def _agrees(found: Tensor, expected: Tensor, digits: int) -> bool:
    return bool(((found - expected).abs() <= 10.0**-digits * expected.abs()).all())


def timed(fits: Curves) -> tuple[Fit, float]:
    start = time.perf_counter()
    return least_squares(fits.residuals, fits.starts, (fits.seen,), batched=True), time.perf_counter() - start


def batch_row(name: str, count: int) -> list[str]:
    fits = _FAMILIES[name](count)
    (fit, *_), seconds = zip(*(timed(fits) for _ in range(5)))
    start = time.perf_counter()
    costs = torch.tensor([with_scipy(fits, row).cost for row in range(count)], dtype=torch.float64)
    speed, excess = (time.perf_counter() - start) / median(seconds), fit.loss / costs - 1
    errors = (fit.x.abs() - fits.solutions.abs()).abs()  # the sign of a width means nothing
    covered = (errors <= fit.stderr).double().mean()
    counts = (int(each.sum()) for each in (fit.converged, excess < -1e-6, excess > 1e-6))
    return [
        name,
        f"{fits.starts.shape[1]} × {fits.seen.shape[1]}",
        f"{median(seconds):.2f}",
        f"{speed:.0f}",
        *map(str, counts),
        f"{100 * covered:.1f}%",
    ]


def scale_row(count: int) -> list[str]:
    fits = curves.dose_response(count)
    seconds = timed(fits)[1]
    peak = peak_bytes(lambda: timed(fits))
    return [f"{count:,}", f"{1e6 * seconds / count:.0f}", f"{peak / count / 1000:.1f}"]


def main() -> None:
    parser = reporting.arguments(__doc__, seeds=False)
    parser.add_argument(
        "--nist", type=Path, help="the folder of NIST's .dat files; without it, their table stays"
    )
    parser.add_argument("--tables", nargs="*", choices=["batches", "scale"], default=["batches", "scale"])
    args, caption = parser.parse_args(), f"{reporting.hardware()}.\n\n"
    torch.manual_seed(0)
    if args.nist:
        reporting.publish(args, _PAGE, "nist", certified(args.nist))
    if "batches" in args.tables:
        header = ["5,000 fits", "Unknowns × points", "Seconds", "Times as fast", "Converged"]
        header += ["Lower than SciPy", "Higher", "Truths within one error"]
        reporting.publish(
            args, _PAGE, "batches", caption + table(header, [batch_row(n, 5000) for n in _FAMILIES])
        )
    if "scale" in args.tables:
        rows = [scale_row(10**power) for power in (4, 5, 6)]
        reporting.publish(
            args, _PAGE, "scale", caption + table(["Fits", "µs for each", "Peak kB for each"], rows)
        )


if __name__ == "__main__":
    main()
