"""Writes an optimizer's reports to TensorBoard."""

import dataclasses
from enum import Enum
from typing import TYPE_CHECKING, Any

from torch.optim import Optimizer

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

__all__ = ["ReportLogger"]


class ReportLogger:
    """Logs each new `report` of a torch_sso optimizer to your own `SummaryWriter`.

    Numbers become scalars named `prefix/field`. The reason is logged as text whenever it changes.
    Call `log` after each step; a report that has been written already is skipped. The reports of a
    wrapped optimizer go under `prefix/inner`.

    Example:
        >>> logger = ReportLogger(optimizer, SummaryWriter())  # doctest: +SKIP
        >>> logger.log(step)  # doctest: +SKIP
    """

    def __init__(self, optimizer: Optimizer, writer: "SummaryWriter", prefix: str = "optimizer") -> None:
        if not hasattr(optimizer, "report"):
            raise TypeError(f"{type(optimizer).__name__} has no report. Pass a torch_sso optimizer.")
        self._writer = writer
        self._sources: dict[str, Any] = {prefix: optimizer}
        inner = getattr(optimizer, "inner", None)
        if hasattr(inner, "report"):
            self._sources[f"{prefix}/inner"] = inner
        self._written: dict[str, Any] = {}

    def log(self, step: int) -> None:
        """Write what is new, at position `step` on the x axis."""
        for prefix, optimizer in self._sources.items():
            report, last = optimizer.report, self._written.get(prefix)
            if report is None or report is last:
                continue
            self._written[prefix] = report
            for name, value in dataclasses.asdict(report).items():
                if not isinstance(value, Enum):
                    self._writer.add_scalar(f"{prefix}/{name}", float(value), step)
                elif last is None or value is not getattr(last, name):
                    self._writer.add_text(f"{prefix}/{name}", value.value, step)
