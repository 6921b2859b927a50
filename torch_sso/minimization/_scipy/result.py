"""A result in the form and the words of L-BFGS-B's."""

from typing import Any

import numpy as np
import torch
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from torch_sso.minimization._result import Result
from torch_sso.minimization._scipy.function import NumPyFunction
from torch_sso.report import CONVERGED, StopReason

# Libraries look for L-BFGS-B's words.
_MESSAGES = {
    StopReason.TOLERANCE_GRAD: "CONVERGENCE: NORM OF PROJECTED GRADIENT <= PGTOL",
    StopReason.TOLERANCE_CHANGE: "CONVERGENCE: RELATIVE REDUCTION OF F <= FACTR*EPSMCH",
    StopReason.PRECISION: "CONVERGENCE: rounding hides any further gain",
    StopReason.MAX_ITER: "STOP: TOTAL NO. OF ITERATIONS REACHED LIMIT",
    StopReason.MAX_EVAL: "STOP: TOTAL NO. OF F,G EVALUATIONS EXCEEDS LIMIT",
    StopReason.CALLBACK: "`callback` raised `StopIteration`.",
    StopReason.NON_FINITE: "ABNORMAL: the loss or its gradient is not finite",
}
_STUCK = "ABNORMAL: no step lowers the loss, which may be flat, noisy, kinked or at odds with its gradient"
_STATUS = {StopReason.MAX_ITER: 1, StopReason.MAX_EVAL: 1, StopReason.CALLBACK: 99}


class _Operator(LinearOperator):
    """With `todense`, as L-BFGS-B's has."""

    def __init__(self, result: Result) -> None:
        super().__init__(np.dtype(float), (len(result.x),) * 2)
        self._model = result.inverse_hessian

    def _matvec(self, vector: Any) -> Any:
        return (self._model @ torch.from_numpy(np.ravel(vector).astype(float))).double().numpy()

    def _adjoint(self) -> "_Operator":
        return self

    def todense(self) -> Any:
        return self._model.to_dense().double().numpy()


def translated(result: Result, reason: StopReason, function: NumPyFunction) -> OptimizeResult:
    return OptimizeResult(
        x=result.x.double().numpy(),
        fun=result.loss.item(),
        jac=np.where(function.unknown_slopes, np.nan, result.gradient.double().numpy()),
        hess_inv=_Operator(result),
        nit=result.iterations,
        nfev=function.calls,
        njev=function.gradients,
        success=reason in CONVERGED,
        status=0 if reason in CONVERGED else _STATUS.get(reason, 2),
        message=_MESSAGES.get(reason, _STUCK),
        reason=reason,
    )
