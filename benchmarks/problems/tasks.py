"""The minibatch tasks: data, models, schedules and scores."""

import inspect
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from problems.suite import fashion, network
from torch_sso_examples.data_files import DataError, Labelled
from torch_sso_examples.image_folders import find_image_folders

Splits = tuple[Labelled, Labelled]
_CONTEXT, _WIDTH, _WORDS = 32, 48, 600


@dataclass(frozen=True)
class Task:
    load: Callable[[Path], Splits]
    model: Callable[[], nn.Module]
    steps: int
    batch: int = 128
    warm_up: int = 0
    clip: float | None = None


class Score(NamedTuple):
    train_loss: float
    test_loss: float
    accuracy: float


def _standardised(train: Labelled, test: Labelled) -> Splits:
    x, x_test = (F.avg_pool2d(images.float(), 2) for images in (train[0], test[0]))
    mean, spread = x.mean((0, 2, 3), keepdim=True), x.std((0, 2, 3), keepdim=True)
    return ((x - mean) / spread, train[1]), ((x_test - mean) / spread, test[1])


@cache
def _fashion(data: Path) -> Splits:
    return _standardised(fashion(data, True), fashion(data, False))


@cache
def cifar(data: Path) -> Splits:
    found = find_image_folders(data, "cifar10", "RGB", 32)
    if found is None:
        raise DataError(f"No CIFAR-10 image folders in {data}. See docs/benchmarks.md.")
    return found


@cache
def _cifar(data: Path) -> Splits:
    return _standardised(*cifar(data))


def python_text() -> str:
    """Python's own reference manual and the sources of a few of its modules."""
    text = "".join(import_module("pydoc_data.topics").topics.values())
    for name in ("argparse", "difflib", "doctest", "inspect", "pdb", "statistics", "tarfile", "typing"):
        text += inspect.getsource(import_module(name))
    return text


@cache
def _text(data: Path) -> Splits:
    text = python_text()
    codes = torch.tensor(list(" ".join(text.split()).encode("ascii", "replace"))).clamp(32, 127) - 32
    pieces = codes.unfold(0, _CONTEXT + 1, _CONTEXT)
    held_out = torch.arange(len(pieces)) // 32 % 10 == 0
    train, test = pieces[~held_out], pieces[held_out]
    return (train[:, :-1], train[:, 1:]), (test[:, :-1], test[:, 1:])


@cache
def _words(data: Path) -> Splits:
    """Three words and the next, from the same text. The rarest share one code."""
    words = re.findall(r"[a-z]+|\S", python_text().lower())
    ranks = {word: rank for rank, (word, _) in enumerate(Counter(words).most_common(_WORDS - 1), 1)}
    pieces = torch.tensor([ranks.get(word, 0) for word in words]).unfold(0, 4, 2)
    held_out = torch.arange(len(pieces)) // 200 % 10 == 0
    return (pieces[~held_out, :3], pieces[~held_out, 3]), (pieces[held_out, :3], pieces[held_out, 3])


def _few_images(data: Path) -> Splits:
    (images, labels), test = _fashion(data)
    return (images[:4096], labels[:4096]), test


class _RowReader(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.cell, self.head = nn.GRU(14, 48, batch_first=True), nn.Linear(48, 10)

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.cell(images[:, 0])[1][0])


def _next_word() -> nn.Module:
    return nn.Sequential(nn.Embedding(_WORDS, 24), nn.Flatten(), network([72, 64, _WORDS], nn.Tanh))


def _mlp(sizes: Sequence[int] = (128, 64), activation: Callable[[], nn.Module] = nn.ReLU) -> nn.Module:
    return nn.Sequential(nn.Flatten(), network([196, *sizes, 10], activation))


def _cnn() -> nn.Module:
    layers: list[nn.Module] = []
    for a, b in ((3, 16), (16, 32), (32, 64)):
        layers += [nn.Conv2d(a, b, 3, padding=1), nn.BatchNorm2d(b), nn.ReLU(), nn.MaxPool2d(2)]
    model = nn.Sequential(*layers, nn.Flatten(), nn.Linear(256, 10))
    return model.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


class _Transformer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embedding = nn.Embedding(96, _WIDTH)
        self.position = nn.Parameter(0.5 * torch.randn(_CONTEXT, _WIDTH))
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(_WIDTH, 2, 2 * _WIDTH, 0.0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(_WIDTH), nn.Linear(_WIDTH, 96))
        self.mask = nn.Transformer.generate_square_subsequent_mask(_CONTEXT)

    def forward(self, codes: Tensor) -> Tensor:
        hidden = self.embedding(codes) + self.position
        for layer in self.layers:
            hidden = layer(hidden, self.mask, is_causal=True)
        return self.head(hidden).flatten(0, 1)


TASKS = {
    "MLP": Task(_fashion, _mlp, 3000),
    "CNN": Task(_cifar, _cnn, 1200),
    "Text": Task(_text, _Transformer, 1500, batch=16, warm_up=50, clip=1.0),
    "Wide MLP": Task(_fashion, partial(_mlp, (512, 512)), 1500),
    # These three played no part in choosing the wrapper's defaults.
    "GRU": Task(_fashion, _RowReader, 1000, batch=64, clip=1.0),
    "Embeddings": Task(_words, _next_word, 1500),
    "Full batch": Task(_few_images, partial(_mlp, (32, 32), nn.Tanh), 200, batch=4096),
}


def batches(split: Labelled, size: int, seed: int) -> Iterator[Labelled]:
    generator = torch.Generator().manual_seed(seed)
    while True:
        for chosen in torch.randperm(len(split[0]), generator=generator).split(size):
            if len(chosen) == size:
                yield split[0][chosen], split[1][chosen].flatten()


def rate_factor(warm_up: int, schedule: str, steps: int) -> Callable[[int], float]:
    def factor(step: int) -> float:
        decay = (1 + math.cos(math.pi * step / steps)) / 2 if schedule == "cosine" else 1.0
        return decay * min(1.0, (step + 1) / max(warm_up, 1))

    return factor


@torch.no_grad()
def score(model: nn.Module, splits: Splits) -> Score:
    """Losses and accuracy, after refreshing BatchNorm's statistics, which every method gets alike."""
    (x, y), test = splits
    torch.optim.swa_utils.update_bn(x[torch.randperm(len(x))[:2560]].split(256), model)
    model.eval()

    def evaluate(inputs: Tensor, labels: Tensor) -> tuple[float, float]:
        logits = torch.cat([model(part) for part in inputs.split(256)])
        loss = F.cross_entropy(logits, labels.flatten()).item()
        return loss if math.isfinite(loss) else math.inf, (
            logits.argmax(1) == labels.flatten()
        ).float().mean().item()

    # Every third training example is plenty for a mean.
    result = Score(evaluate(x[::3], y[::3])[0], *evaluate(*test))
    model.train()
    return result
