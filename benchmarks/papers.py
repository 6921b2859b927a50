"""Reruns the experiments of Senov and Granichin's paper and of Senov's thesis."""

import math
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from statistics import median

import numpy as np
import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import Tensor

from harness import reporting
from peers.thesis_methods import METHODS, History, minimise
from problems.suite import dorothea, rosenbrock, rosenbrock_start, rotated
from torch_sso import ProjectiveGD
from torch_sso_examples.curves import table

Evaluate = Callable[[Tensor], tuple[float, Tensor]]
Runs = list[dict[str, History]]

# The varied setting and the paper's ξ. Its row for K = 2 is left out: two points fix no parabola.
_TABLE_1 = {
    "T": {25: 0.90, 30: 0.89, 50: 0.81, 100: 0.53},
    "d": {5: 0.82, 10: 0.80, 20: 0.81, 50: 0.79, 100: 0.81},
    "K": {3: 0.81, 5: 0.82, 10: 0.79},
}
_RIDGE_RANKS = {
    "L-QNSSO(2)": 0.425,
    "L-QNSSO(3)": 1.498,
    "CG": 1.896,
    "L-BFGS(2)": 3.52,
    "L-BFGS(3)": 3.808,
    "BPCG": 3.853,
}


def jumped_by_library(x: Tensor, steps: int, period: int, rate: float) -> Tensor:
    optimizer = ProjectiveGD(torch.optim.SGD([x], rate), 1, period, "published", max_jump=math.inf)
    for _ in range(steps):
        x.grad = 2 * x - 1
        optimizer.step(loss=x @ x - x.sum())
    return x


def jumped_by_numpy(start: Tensor, steps: int, period: int, rate: float) -> Tensor:
    """Algorithm 2 with q = 1, sharing no code with the library."""
    x, path = start.numpy(), []
    for _ in range(steps):
        path.append(x)
        x = x - rate * (2 * x - 1)
        if len(path) > period:
            unit, points, path = path[0] / np.linalg.norm(path[0]), np.stack(path[1:]), []
            mean = points.mean(0)
            a, b, _ = np.polyfit((points - mean) @ unit, (points * points - points).sum(1), 2)
            x = mean - b / (2 * a) * unit if a > 0 else x
    return torch.from_numpy(x)


# The method, the dtype and the rate. The first is the printed setting.
_TABLE_1_ROWS = {
    "Library, rate 1e-5": (jumped_by_library, torch.float64, 1e-5),
    "Plain NumPy, rate 1e-5": (jumped_by_numpy, torch.float64, 1e-5),
    "Plain NumPy, rate 1e-3": (jumped_by_numpy, torch.float64, 1e-3),
    "Library in float32, rate 1e-5": (jumped_by_library, torch.float32, 1e-5),
}


def share_of_wins(cell: tuple[str, str, int], repeats: int) -> float:
    """ξ: how often the jumps end nearer the minimum of xᵀx - 1ᵀx than plain gradient descent."""
    row, name, value = cell
    jumped, dtype, rate = _TABLE_1_ROWS[row]
    steps, size, period = {"T": 50, "d": 10, "K": 5, name: value}.values()
    torch.manual_seed(0)
    wins = 0
    for _ in range(repeats):
        x = torch.rand(size, dtype=dtype)
        plain_error = (1 - 2 * rate) ** steps * (x.double() - 0.5).norm()
        wins += bool((jumped(x, steps, period, rate).double() - 0.5).norm() < plain_error * (1 - 1e-9))
    return wins / repeats


def table_1(repeats: int) -> str:
    def cells(shares: dict[str, dict[int, float]]) -> list[str]:
        ranges = (f"{min(shares[name].values()):.2f} to {max(shares[name].values()):.2f}" for name in "dK")
        return [*(f"{share:.2f}" for share in shares["T"].values()), *ranges]

    jobs = [(row, name, value) for row in _TABLE_1_ROWS for name in _TABLE_1 for value in _TABLE_1[name]]
    found = dict(zip(jobs, reporting.in_parallel(partial(share_of_wins, repeats=repeats), jobs, "Table 1")))
    rows = [
        [row, *cells({name: {v: found[row, name, v] for v in _TABLE_1[name]} for name in _TABLE_1})]
        for row in _TABLE_1_ROWS
    ]
    header = [f"ξ, {repeats} repeats", *(f"T = {t}" for t in _TABLE_1["T"]), "d = 5 to 100", "K = 3 to 10"]
    return table(header, [["Paper", *cells(_TABLE_1)], *rows])


@cache
def _quadratic_matrix(largest: int) -> Tensor:
    with torch.random.fork_rng():
        torch.manual_seed(largest)
        return rotated(torch.linspace(1, largest, 1000, dtype=torch.float64))


def quadratic(largest: int, data: Path) -> tuple[Evaluate, Tensor]:
    """The error f - f*, computed from the distance to the minimum so that it can be seen below 1e-16."""
    matrix = _quadratic_matrix(largest)
    solution = torch.linalg.solve(matrix, -torch.ones(1000, dtype=torch.float64))

    def evaluate(x: Tensor) -> tuple[float, Tensor]:
        gradient = matrix @ (x - solution)
        return (gradient @ (x - solution)).item() / 2, gradient

    return evaluate, solution + torch.randn_like(solution)


def valley(data: Path) -> tuple[Evaluate, Tensor]:
    def evaluate(x: Tensor) -> tuple[float, Tensor]:
        loss = rosenbrock(leaf := x.detach().requires_grad_())
        return loss.item(), torch.autograd.grad(loss, leaf)[0]

    return evaluate, rosenbrock_start(100).detach()


