"""Fits a decay to every pixel of a simulated image stack, and draws maps of its parameters and errors."""

import argparse
import time
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_sso import least_squares

ECHOES = torch.linspace(10, 320, 32)  # milliseconds
NAMES = "Amplitude", "Decay time (ms)", "Background"


def phantom(side: int) -> Tensor:
    """The true parameters of each pixel: discs of other tissue, on a background that rises to the right."""
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, side)] * 2, indexing="ij")
    truth = torch.stack([0.6 + 0 * x, 45 + 0 * x, 0.06 + 0.05 * x], -1)
    discs = (
        (0, 0, 0.85, 1.0, 80),
        (-0.35, -0.25, 0.28, 1.5, 140),
        (0.4, -0.2, 0.2, 1.0, 30),
        (0.05, 0.42, 0.25, 0.7, 110),
    )
    for across, down, radius, amplitude, decay in discs:
        truth[..., :2][torch.hypot(x - across, y - down) < radius] = torch.tensor([amplitude, decay])
    return truth.view(-1, 3)


def curves(params: Tensor) -> Tensor:
    amplitude, decay, background = params[:, :, None].unbind(1)
    return amplitude * (-ECHOES / decay).exp() + background


def misfit(params: Tensor, seen: Tensor) -> Tensor:
    """A row of residuals for each pixel. What differs by pixel comes as an argument."""
    return curves(params) - seen


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=160, help="of the image, in pixels")
    parser.add_argument("--output", type=Path, default=Path("runs/pixel-fits.png"))
    args = parser.parse_args()
    torch.manual_seed(0)
    truth = phantom(args.side)
    seen = curves(truth) + 0.015 * torch.randn(len(truth), len(ECHOES))
    start, bounds = torch.tensor([1.0, 60, 0.05]).expand_as(truth), ([0, 5, 0], [5, 1000, 1])
    began = time.perf_counter()
    result = least_squares(misfit, start, (seen,), bounds=bounds, batched=True, progress=True)
    print(
        f"{result.converged.sum():,} of {len(truth):,} fits converged in {time.perf_counter() - began:.1f} s."
    )
    print(f"The median error of the decay time is {(result.x / truth - 1)[:, 1].abs().median():.1%}.")
    covered = ((result.x - truth).abs() < result.stderr).float().mean()
    print(f"The truth lies within one standard error in {covered:.0%}.")
    figure = Figure((11, 2.6), layout="constrained")
    maps = {**dict(zip(NAMES, result.x.T)), "Error of the decay time (ms)": result.stderr[:, 1]}
    for axes, (name, values) in zip(figure.subplots(1, len(maps)), maps.items()):
        figure.colorbar(axes.imshow(values.view(args.side, -1).numpy()), shrink=0.9)
        axes.set(title=name, xticks=[], yticks=[])
    args.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output)
    print(f"Wrote {args.output}")


if __name__ == "__main__":
    main()
