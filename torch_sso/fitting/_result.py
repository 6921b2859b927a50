"""What `least_squares` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sso.report import StopReason, advice_after_run

_CAVEATS = (
    " The data do not determine the unknowns that `undetermined` marks, so their errors are infinite.",
    " The unknowns that `at_bound` marks get an infinite error, and the others' errors take them as fixed.",
    " There are too few residuals to tell their variance, so every error is infinite.",
)


@dataclass(frozen=True)
class Fit:
    """The best point of a fit, with its errors. Batched, each field has a row for each problem.

    `x`, `stderr`, `gradient` and the two masks have the form of `x0`. `covariance` is n × n and `jacobian` is
    m × n, for the entries in order. `loss` is half the sum of squares, or of the robust loss's values.
    """

    x: Tensor | Any
    stderr: Tensor | Any
    loss: Tensor
    converged: Any  # batched, a tensor
    reason: Any  # batched, a NumPy array
    undetermined: Tensor | Any
    at_bound: Tensor | Any
    iterations: Any
    evaluations: Any
    covariance: Tensor = field(repr=False)
    gradient: Tensor | Any = field(repr=False)
    residuals: Tensor = field(repr=False)
    jacobian: Tensor = field(repr=False)
    _caveats: Tensor = field(repr=False)

    @property
    def advice(self) -> Any:
        """The reason in a sentence, with what to try next and what the errors leave out."""

        def advice(reason: StopReason, *apply: bool) -> str:
            caveats = (text for text, applies in zip(_CAVEATS, apply) if applies and reason != "non_finite")
            return advice_after_run(reason, self.loss.dtype == torch.float64) + "".join(caveats)

        reasons = np.array(self.reason, dtype=object)
        return np.frompyfunc(advice, 4, 1)(reasons, *self._caveats.cpu().numpy().T)
