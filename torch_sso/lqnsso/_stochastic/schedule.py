"""What the groups' `lr` means in a training loop: only the shape of its course counts."""

import math
from dataclasses import dataclass

_PATIENCE = 100  # steps


@dataclass
class Schedule:
    peak: float = 0.0  # the largest `lr` that any group has had
    last: float = 0.0
    level_steps: int = 0  # those in which the largest stayed as it was

    @property
    def decayed(self) -> float:
        return 1 - self.last / self.peak

    def factors(self, rates: list[float]) -> list[float]:
        """Each group's factor on the rate. While nobody lowers `lr`, they fall as 1 / √steps."""
        largest = max(rates)
        level_steps, peak = self.level_steps + (largest == self.last), max(self.peak, largest)
        factor = min(largest / peak, 1 / math.sqrt(1 + level_steps / _PATIENCE))
        self.peak, self.last, self.level_steps = peak, largest, level_steps
        return [factor * rate / largest for rate in rates]