def ridge(data: Path) -> tuple[Evaluate, Tensor]:
    inputs, truth = torch.randn(10, 10**6).double(), torch.randn(10**6).double()
    outputs = inputs @ truth + 0.1 * torch.randn(10)

    def evaluate(x: Tensor) -> tuple[float, Tensor]:
        residual = inputs @ x - outputs
        return (residual.square().mean() + 1e-6 * (x @ x)).item(), torch.addmv(
            x, inputs.T, residual, beta=2e-6, alpha=0.2
        )

    return evaluate, truth + torch.randn(10**6)


def compounds(data: Path) -> tuple[Evaluate, Tensor]:
    features, transposed, labels = dorothea(data)
    signs = 1 - 2 * labels

    def evaluate(x: Tensor) -> tuple[float, Tensor]:
        wrongness = signs * (features @ x)
        return F.softplus(wrongness).mean().item(), transposed @ (signs * wrongness.sigmoid() / len(signs))

    return evaluate, 1e-3 * torch.randn(features.shape[1], dtype=torch.float64)


# The problem, the iterations, the repeats, and the iterations at which to compare.
EXPERIMENTS: dict[str, tuple[Callable[[Path], tuple[Evaluate, Tensor]], int, int, tuple[int, ...]]] = {
    "quadratic, λ ≤ 10": (partial(quadratic, 10), 20, 15, (20,)),
    "quadratic, λ ≤ 100": (partial(quadratic, 100), 60, 15, (60,)),
    "quadratic, λ ≤ 1000": (partial(quadratic, 1000), 1000, 15, (120, 1000)),
    "Rosenbrock": (valley, 100, 100, (50, 100)),
    "DOROTHEA": (compounds, 100, 10, (10, 100)),
    "ridge": (ridge, 100, 8, ()),
}
_DRAWN = {"Rosenbrock": 100, "DOROTHEA": 10}  # where the methods differ


def repeat(seed: int, name: str, data: Path) -> dict[str, History]:
    build, iterations, _, _ = EXPERIMENTS[name]
    torch.manual_seed(seed)
    evaluate, start = build(data)
    return {
        m: minimise(m, evaluate, start, iterations) for m in (_RIDGE_RANKS if name == "ridge" else METHODS)
    }


def samples(runs: Runs, iterations: int) -> dict[str, dict[str, list[float]]]:
    """Each method's losses after `iterations`, and after the closure calls that CG needs for as many."""
    calls = int(median(run["CG"].calls[: iterations + 1][-1] for run in runs))
    return {
        f"{iterations} iterations": {
            m: [run[m].after_iterations(iterations) for run in runs] for m in runs[0]
        },
        f"{calls} calls": {m: [run[m].after_calls(calls) for run in runs] for m in runs[0]},
    }


def ridge_table(runs: Runs) -> str:
    columns = {"Thesis": [f"{rank:.2f}" for rank in _RIDGE_RANKS.values()]}
    for label, losses in samples(runs, 100).items():
        values = torch.tensor(list(losses.values()), dtype=torch.float64)
        columns[label] = [f"{rank:.2f}" for rank in (values[None] < values[:, None]).sum(1).double().mean(1)]
        if "iterations" in label:
            columns["median excess over the best"] = [
                f"{v:.0e}" for v in (values / values.amin(0) - 1).quantile(0.5, 1)
            ]
    rows = [[label, *cells] for label, cells in columns.items()]
    return table([f"Mean Υ, {len(runs)} repeats", *_RIDGE_RANKS], rows)


def main() -> None:
    parser = reporting.arguments(__doc__, data=True, seeds=False)
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the numbers of repeats")
    args = parser.parse_args()
    reporting.publish(args, "papers.md", "table-1", table_1(math.ceil(1000 * args.scale)))
    results = {
        name: list(
            reporting.in_parallel(
                partial(repeat, name=name, data=args.data_dir), range(math.ceil(n * args.scale)), name
            )
        )
        for name, (_, _, n, _) in EXPERIMENTS.items()
    }
    reporting.publish(args, "papers.md", "ridge", ridge_table(results.pop("ridge")))
    rows = [
        [name, str(len(runs)), label, *(f"{median(values):.2g}" for values in losses.values())]
        for name, runs in results.items()
        for stop in EXPERIMENTS[name][3]
        for label, losses in samples(runs, stop).items()
        # Calls rank the methods as iterations do, except where the searches have real work.
        if "iterations" in label or (name in _DRAWN and stop == _DRAWN[name])
    ]
    reporting.publish(args, "papers.md", "thesis", table(["Median loss", "Repeats", "After", *METHODS], rows))
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    for axes, (name, stop) in zip(figure.subplots(1, len(_DRAWN), sharey=True), _DRAWN.items()):
        label, losses = next(iter(samples(results[name], stop).items()))
        logs = [[math.log10(max(loss, 1e-300)) for loss in values] for values in losses.values()]
        axes.boxplot(logs, orientation="horizontal", whis=(5, 95), showfliers=False, manage_ticks=False)
        axes.set_yticks(range(1, len(losses) + 1), losses)
        axes.set(title=f"{name}, {label}", xlabel="log₁₀ of the lowest loss")
    if not args.no_write:
        figure.savefig(reporting.DOCS / "images" / "thesis.png", dpi=90)


if __name__ == "__main__":
    main()
