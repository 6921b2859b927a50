"""Exact confidence regions for x in the linear model `outputs = inputs @ x + noise`.

Each is exact for any number of observations, under its own assumption:

- `MSPS`: the inputs are symmetric about a known mean. The noise may be anything independent of them.
- `SPS`: the noise is symmetric about zero.
- `GaussianEllipsoid`: the noise is Gaussian with mean zero and one variance.
"""

from torch_sso.confidence._ellipsoid import GaussianEllipsoid
from torch_sso.confidence._sign_perturbed import MSPS, SPS

__all__ = ["MSPS", "SPS", "GaussianEllipsoid"]
