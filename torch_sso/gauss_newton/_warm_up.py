"""The first calls of a run, which go to LQNSSO: far from a solution, its moves are cheaper and safer."""

from torch import Tensor

from torch_sso.gauss_newton._function import ResidualFunction
from torch_sso.lqnsso import LQNSSO
from torch_sso.report import StepReport

_FAR = 1e-3  # the share of the first loss from which it is no longer far


def warm_up(function: ResidualFunction, params: list[Tensor], first: float, calls: int, vectors: int) -> None:
    """There is room for so many `vectors` of the parameters' length. Their `.grad` stays as it is."""

    def closure() -> Tensor:
        (loss := function().square().sum()).backward(inputs=params)
        return loss

    def stop_if_near(report: StepReport) -> None:
        if report.loss < _FAR * first:
            raise StopIteration

    grads = [param.grad for param in params]
    optimizer = LQNSSO(
        params,
        max_iter=calls,
        max_eval=calls,
        history_size=min(vectors // 2, 100),
        minibatch=False,
        callback=stop_if_near,
    )
    try:
        optimizer.zero_grad()
        optimizer.step(closure)
    finally:
        for param, grad in zip(params, grads):
            param.grad = grad
