"""Loss curves: recording them to TensorBoard, plotting them and printing tables."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from tabulate import tabulate
from torch.utils.tensorboard import SummaryWriter


@dataclass
class Curve:
    """A run's loss against each of three clocks."""

    steps: list[int] = field(default_factory=list)
    calls: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)

    def add(self, writer: SummaryWriter, step: int, calls: int, seconds: float, loss: float) -> None:
        for values, value in zip(
            (self.steps, self.calls, self.seconds, self.losses), (step, calls, seconds, loss)
        ):
            values.append(value)  # type: ignore[attr-defined]
        writer.add_scalar("loss/by_step", loss, step)
        writer.add_scalar("loss/by_closure_call", loss, calls)
        writer.add_scalar(
            "loss/by_millisecond", loss, round(1000 * seconds)
        )  # TensorBoard counts in integers


def draw(axes: Axes, curves: dict[str, Curve], clock: str) -> None:
    for name, curve in curves.items():
        axes.semilogy(getattr(curve, clock), curve.losses, label=name)
    axes.set_xlabel("closure calls" if clock == "calls" else clock)
    axes.grid(alpha=0.3)


def table(header: list[str], rows: list[list[Any]]) -> str:
    """A Markdown table that also lines up in a terminal."""
    return tabulate(rows, header, "github", disable_numparse=True)


def fresh_folder(name: str) -> Path:
    return Path("runs") / f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
