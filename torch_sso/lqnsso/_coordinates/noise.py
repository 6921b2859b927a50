"""The metric on minibatches: a scale for each entry, as in Adam, and factors that undo the correlations."""

from typing import Any

import torch
from torch import Tensor

from torch_sso._vector.flat import FlatView, entry_count
from torch_sso.lqnsso._coordinates.factor import eigh
from torch_sso.lqnsso._coordinates.metric import Metric

_BLOCK, _DEAR = 64, 2**21  # above so many entries, blocks have half the size
_SQUARE_WEIGHT, _BLOCK_WEIGHT = 0.01, 0.08  # of a new gradient in the running means
_SAMPLE_PERIOD, _FIRST_SAMPLES = 4, 8
_FIT_PERIOD, _FIRST_FITS = 40, (1, 2, 4, 8, 16, 28)
_SETTLING = 320, 960  # the batches after which both periods double, as the correlations change more slowly
_FLOOR = 0.2  # of an entry's size, over its parameter's mean one: a rare gradient must not cause a leap
_LEAST_SQUARE = 1e-8
_POWER = -0.2
_DAMPING = 1e-3  # times the largest eigenvalue
_SHRINKAGE = 0.1
_CHUNK = 2**18  # entries; a temporary of this size stays in the cache


class Noise:
    """Running means over gradients whose entries have a root mean square of 1.

    `squares` has each entry's, from every batch: a scale that lagged would magnify what is new. The
    correlations, G Gᵀ and GᵀG of the scaled gradients, cost more and are only sampled.
    """

    def __init__(self, view: FlatView, metric: Metric) -> None:
        metric.reset(_BLOCK // 2 if view.dimension > _DEAR else _BLOCK, for_noise=True)
        self._view, self._metric, self.batches, self._samples = view, metric, 0, 0
        self._squares = view.buffer()
        self._chunks = self._squares.vector.split(_CHUNK)
        self._unscaled = [self._squares.pieces[index] for index in metric.left_out]
        self._counts = torch.tensor([max(entry_count(p), 1) for p in view.params], device="cpu").to(
            self._squares.vector
        )
        self._means = [[torch.zeros_like(factor) for factor in pair] for pair in metric.factors]

    def add(self, gradient: Tensor, norm: float, scratch: Tensor) -> bool:
        """Return whether the factors have been fitted anew."""
        self.batches += 1
        weight, squares = max(_SQUARE_WEIGHT, 1 / self.batches), self._squares.vector
        torch.div(gradient, norm * self._view.dimension**-0.5, out=scratch)
        squares.lerp_(scratch.square_(), weight)
        stretch = 2 ** sum(self.batches > count for count in _SETTLING)
        period = 1 if self.batches <= _FIRST_SAMPLES else stretch * _SAMPLE_PERIOD
        if is_sampled := self.batches % period == 0:
            self._add_floors(period * weight, torch.sqrt(squares, out=scratch))
        for piece in self._unscaled:
            piece.fill_(1)
        if is_sampled:
            sizes = torch.sqrt(squares, out=scratch)
            self._sample(torch.div(gradient, sizes, out=scratch).div_(norm * self._view.dimension**-0.5))
        if due := self.batches % (stretch * _FIT_PERIOD) == 0 or self.batches in _FIRST_FITS:
            self.whiten()
        return due

    def scale(self, vector: Tensor, out: Tensor) -> Tensor:
        """Half of the scaling. A gradient gets it on the way in, and a move on the way out."""
        for part, squares, target in zip(vector.split(_CHUNK), self._chunks, out.split(_CHUNK)):
            torch.div(part, squares.rsqrt().rsqrt_(), out=target)
        return out

    def whiten(self) -> None:
        metric = self._metric
        factors = [list(pair) for pair in metric.factors]
        for index, shape in enumerate(metric.shapes):
            for side in metric.sides[index]:
                mean = self._means[index][side]
                average = mean.diagonal(dim1=2, dim2=3).sum((1, 2)).view(-1, 1, 1, 1) / shape[side]
                factor = _damped_power(mean / average, self._samples * shape[1 - side])
                sound = factor.isfinite().flatten(1).all(1).view(-1, 1, 1, 1)  # not without any gradient
                factors[index][side] = torch.where(sound, factor, factors[index][side])
        metric.replace(factors)

    def state(self) -> dict[str, Any]:
        means = [[mean.numpy() for mean in pair] for pair in self._means]
        return {
            "batches": self.batches,
            "samples": self._samples,
            "squares": self._squares.vector,
            "means": means,
        }

    def load(self, state: dict[str, Any]) -> None:
        self.batches, self._samples = state["batches"], state["samples"]
        self._squares.vector.copy_(state["squares"])
        self._means = [[torch.from_numpy(mean) for mean in pair] for pair in state["means"]]

    def _add_floors(self, weight: float, sizes: Tensor) -> None:
        totals = self._view.ranks.total(
            torch.stack([piece.sum() for piece in self._view.split(sizes).pieces])
        )
        floors = weight * ((_FLOOR * totals / self._counts).square() + _LEAST_SQUARE)
        torch._foreach_add_(self._squares.pieces, floors.unbind())

    def _sample(self, scaled: Tensor) -> None:
        self._samples += 1
        for side in (0, 1):
            for index, square in self._metric.squares(side, scaled).items():
                self._means[index][side].lerp_(square, max(_BLOCK_WEIGHT, 1 / self._samples))


def _damped_power(blocks: Tensor, samples: int) -> Tensor:
    """Of symmetric blocks whose mean eigenvalue is 1, each a mean over so many `samples`."""
    values, vectors = eigh(blocks)
    least = _DAMPING * values.amax((1, 2), keepdim=True) + _SHRINKAGE * blocks.shape[-1] / samples
    return vectors * (values.clamp_min(0) + least)[..., None, :] ** _POWER @ vectors.mT
