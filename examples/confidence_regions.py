"""Draws three 95% confidence regions for the four cases of Figures 3.1 and 3.2 in Senov's thesis."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from torch_sso.confidence import MSPS, SPS, GaussianEllipsoid

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("runs/confidence-regions.png"))
parser.add_argument("--seed", type=int, default=0)
args = parser.parse_args()
torch.manual_seed(args.seed)

truth, input_mean = torch.tensor([-1.0, 2.0]), torch.tensor([1.0, -1.0])
cases = {
    "N(0, 1)": torch.randn(50),
    "Exp(1) + 4": torch.empty(50).exponential_() + 4,
    "Exp(1) - 1": torch.empty(15).exponential_() - 1,
    "Exp(1) + 4 ": torch.empty(15).exponential_() + 4,
}
colours = {"MSPS": "tab:blue", "SPS": "tab:orange", "ellipsoid": "tab:green"}
figure = Figure(figsize=(9, 8), layout="constrained")

for axes, (label, noise) in zip(figure.subplots(2, 2).flat, cases.items()):
    inputs = input_mean + torch.randn(len(noise), 2) * torch.tensor([1.0, 0.5]).sqrt()
    outputs = inputs @ truth + noise
    ellipsoid = GaussianEllipsoid(inputs, outputs)
    regions = {"MSPS": MSPS(inputs, outputs, input_mean), "SPS": SPS(inputs, outputs), "ellipsoid": ellipsoid}
    span = torch.linspace(-1, 1, 300) * (8 if noise.mean() > 2 else 2)
    grid = truth + torch.stack(torch.meshgrid(span, span, indexing="xy"), -1)
    for name, region in regions.items():
        inside = region.contains(grid).float()
        axes.contourf(*grid.unbind(-1), inside, levels=[0.5, 1.5], colors=[colours[name]], alpha=0.45)
    marks = axes.plot(*truth, "ko", label="true parameter")
    marks += axes.plot(*ellipsoid.estimate, "kx", label="least squares")
    axes.set_title(f"{len(noise)} observations, noise {label.strip()}")
    holding = [name for name, region in regions.items() if region.contains(truth)]
    print(f"{axes.get_title()}: the true parameter lies in {', '.join(holding) or 'none'}")

patches = [Patch(color=colour, alpha=0.45, label=name) for name, colour in colours.items()]
figure.legend(handles=patches + marks, loc="outside lower center", ncols=5)
args.output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output, dpi=80)
print(f"Plot: {args.output}")
