"""Deblurs a page of text by least squares, with the pixels free and with them kept within [0, 1]."""

import argparse
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from PIL import Image, ImageDraw
from torch import Tensor

from torch_sso import LQNSSO

LINES = "Bounds say what\nthe data cannot:\nink is never blacker\nthan black, nor paper\nwhiter than white."


def page() -> Tensor:
    image = Image.new("L", (160, 104), 255)
    ImageDraw.Draw(image).multiline_text((6, 4), LINES, fill=0, font_size=15)
    return torch.from_numpy(np.array(image)) / 255


def blur(image: Tensor) -> Tensor:
    kernel = torch.exp(-(torch.arange(-6.0, 7) ** 2) / 7)
    kernel = (kernel / kernel.sum()).view(1, 1, -1)
    for _ in range(2):
        image = F.conv1d(F.pad(image[:, None], (6, 6), "replicate"), kernel)[:, 0].T
    return image


def restore(seen: Tensor, bounds: tuple[float, float] | None) -> Tensor:
    image = seen.clone().requires_grad_()
    optimizer = LQNSSO([image], bounds=bounds, max_iter=200)

    def closure() -> Tensor:
        optimizer.zero_grad()
        roughness = image.diff().square().sum() + image.T.diff().square().sum()
        loss = (blur(image) - seen).square().sum() + 3e-5 * roughness
        loss.backward()
        return loss

    optimizer.step(closure)
    return image.detach()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs/deblur.png"))
    output = parser.parse_args().output
    torch.manual_seed(0)
    truth = page()
    seen = blur(truth) + 0.004 * torch.randn_like(truth)
    images = {"Blurred": seen, "No bounds": restore(seen, None), "bounds=(0, 1)": restore(seen, (0, 1))}
    figure = Figure((10, 2.6), layout="constrained")
    for axes, (name, image) in zip(figure.subplots(1, 3), images.items()):
        title = f"{name}: error {(image.clamp(0, 1) - truth).square().mean().sqrt():.3f}"
        print(title)
        axes.imshow(image.numpy(), cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output)
    print(f"Wrote {output}")


if __name__ == "__main__":
    main()
