"""Nonlinear least squares with standard errors: one fit, or many independent ones at once."""

import contextlib
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from torch_sso._vector.flat import local
from torch_sso.fitting._form import Presentation
from torch_sso.fitting._result import Fit
from torch_sso.fitting._robust import Loss
from torch_sso.fitting._run import Run
from torch_sso.minimization._implicit import Dependencies, without_gradient
from torch_sso.minimization._named import unnamed
from torch_sso.minimization._problem import Limits, Problem, check_callback
from torch_sso.minimization._progress import Bar
from torch_sso.report import StopReason

__all__ = ["Fit", "least_squares"]


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    batched: bool = False,
    loss: Literal["linear", "soft_l1", "huber", "cauchy", "arctan"] = "linear",
    f_scale: float = 1.0,
    absolute_sigma: bool = False,
    max_eval: int | None = None,
    tolerance_grad: float | None = None,
    tolerance_change: float | None = None,
    tolerance_relative: float | None = None,
    callback: Callable[[Fit], Any] | None = None,
    progress: bool = False,
) -> Fit:
    """Minimise `½ Σ |fun(x, *args)|²` by Levenberg and Marquardt's method, and estimate the errors.

    A step solves `(JᵀJ + λD²) s = -Jᵀr`, and the covariance is `s²(JᵀJ)⁻¹`, with s² the residuals' variance.

    Args:
        fun: returns the residuals, real or complex, as a tensor or a sequence of them. Batched, it gets the
            rows of the unfinished problems, and returns a row for each.
        x0: the start: a tensor, array or list, or a dict of them.
        args: further arguments of `fun`. Batched, their tensors and arrays have one row for each problem.
        bounds: as in `minimize`. For a dict, a pair (low, high) for each name that has any.
        batched: whether the first dimension of `x0` counts independent problems.
        loss: one of SciPy's. All but "linear" give outliers less weight.
        f_scale: the size of residual from which they do.
        absolute_sigma: whether the residuals are in units of their known errors, so that s² is 1. A robust
            loss always estimates it.
        max_eval: the most calls for a problem, and at least 2. None means 5,000.
        tolerance_grad: as in `minimize`, and so are `tolerance_change` and `tolerance_relative`.
        callback: called with the fit so far after each round. It ends the run by raising StopIteration.
        progress: whether to show a bar.

    Example:
        >>> t = torch.tensor([0.0, 1.0, 2.0, 3.0])
        >>> seen = torch.tensor([4.1, 1.9, 1.1, 0.5])
        >>> fit = least_squares(lambda p: p["a"] * (-p["k"] * t).exp() - seen, {"a": 1.0, "k": 1.0})
        >>> print(f"{fit.x['k']:.2f} ± {fit.stderr['k']:.2f}", fit.converged)
        0.71 ± 0.04 True

    Reference:
        Moré, "The Levenberg-Marquardt algorithm: implementation and theory" (1978).
    """
    check_callback(callback)
    limits = Limits.of(
        max_eval=max_eval,
        tolerance_grad=tolerance_grad,
        tolerance_change=tolerance_change,
        tolerance_relative=tolerance_relative,
    )
    rho, wants_gradients = Loss(loss, f_scale), torch.is_grad_enabled()
    with torch.inference_mode(False):
        fun, x0, bounds, by_name = unnamed(fun, x0, bounds, batched)
        with torch.no_grad():
            form = Presentation(Problem.of(fun, x0, args, bounds), batched, by_name)
            inputs = Dependencies(form.problem, bounds, wants_gradients)
            run = Run(inputs.problem, limits, rho, absolute_sigma)
            watch = (
                None if callback is None else lambda fields: callback(form.fit(fields, run.residuals.form))
            )
            with (
                Bar(len(form.problem.start) if batched else None)
                if progress
                else contextlib.nullcontext() as bar
            ):
                fields = run.finish(watch, bar)
            fit = form.fit(fields, run.residuals.form)
        if not batched and fit.reason is StopReason.NON_FINITE:
            raise ValueError(
                f"The {'Jacobian' if fit.loss.isfinite() else 'sum of squares'} is not finite at the "
                "start. Check the data and x0 for NaN or infinity, and fun for log(0), sqrt(0) or a "
                "division by zero."
            )
        if not inputs.exist:
            return fit
        converged = torch.as_tensor(fit.converged, device=fit.loss.device).reshape(-1)
        return form.fit(_attached(fields, inputs, rho, converged), run.residuals.form)


def _attached(
    fields: dict[str, Tensor], inputs: Dependencies, loss: Loss, converged: Tensor
) -> dict[str, Tensor]:
    """With the graphs of `x`, the loss and the residuals. The other results say that they have none."""

    def rows(result: Tensor) -> Tensor:
        return local(result).reshape(len(converged), -1)

    x, change = inputs.attached(
        fields["x"].view_as(inputs.problem.start),
        lambda result: loss.residuals(rows(result)).square().sum(1) / 2,
        converged,
    )
    refused = {
        name: without_gradient(fields[name], x, f"A fit's {name} cannot be differentiated. Detach it.")
        for name in ("stderr", "covariance", "jacobian")
    }
    return {
        **fields,
        **refused,
        "x": x.reshape(len(x), -1),
        "loss": fields["loss"] + change,
        "residuals": rows(inputs.call(x)),
    }
