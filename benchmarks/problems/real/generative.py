"""Generative models of Fashion-MNIST that minimise one loss."""

import math
from collections.abc import Callable
from functools import cache
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from problems.real.task import Score, Setup, finite, fit
from problems.suite import fashion, network
from problems.tasks import Splits, batches


@cache
def small_images(data: Path) -> Splits:
    """16 × 16 pixels between 0 and 1."""
    train, test = (
        (F.avg_pool2d(F.pad(images / 255, [2] * 4), 2), labels)
        for images, labels in (fashion(data, True), fashion(data, False))
    )
    return train, test


def _fit_images(setup: Setup, model: nn.Module, loss_of: Callable[[Tensor], Tensor], steps: int) -> Score:
    train, (test, _) = small_images(setup.data)
    fit(setup, model, lambda x, _: loss_of(x.flatten(1)), batches(train, 64, setup.seed), steps)
    torch.manual_seed(0)  # every run is tested with the same noise
    with torch.no_grad():
        return Score(finite(loss_of(test.flatten(1))))


def vae(setup: Setup) -> Score:
    encoder, decoder = network([256, 128, 2 * 12], nn.ReLU), network([12, 128, 256], nn.ReLU)

    def negative_elbo(x: Tensor) -> Tensor:
        mean, log_variance = encoder(x).chunk(2, 1)
        logits = decoder(mean + torch.randn_like(mean) * (log_variance / 2).exp())
        divergence = (mean.square() + log_variance.exp() - 1 - log_variance).sum() / 2
        return (F.binary_cross_entropy_with_logits(logits, x, reduction="sum") + divergence) / len(x)

    return _fit_images(setup, nn.ModuleList([encoder, decoder]), negative_elbo, 1000)


def diffusion(setup: Setup) -> Score:
    """A residual network predicts the velocity of Salimans and Ho, under a cosine schedule of noise."""
    first, last = nn.Linear(256 + 16, 128), nn.Linear(128, 256)
    blocks = [nn.Sequential(nn.LayerNorm(128), network([128, 256, 128], nn.SiLU)) for _ in range(2)]

    def error(images: Tensor) -> Tensor:
        x, noise = 2 * images - 1, torch.randn_like(images)
        angle = torch.rand(len(x), 1) * math.pi / 2
        phases = angle * torch.arange(1, 9)
        hidden = first(torch.cat([angle.cos() * x + angle.sin() * noise, phases.sin(), phases.cos()], 1))
        for block in blocks:
            hidden = hidden + block(hidden)
        return F.mse_loss(last(hidden), angle.cos() * noise - angle.sin() * x)

    return _fit_images(setup, nn.ModuleList([first, *blocks, last]), error, 800)
