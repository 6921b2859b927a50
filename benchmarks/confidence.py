"""Query time of MSPS, beside Algorithm 5 of the thesis looped over the points."""

import time
import timeit
from functools import partial

import numpy as np
import torch

from harness import reporting
from harness.memory import peak_bytes
from torch_sso.confidence import MSPS
from torch_sso_examples.curves import table


def looped(inputs: np.ndarray, outputs: np.ndarray, points: np.ndarray) -> list[bool]:
    """The loop at its best: signs drawn once, and all the sums for a point in one NumPy product."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (100, len(outputs)))
    signs[0] = 1
    answers = []
    for point in points:
        norms = np.square(signs @ (inputs * (outputs - inputs @ point)[:, None])).sum(1)
        answers.append(bool((norms[1:] > norms[0]).sum() >= 5))
    return answers


def printed(inputs: np.ndarray, outputs: np.ndarray, points: np.ndarray) -> list[bool]:
    """The loops over the sums too, with signs drawn for each, as Algorithm 5 has them."""
    random, answers = np.random.default_rng(0), []
    for point in points:
        terms = inputs * (outputs - inputs @ point)[:, None]
        norms = [np.square(np.sign(random.random(len(terms)) - 0.5) @ terms).sum() for _ in range(99)]
        answers.append(bool((np.array(norms) > np.square(terms.sum(0)).sum()).sum() >= 5))
    return answers


def main() -> None:
    args = reporting.arguments(__doc__, seeds=False).parse_args()
    torch.manual_seed(0)
    grid, rows = torch.cartesian_prod(*[torch.linspace(-3, 3, 300, dtype=torch.float64)] * 2), []
    for count in (50, 10**6):
        inputs = torch.randn(count, 2, dtype=torch.float64)
        outputs = inputs.sum(1) + torch.randn(count)
        start = time.perf_counter()
        region = MSPS(inputs, outputs, 0, standardize=False)
        built, query = time.perf_counter() - start, partial(region.contains, grid)
        seconds = float(np.median(timeit.repeat(query, number=1, repeat=51)))
        rows.append(
            [f"{count:,}", f"{1e3 * built:.0f}", f"{1e3 * seconds:.1f}", f"{peak_bytes(query) / 2**20:.0f}"]
        )
        for loop in (printed, looped):
            work = partial(loop, inputs.numpy(), outputs.numpy(), grid.numpy()[::10])
            rows[-1].append(
                f"{10 * timeit.timeit(work, number=1) / seconds:.0f}" if count == 50 else "not run"
            )
    header = ["Observations", "build, ms", "query, ms", "query, MiB", "times faster than Algorithm 5"]
    text = table([*header, "than a loop with one product per point"], rows)
    caption = f"A 300 × 300 grid with M = 100. The loops are timed on a tenth of it. {reporting.hardware()}."
    reporting.publish(args, "confidence.md", "confidence", f"{caption}\n\n{text}")


if __name__ == "__main__":
    main()
