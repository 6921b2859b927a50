"""What finished problems leave behind, in the order of `x0`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_sso._vector.transfer import upload
from torch_sso.minimization._batch.models import Model
from torch_sso.minimization._batch.state import State
from torch_sso.minimization._batch.stopping import CODES, REASONS
from torch_sso.minimization._result import BatchResult, InverseHessian
from torch_sso.report import CONVERGED, StopReason


def read_reasons(codes: Tensor) -> tuple[NDArray[Any], Tensor]:
    """Return an array of each problem's `StopReason`, and whether it has converged."""
    places = codes.cpu().numpy()
    converged = np.array([each in CONVERGED for each in REASONS])[places]
    return np.array(REASONS, dtype=object)[places], upload(torch.from_numpy(converged), codes.device)


class Results:
    def __init__(self, start: Tensor) -> None:
        self._x, self._gradient, self._loss = (
            start.clone(),
            torch.empty_like(start),
            start.new_empty(len(start)),
        )
        self._reason, self._iterations, self.calls = start.new_zeros(3, len(start), dtype=torch.long)
        self._models: list[tuple[Tensor, Model]] = []

    def write(self, state: State, calls: int) -> None:
        """The state's block has made so many `calls`."""
        ids, points = state.counts.ids, state.points
        for record, values in (
            (self._x, points.x),
            (self._gradient, points.gradient),
            (self._loss, points.loss),
        ):
            record[ids] = values.to(record.dtype).view(-1, *record.shape[1:])
        self._reason[ids], self._iterations[ids] = state.stopping.reason, state.counts.iterations
        self.calls[ids] = calls - state.counts.sat_out

    def end(self, ids: Tensor, mask: Tensor, reason: StopReason) -> None:
        self._reason[ids] = self._reason[ids].masked_fill_(mask, CODES[reason])

    def keep_model(self, ids: Tensor, model: Model) -> None:
        self._models.append((ids, model))

    def result(self, is_final: bool) -> BatchResult:
        reasons, converged = read_reasons(self._reason)
        own: Callable[[Tensor], Tensor] = (lambda record: record) if is_final else torch.clone
        x, model = own(self._x), None
        if is_final:
            model = InverseHessian(self._times, x, (len(x),))
        return BatchResult(
            x,
            own(self._loss),
            own(self._gradient),
            reasons,
            converged,
            own(self._iterations),
            own(self.calls),
            model,
        )

    def _times(self, vectors: Tensor) -> Tensor:
        products = torch.empty_like(vectors)
        for ids, model in self._models:
            products[ids] = model.times(vectors[ids].to(model.scale.dtype)).to(products.dtype)
        return products
