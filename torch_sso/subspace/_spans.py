"""Subspaces: each maps the recent path to a list of vectors. The current gradient is always added."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from torch_sso import _checks


@dataclass(frozen=True)
class Path:
    """The recent path, as flat vectors that must not be changed. Lists are newest first."""

    gradient: Tensor
    steps: list[Tensor]
    gradient_changes: list[Tensor]  # over each of the steps
    displacement: Tensor  # the sum of all steps so far
    weighted_gradients: Tensor  # Σ wᵢ gᵢ with Nemirovski's weights, up to a positive factor


Subspace = Callable[[Path], Sequence[Tensor]]


@dataclass(frozen=True)
class GradientHistory:
    """The span of the last `size` gradients (section 2.2.5 of the thesis)."""

    size: int = 3

    def __post_init__(self) -> None:
        _checks.count("size", self.size)

    def __call__(self, path: Path) -> Sequence[Tensor]:
        return path.gradient_changes[: self.size - 1]


@dataclass(frozen=True)
class PastSteps:
    """The gradient and the last `size` steps."""

    size: int = 3

    def __post_init__(self) -> None:
        _checks.count("size", self.size)

    def __call__(self, path: Path) -> Sequence[Tensor]:
        return path.steps[: self.size]


@dataclass(frozen=True)
class Nemirovski:
    """The gradient, the two directions of equation (1.14), and the last `size` steps."""

    size: int = 1

    def __post_init__(self) -> None:
        _checks.count("size", self.size, 0)

    def __call__(self, path: Path) -> Sequence[Tensor]:
        return [*path.steps[: self.size], path.displacement, path.weighted_gradients]
