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
    """The span of the last `size` gradients.

    Example:
        >>> import torch, torch_sso
        >>> optimizer = torch_sso.SubspaceOptimizer([torch.zeros(2)], GradientHistory(4))

    Reference:
        Senov, "Methods of optimization and parameter estimation in multidimensional problems with
        arbitrary noise" (2020), section 2.2.5.
    """

    size: int = 3

    def __post_init__(self) -> None:
        _checks.count("size", self.size)

    def __call__(self, path: Path) -> Sequence[Tensor]:
        return path.gradient_changes[: self.size - 1]


@dataclass(frozen=True)
class PastSteps:
    """The gradient and the last `size` steps.

    Example:
        >>> import torch, torch_sso
        >>> optimizer = torch_sso.SubspaceOptimizer([torch.zeros(2)], PastSteps(4))
    """

    size: int = 3

    def __post_init__(self) -> None:
        _checks.count("size", self.size)

    def __call__(self, path: Path) -> Sequence[Tensor]:
        return path.steps[: self.size]


@dataclass(frozen=True)
class Nemirovski:
    """The gradient, the move from the start, a weighted sum of all gradients, and the last `size` steps.

    Example:
        >>> import torch, torch_sso
        >>> optimizer = torch_sso.SubspaceOptimizer([torch.zeros(2)], Nemirovski())

    Reference:
        Senov, "Methods of optimization and parameter estimation in multidimensional problems with
        arbitrary noise" (2020), equation (1.14).
    """

    size: int = 1

    def __post_init__(self) -> None:
        _checks.count("size", self.size, 0)

    def __call__(self, path: Path) -> Sequence[Tensor]:
        return [*path.steps[: self.size], path.displacement, path.weighted_gradients]
