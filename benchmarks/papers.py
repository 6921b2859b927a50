"""Reruns the experiments of Senov and Granichin's paper and of Senov's thesis."""

import math
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from statistics import median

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


def share_of_wins(setting: dict[str, int], repeats: int) -> float:
    """ξ: how often the jumps end nearer the minimum of xᵀx - 1ᵀx than plain gradient descent."""
    steps, size, period = ({"T": 50, "d": 10, "K": 5} | setting).values()
    torch.manual_seed(0)
    wins = 0
    for _ in range(repeats):
        x = torch.rand(size, dtype=torch.float64)
        plain_error = (1 - 2e-5) ** steps * (x - 0.5).norm()
        optimizer = ProjectiveGD(torch.optim.SGD([x], 1e-5), 1, period, "published", max_jump=math.inf)
        for _ in range(steps):
            x.grad = 2 * x - 1
            optimizer.step(loss=x @ x - x.sum())
        wins += bool((x - 0.5).norm() < plain_error * (1 - 1e-9))
    return wins / repeats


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
    "quadratic, λ ≤ 10": (partial(quadratic, 10), 1000, 15, (20, 1000)),
    "quadratic, λ ≤ 100": (partial(quadratic, 100), 1000, 15, (60, 1000)),
    "quadratic, λ ≤ 1000": (partial(quadratic, 1000), 1000, 15, (120, 1000)),
    "Rosenbrock": (valley, 100, 100, (50, 100)),
    "DOROTHEA": (compounds, 100, 10, (10, 100)),
    "ridge": (ridge, 100, 8, ()),
}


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
    settings = [{name: value} for name, values in _TABLE_1.items() for value in values]
    with reporting.Workers() as workers:
        count = math.ceil(1000 * args.scale)
        shares = workers.map(partial(share_of_wins, repeats=count), settings, "Table 1")
        results = {
            name: workers.map(
                partial(repeat, name=name, data=args.data_dir), range(math.ceil(n * args.scale)), name
            )
            for name, (_, _, n, _) in EXPERIMENTS.items()
        }
    header = [
        f"ξ, {count} repeats",
        *(f"{name} = {value}" for name, values in _TABLE_1.items() for value in values),
    ]
    theirs = [f"{share:.2f}" for values in _TABLE_1.values() for share in values.values()]
    rows = [["Paper", *theirs], ["Here", *(f"{share:.2f}" for share in shares)]]
    reporting.publish(args, "papers.md", "table-1", table(header, rows))
    reporting.publish(args, "papers.md", "ridge", ridge_table(results.pop("ridge")))
    figure, rows = Figure(figsize=(13, 2.3 * len(results)), layout="constrained"), []
    for line, (name, runs) in zip(figure.subplots(len(results), 4, sharey=True), results.items()):
        panels = [panel for stop in EXPERIMENTS[name][3] for panel in samples(runs, stop).items()]
        for axes, (label, losses) in zip(line, panels):
            logs = [[math.log10(max(loss, 1e-300)) for loss in values] for values in losses.values()]
            axes.boxplot(logs, orientation="horizontal", whis=(0, 100), manage_ticks=False)
            axes.set_yticks(range(1, len(losses) + 1), losses)
            axes.set_title(f"{name}, {label}", fontsize=10)
            rows.append(
                [name, str(len(runs)), label, *(f"{median(values):.2g}" for values in losses.values())]
            )
    figure.supxlabel("log₁₀ of the lowest loss")
    reporting.publish(args, "papers.md", "thesis", table(["Median loss", "Repeats", "After", *METHODS], rows))
    if not args.no_write:
        figure.savefig(reporting.DOCS / "images" / "thesis.png", dpi=75)


if __name__ == "__main__":
    main()
