"""What the real tasks share: their interface, their measures and the plain training loop."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.optim import Optimizer

from problems.tasks import rate_factor


class Measure(NamedTuple):
    name: str
    sign: int  # 1 if less is better
    tolerance: float  # what counts as no worse: in points, or as a share if `is_relative`
    is_relative: bool

    def excess(self, value: float, baseline: float) -> float:
        """How much worse `value` is, in units of the tolerance."""
        return self.sign * (value - baseline) / (self.tolerance * (baseline if self.is_relative else 1))


ACCURACY = Measure("accuracy", -1, 1.0, False)
LOSS = Measure("loss", 1, 0.02, True)
FRECHET = Measure("Fréchet distance", 1, 0.15, True)


class Score(NamedTuple):
    value: float  # in the task's measure
    loss: float | None = None  # the test loss, beside an accuracy


Losses = Iterator[Callable[[], Tensor]]  # one for each batch
Loop = Callable[["Setup", nn.Module, Losses, int], None]  # trains for so many steps


def descend(optimizer: Optimizer, loss: Tensor) -> None:
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()


def with_adam(setup: "Setup", model: nn.Module, losses: Losses, steps: int, schedule: str = "cosine") -> None:
    """AdamW with a short warm-up."""
    optimizer = setup.adam(model)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, rate_factor(steps // 15, schedule, steps))
    for loss in islice(losses, steps):
        descend(optimizer, loss())
        scheduler.step()


class Setup(NamedTuple):
    data: Path
    seed: int
    lr: float
    wrap: Callable[[Optimizer], Any] = lambda inner: inner
    loop: Loop = with_adam  # for the tasks that minimise one loss

    def adam(self, model: nn.Module, **options: Any) -> Optimizer:
        params = [param for param in model.parameters() if param.requires_grad]
        return self.wrap(torch.optim.AdamW(params, self.lr, fused=True, **options))


@dataclass(frozen=True)
class Task:
    run: Callable[[Setup], Score]
    lr: float  # where the search for the best rate starts
    measure: Measure
    has_one_loss: bool = True
    is_kept_aside: bool = False  # from all tuning of the library


def fit(
    setup: Setup, model: nn.Module, loss_of: Callable[..., Tensor], batches: Iterable[Any], steps: int
) -> None:
    """The model is left ready for evaluation."""
    setup.loop(setup, model.train(), (partial(loss_of, *batch) for batch in batches), steps)
    model.eval()


def classify(
    setup: Setup, model: nn.Module, logits_of: Callable[[Any], Tensor], train: Any, test: Any, steps: int
) -> Score:
    fit(setup, model, lambda x, y: F.cross_entropy(logits_of(x), y), train, steps)
    with torch.no_grad():
        logits, labels = map(torch.cat, zip(*((logits_of(x), y) for x, y in test)))
    accuracy = 100 * (logits.argmax(1) == labels).float().mean().item()
    return Score(accuracy, finite(F.cross_entropy(logits, labels)))


def finite(value: Tensor | float) -> float:
    return float(value) if math.isfinite(value) else math.inf


def _means(scores: list[Score]) -> list[float]:
    return [mean(values) for values in zip(*scores) if values[0] is not None]


def score_cell(scores: list[Score]) -> str:
    """The mean, half the range over the seeds, and the test loss if the measure is another."""
    (value, *loss), values = _means(scores), [score.value for score in scores]
    digits = 4 if value < 1 else 2 if value < 10 else 1
    return " / ".join(
        [f"{value:.{digits}f} ± {(max(values) - min(values)) / 2:.{digits}f}", *(f"{x:.3g}" for x in loss)]
    )
