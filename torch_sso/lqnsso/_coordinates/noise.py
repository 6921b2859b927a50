"""The metric on minibatches: factors that whiten the gradients, as Shampoo's do."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_sso.lqnsso._coordinates.factor import eigh
from torch_sso.lqnsso._coordinates.metric import Metric

_BLOCK = 128
_WEIGHT = 0.02  # of a new batch in the running means
_PERIOD, _EARLY = 10, (1, 2, 4, 7)  # the batches after which the factors follow them
_MATRIX_POWER, _VECTOR_POWER = -0.2, -0.25
_DAMPING = 1e-3  # times the largest eigenvalue
_SHRINKAGE = 0.1


class Noise:
    """Running means of G Gᵀ and GᵀG over gradients of unit length, in the form of the metric's factors."""

    def __init__(self, metric: Metric) -> None:
        metric.reset(_BLOCK)
        self._metric, self.batches = metric, 0
        self._means = [[torch.zeros_like(factor) for factor in pair] for pair in metric.factors]

    def add(self, unit_gradient: Tensor) -> bool:
        """Return whether the metric has changed."""
        self.batches += 1
        for side in (0, 1):
            for index, square in self._metric.squares(side, unit_gradient).items():
                self._means[index][side].lerp_(square, max(_WEIGHT, 1 / self.batches))
        if due := self.batches % _PERIOD == 0 or self.batches in _EARLY:
            self._whiten()
        return due

    def state(self) -> dict[str, Any]:
        return {"batches": self.batches, "means": [[mean.numpy() for mean in pair] for pair in self._means]}

    def load(self, state: dict[str, Any]) -> None:
        self.batches = state["batches"]
        self._means = [[torch.from_numpy(mean) for mean in pair] for pair in state["means"]]

    def _whiten(self) -> None:
        """The two factors give a parameter's shape, and one of them also its scale, as Adam would have it."""
        metric = self._metric
        # Both sides have the same trace, unless one is not fitted.
        traces = [
            torch.maximum(*(m.diagonal(dim1=2, dim2=3).sum((1, 2)) for m in pair)) for pair in self._means
        ]
        entries = sum(len(trace) * math.prod(shape) for trace, shape in zip(traces, metric.shapes))
        overall = torch.cat(traces).sum() / entries
        factors = [list(pair) for pair in metric.factors]
        for index, (trace, shape) in enumerate(zip(traces, metric.shapes)):
            trace = trace.view(-1, 1, 1, 1)
            scale = (trace / math.prod(shape) / overall + 1e-6) ** _VECTOR_POWER
            for side in metric.sides[index]:
                power = _VECTOR_POWER if min(shape) == 1 else _MATRIX_POWER
                relative = self._means[index][side] / (trace / shape[side])
                factor = scale * _damped_power(relative, power, self.batches * shape[1 - side])
                sound = factor.isfinite().flatten(1).all(1).view(-1, 1, 1, 1)  # not without any gradient
                factors[index][side] = torch.where(sound, factor, factors[index][side])
                scale = torch.ones_like(scale)
        metric.replace(factors)


def _damped_power(blocks: Tensor, power: float, samples: int) -> Tensor:
    """Of symmetric blocks whose mean eigenvalue is 1, each a mean over so many `samples`."""
    size = blocks.shape[-1]
    values, vectors = (blocks[..., 0], torch.ones_like(blocks)) if size == 1 else eigh(blocks)
    values = values.clamp_min(0) + _DAMPING * values.amax((1, 2), keepdim=True) + _SHRINKAGE * size / samples
    return vectors * values[..., None, :] ** power @ vectors.mT
