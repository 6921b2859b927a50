"""GaussNewton on the six PINNs: at equal seconds, on the wave equation's variants, and in one long run."""

import time
from statistics import geometric_mean

import torch

from harness import reporting
from long_runs import OUR_NEWTON, Job, cell, follow
from problems.pinns import BUNDLES, EQUATIONS, NATURAL, Pinn, Units
from torch_sso import GaussNewton
from torch_sso_examples.curves import table

_PAGE, _SECONDS, _WAVE_STEPS, _CPU_MINUTES = "gauss-newton.md", 30, 60, 10
_METHODS = (OUR_NEWTON, "LQNSSO", "Self-scaled Broyden")


def equal_seconds() -> str:
    rows, ratios = [], []
    for name in EQUATIONS:
        Pinn(name, torch.float64, is_timed=True).loss().backward()  # warm up
        ends = [
            follow(Job(method, name, "float64", seconds=_SECONDS, is_timed=True))[-1] for method in _METHODS
        ]
        ratios.append(ends[1].error / ends[0].error)
        rows.append([name, *(cell([end]) for end in ends), f"{ratios[-1]:.3g}"])
        print(*rows[-1], flush=True)
    text = table([f"Loss / error after {_SECONDS} s", *_METHODS, "LQNSSO's error over ours"], rows)
    return f"{text}\n\nThe geometric mean of the last column is {geometric_mean(ratios):.3g}."


def wave() -> str:
    x, t, residual = NATURAL["wave"]
    variants = {
        "As printed": None,
        f"The equation divided by {residual}": Units(1, 1, residual),
        f"x times {x} and t times {t}": Units(x, t, 1),
        "Both": NATURAL["wave"],
    }
    rows = []
    for name, units in variants.items():
        torch.manual_seed(0)
        optimizer = GaussNewton((pinn := Pinn("wave", torch.float64, units, is_timed=True)).parameters())
        for _ in range(_WAVE_STEPS):
            optimizer.step(pinn.residuals)
        figures = optimizer.report.loss, pinn.loss(pinn.draw()).item(), pinn.error()
        rows.append([name, *(f"{figure:.1e}" for figure in figures)])
        print(*rows[-1], flush=True)
    return table([f"Wave, after {_WAVE_STEPS} steps", "Loss", "At new points", "Error"], rows)


def long_run() -> str:
    torch.manual_seed(0)
    pinn, rows, spent = Pinn("Burgers", torch.float64, bundles=3 * BUNDLES, is_timed=True), [], 0.0
    optimizer = GaussNewton(pinn.parameters())
    for minutes in (1, 2, 5, _CPU_MINUTES):
        start = time.process_time() - spent
        while (spent := time.process_time() - start) < 60 * minutes:
            pinn.points = pinn.draw()
            optimizer.step(pinn.residuals)
        figures = pinn.loss(pinn.draw()).item(), pinn.error()
        rows.append(
            [str(minutes), str(optimizer.report.total_iterations), *(f"{each:.1e}" for each in figures)]
        )
        print(*rows[-1], flush=True)
    return table(["CPU minutes", "Steps", "Loss at new points", "Error"], rows)


def main() -> None:
    parser, tables = (
        reporting.arguments(__doc__, seeds=False),
        {"seconds": equal_seconds, "wave": wave, "long": long_run},
    )
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    args = parser.parse_args()
    for name in args.tables:
        reporting.publish(args, _PAGE, name, f"One seed. {reporting.hardware()}.\n\n{tables[name]()}")


if __name__ == "__main__":
    main()
