"""The classical confidence ellipsoid of least squares."""

import math
from typing import Any

import torch
from scipy import special
from torch import Tensor

from torch_sso.confidence._region import Region, read_confidence, read_observations


class GaussianEllipsoid(Region):
    """`‖Φ (x - x̂)‖² / (n σ̂²) ≤ F(n, N - n)`, round the least-squares `estimate` x̂.

    Exact if the noise is independent and Gaussian, with mean zero and one unknown variance.

    Args:
        inputs: Φ, of shape (N, n), with N > n and independent columns.
        outputs: shape (N,).
        confidence: the probability that the region holds the true parameter.

    Example:
        >>> generator = torch.Generator().manual_seed(0)
        >>> inputs = torch.randn(200, generator=generator)
        >>> outputs = 2 * inputs + torch.randn(200, generator=generator)
        >>> GaussianEllipsoid(inputs, outputs).contains([2.0, 5.0])
        tensor([ True, False])

    Reference:
        Senov, "Methods of optimization and parameter estimation in multidimensional problems with
        arbitrary noise" (2020), (1.16).
    """

    def __init__(self, inputs: Any, outputs: Any, confidence: float = 0.95) -> None:
        x, y = read_observations(inputs, outputs)
        super().__init__(x)
        self.confidence = read_confidence(confidence)
        self._significance = 1 - self.confidence
        count, size = x.shape
        if count <= size:
            raise ValueError(
                f"Too few observations: the ellipsoid needs more than the {size} parameters, got {count}."
            )
        # Columns of unit length make the test for collinearity independent of their units.
        lengths = torch.linalg.vector_norm(x, dim=0).clamp_min(1e-300)
        left, singular, right = torch.linalg.svd(x / lengths, full_matrices=False)
        narrow = "float32" in str(getattr(inputs, "dtype", ""))
        if singular[-1] <= (2e-7 if narrow else 1e-12) * singular[0]:
            raise ValueError("The columns of inputs are collinear, so the ellipsoid is unbounded. Drop one.")
        self.estimate = (y @ left / singular) @ right / lengths
        self._freedom = count - size
        variance = (y - x @ self.estimate).square().sum() / self._freedom
        self._root = singular[:, None] * right * lengths
        self._spread = size * variance.item()

    def _p_values(self, points: Tensor) -> Tensor:
        distances = ((points - self.estimate) @ self._root.T).square().sum(1)
        statistic = torch.where(distances > 0, distances / self._spread, 0)
        return torch.from_numpy(special.fdtrc(self._parameters, self._freedom, statistic.cpu().numpy()))

    def _intervals(self) -> list[tuple[float, float]]:
        quantile = special.fdtri(1, self._freedom, self.confidence)
        radius = math.sqrt(quantile * self._spread) / abs(self._root.item())
        return [(self.estimate.item() - radius, self.estimate.item() + radius)]
