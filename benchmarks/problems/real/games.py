"""Two GANs. Each player has an optimizer of its own."""

import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from statistics import mean

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from problems.real.generative import small_images
from problems.real.task import Score, Setup, descend
from problems.suite import network
from problems.tasks import batches

_NOISE, _BATCH, _SAMPLES = 32, 32, 2000
_SNAPSHOTS, _SPACING = 8, 30  # a GAN's quality swings, so the score is a mean over the run's end


def dense(setup: Setup) -> Score:
    body = network([_NOISE, 128, 128, 256], nn.ReLU)
    generator = nn.Sequential(body, nn.Sigmoid(), nn.Unflatten(1, (1, 16, 16)))
    critic = nn.Sequential(nn.Flatten(), network([256, 128, 64, 1], lambda: nn.LeakyReLU(0.2)))
    return _play(setup, generator, critic, 2000)


def convolutional(setup: Setup) -> Score:
    generator = nn.Sequential(
        *(nn.Linear(_NOISE, 32 * 16), nn.Unflatten(1, (32, 4, 4)), nn.BatchNorm2d(32), nn.ReLU()),
        *(nn.ConvTranspose2d(32, 16, 4, 2, 1), nn.BatchNorm2d(16), nn.ReLU()),
        *(nn.ConvTranspose2d(16, 1, 4, 2, 1), nn.Sigmoid()),
    )
    critic = nn.Sequential(
        *(nn.Conv2d(1, 16, 4, 2, 1), nn.LeakyReLU(0.2), nn.Conv2d(16, 32, 4, 2, 1), nn.LeakyReLU(0.2)),
        *(nn.Flatten(), nn.Linear(32 * 16, 1)),
    )
    return _play(setup, generator, critic, 1200)


def _play(setup: Setup, generator: nn.Module, critic: nn.Module, steps: int) -> Score:
    ours, theirs = (setup.adam(player, betas=(0.5, 0.999), weight_decay=0) for player in (generator, critic))
    distance, distances = _distance_from_test_images(setup.data), []
    noise = torch.randn(_SAMPLES, _NOISE)
    for left, (real, _) in zip(range(steps)[::-1], batches(small_images(setup.data)[0], _BATCH, setup.seed)):
        fake = generator(torch.randn(_BATCH, _NOISE))
        descend(theirs, (F.softplus(-critic(real)) + F.softplus(critic(fake.detach()))).mean())
        descend(ours, F.softplus(-critic(fake)).mean())
        if left < _SNAPSHOTS * _SPACING and not left % _SPACING:
            with torch.no_grad():
                distances.append(distance(generator(noise)))
    return Score(mean(distances))


@cache
def _distance_from_test_images(data: Path) -> Callable[[Tensor], float]:
    """Between Gaussians fitted to the last hidden layer of a classifier that is the same for all runs."""
    train, (test, _) = small_images(data)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        features = nn.Sequential(nn.Flatten(), network([256, 128, 32], nn.ReLU))
        classifier = nn.Sequential(features, nn.ReLU(), nn.Linear(32, 10))
        optimizer = torch.optim.Adam(classifier.parameters(), 2e-3)
        for _, (x, y) in zip(range(1000), batches(train, 128, 0)):
            descend(optimizer, F.cross_entropy(classifier(x), y))
    real = features.requires_grad_(False)(test).double()

    def distance(images: Tensor) -> float:
        fake = features(images).double()
        if not fake.isfinite().all():
            return math.inf
        a, b = real.T.cov(), fake.T.cov()
        overlap = torch.linalg.eigvals(a @ b).real.clamp_min(0).sqrt().sum()
        return ((real.mean(0) - fake.mean(0)).square().sum() + a.trace() + b.trace() - 2 * overlap).item()

    return distance
