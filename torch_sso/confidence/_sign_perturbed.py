"""Confidence regions from sign-perturbed sums."""

import math
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sso import _checks
from torch_sso.confidence._region import Region, as_tensor, read_confidence, read_observations

_DEFAULT_SUMS = 100
_MAX_SUMS = 100_000
_WORKSPACE = 2**18  # numbers per temporary tensor
_TIE = 1e-12


class _SignPerturbed(Region):
    """Accepts x when at least q of M - 1 norms `‖Σ ±wᵢ (yᵢ - φᵢ·x)‖` exceed the one with all signs plus.

    Split each sum into U, its terms with plus, and V, those with minus. The perturbed norm ‖U - V‖
    exceeds the plain ‖U + V‖ exactly when U·V < 0. Both are affine in x, so their coefficients are all
    that is kept, and a query never sees the observations.
    """

    def __init__(
        self,
        weights: Tensor,
        inputs: Tensor,
        outputs: Tensor,
        confidence: float | None,
        generator: torch.Generator | None,
        sums: int | None,
        rejected: int | None,
    ) -> None:
        super().__init__(inputs)
        self.M, self.q = _choose_counts(confidence, sums, rejected)
        self.confidence = (self.M - self.q) / self.M
        self._significance = (self.q + 0.5) / self.M
        size = self._parameters
        self._batch = max(1, 2 * _WORKSPACE // (self.M * size + size * size))
        draw_on = generator.device if generator is not None else torch.device("cpu")
        # Scaling either side changes no comparison, and keeps the products in range.
        weights = weights / weights.abs().max().clamp_min(1e-300)
        data = torch.cat([-inputs, outputs[:, None]], 1)
        data /= data.abs().max().clamp_min(1e-300)
        halves = data.new_zeros(2, self.M - 1, size * (size + 1))
        rows = max(1, 8 * _WORKSPACE // max(self.M, size * (size + 1)))
        for w, d in zip(weights.split(rows), data.split(rows)):
            terms = (w[:, :, None] * d[:, None, :]).flatten(1)
            plus = torch.randint(2, (self.M - 1, len(w)), generator=generator, device=draw_on).to(terms)
            halves[0] += plus @ terms
            halves[1] += (1 - plus) @ terms
        self._halves = halves.view(2, self.M - 1, size, size + 1)
        self._forms = (self._halves[0].mT @ self._halves[1]).flatten(1).T.contiguous()
        self._sizes = self._halves.abs().sum(2).amax((0, 1))
        order = torch.randperm(self.M, generator=generator, device=draw_on).to(self._device)
        self._wins_ties = order[1:] > order[0]

    def _p_values(self, points: Tensor) -> Tensor:
        extended = torch.cat([points, points.new_ones(len(points), 1)], 1)
        # U·V is a quadratic form, so one product gives it for every point and sum. The scaling makes
        # whatever is safe from rounding and ties at least 1 in size.
        scaled = extended / (2 * math.sqrt(_TIE) * extended.abs() @ self._sizes)[:, None]
        signs = ((scaled[:, :, None] * scaled[:, None, :]).flatten(1) @ self._forms).clamp_(-1, 1)
        counts = (self.M - 1 - signs.sum(1)) / 2
        unclear = signs.abs_().amin(1) != 1
        if unclear.any():
            counts[unclear] = self._count_with_ties(extended[unclear]).double()
        return (counts + 1) / self.M

    def _count_with_ties(self, extended: Tensor) -> Tensor:
        u, v = self._halves @ extended.T
        # Discrete data tie exactly, and rounding must not decide those cases.
        u_size, v_size = self._halves.abs().sum(2) @ extended.abs().T
        margin = _TIE * (u_size * v.abs().sum(1) + v_size * u.abs().sum(1))
        overlap = (u * v).sum(1)
        exceeds = torch.where(self._wins_ties[:, None], overlap <= margin, overlap < -margin)
        return exceeds.sum(0)

    def _intervals(self) -> list[tuple[float, float]]:
        # Lemma 7: a comparison can change only where U or V is zero. One point decides each gap.
        slopes, levels = self._halves.flatten(0, 2).T
        real = slopes.abs() > _TIE * slopes.abs().max()
        ends = np.unique((-levels[real] / slopes[real]).cpu().numpy())
        ends = ends[np.diff(ends, prepend=-math.inf) > 1e3 * _TIE * np.abs(ends)]
        beyond = 2 * np.abs(ends).max(initial=0.0) + 1
        probes = np.concatenate([[-beyond], (ends[1:] + ends[:-1]) / 2, [beyond]])[: len(ends) + 1]
        inside = self.contains(probes[:, None]).cpu().numpy()
        edges = np.concatenate([[-math.inf], ends, [math.inf]])
        changes = edges[np.diff(inside, prepend=False, append=False)].tolist()
        return list(zip(changes[::2], changes[1::2]))


class SPS(_SignPerturbed):
    """Sign-perturbed sums: exact if the noise terms are independent and symmetric about zero.

    Args:
        inputs: shape (N, n), or (N,) for one parameter. They must not depend on the noise.
        outputs: shape (N,).
        confidence: the probability that the region holds the true parameter. None means 0.95, unless
            `M` and `q` are given.
        generator: the source of the random signs, which are drawn once.
        M: the number of sums. None takes the least from 100 up that gives `confidence` exactly.
        q: with `M`, sets the confidence to 1 - q / M.
        standardize: whiten the sums by (ΦᵀΦ)^(-1/2), so that the units and origins of the columns do not
            matter. False gives the thesis's plain sums.

    Example:
        >>> generator = torch.Generator().manual_seed(0)
        >>> inputs = torch.randn(200, generator=generator)
        >>> outputs = 2 * inputs + torch.randn(200, generator=generator)
        >>> SPS(inputs, outputs, generator=generator).contains([2.0, 5.0])
        tensor([ True, False])

    Reference:
        The method is due to Csáji, Campi and Weyer. This is its form in Senov, "Methods of optimization
        and parameter estimation in multidimensional problems with arbitrary noise" (2020), (1.18).
    """

    def __init__(
        self,
        inputs: Any,
        outputs: Any,
        confidence: float | None = None,
        generator: torch.Generator | None = None,
        *,
        M: int | None = None,
        q: int | None = None,
        standardize: bool = True,
    ) -> None:
        x, y = read_observations(inputs, outputs)
        super().__init__(_whitened(x) if standardize else x, x, y, confidence, generator, M, q)


class MSPS(_SignPerturbed):
    """Modified sign-perturbed sums: exact for any noise, if the inputs are symmetric about a known mean.

    The rows of `inputs` must be random, independent of each other and of the noise, and symmetric
    about `input_mean`. That mean has to be known beforehand: the sample's own mean voids the guarantee.

    Args:
        inputs: shape (N, n), or (N,) for one parameter.
        outputs: shape (N,).
        input_mean: the known centre of the inputs, as a number or one per parameter. Required.
        confidence: as in `SPS`, and so are `generator`, `M` and `q`.
        standardize: whiten the sums and centre the residuals, so that neither the units and origins of the
            columns nor the noise's bias matter. False gives the thesis's plain sums.

    Example:
        >>> import torch
        >>> generator = torch.Generator().manual_seed(0)
        >>> inputs = torch.randn(200, generator=generator)
        >>> outputs = 2 * inputs + 4 + torch.rand(200, generator=generator)  # biased noise
        >>> MSPS(inputs, outputs, input_mean=0, generator=generator).contains([2.0, 5.0])
        tensor([ True, False])

    Reference:
        Senov, "Methods of optimization and parameter estimation in multidimensional problems with
        arbitrary noise" (2020), sections 2.4 and 2.5.
    """

    def __init__(
        self,
        inputs: Any,
        outputs: Any,
        input_mean: Any = None,
        confidence: float | None = None,
        generator: torch.Generator | None = None,
        *,
        M: int | None = None,
        q: int | None = None,
        standardize: bool = True,
    ) -> None:
        x, y = read_observations(inputs, outputs)
        if input_mean is None:
            raise ValueError(
                "MSPS needs input_mean, the known point about which the inputs are symmetric. It cannot be "
                "estimated from the same data. If it is unknown but the noise is symmetric, use SPS."
            )
        mean = as_tensor("input_mean", input_mean, x.device)
        if mean.shape not in ((), x.shape[1:]):
            raise ValueError(
                f"input_mean must be a number or have shape ({x.shape[1]},), got {tuple(mean.shape)}"
            )
        weights = x - mean
        if standardize:
            # At the true parameter, centred residuals are still a function of the noise alone, and the
            # whitening matrix is the same whichever rows change sign. So the region stays exact.
            weights, x, y = _whitened(weights), x - x.mean(0), y - y.mean()
        super().__init__(weights, x, y, confidence, generator, M, q)


def _whitened(weights: Tensor) -> Tensor:
    """`W (WᵀW)^(-1/2)`, up to a rotation that no norm sees. Dependent columns become zero."""
    lengths = weights.abs().amax(0).clamp_min(1e-300)
    left, singular, _ = torch.linalg.svd(weights / lengths, full_matrices=False)
    whitened = torch.zeros_like(weights)
    whitened[:, : len(singular)] = left * (singular > 1e-13 * singular[0])
    return whitened


def _choose_counts(confidence: float | None, sums: int | None, rejected: int | None) -> tuple[int, int]:
    """M and q such that 1 - q / M is the confidence."""
    if sums is not None:
        sums = _checks.count("M", sums, 2)
    if rejected is not None:
        rejected = _checks.count("q", rejected)
        if sums is None or rejected >= sums:
            raise ValueError(f"q needs a larger M beside it, got q={rejected} and M={sums}")
        if confidence is not None and abs(read_confidence(confidence) - (1 - rejected / sums)) > 1e-12:
            raise ValueError(f"confidence={confidence} contradicts 1 - q / M = {1 - rejected / sums}")
        return sums, rejected
    level = 0.95 if confidence is None else read_confidence(confidence)
    miss = Fraction(1 - level).limit_denominator(_MAX_SUMS)
    if not 0 < miss < 1 or abs(miss - (1 - level)) > 1e-12:
        raise ValueError(
            f"No M up to {_MAX_SUMS} gives confidence={level} exactly. Round it, or pass M and q."
        )
    if sums is None:
        sums = miss.denominator * math.ceil(_DEFAULT_SUMS / miss.denominator)
    if sums % miss.denominator:
        raise ValueError(f"For confidence={level}, M must be a multiple of {miss.denominator}, got {sums}")
    return sums, int(miss * sums)
