"""Solves Hx = b for each problem, where H is known by its products."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_sso._vector.transfer import on_any_device
from torch_sso.minimization._batch.rows import choose, dot, norm, times

_FEW, _DENSE_NUMBERS = 32, 2**18  # H is formed for so few unknowns, or if all matrices have so few entries


def solve(hessian_times: Callable[[Tensor], Tensor], wanted: Tensor) -> Tensor:
    """Each has a row for each problem. Where H is singular, it is the shortest solution."""
    count, size = wanted.shape
    method = _dense if size <= _FEW or count * size**2 <= _DENSE_NUMBERS else _conjugate_gradients
    solution = method(hessian_times, wanted.to(torch.promote_types(wanted.dtype, torch.float32)))
    return choose(wanted.any(1), solution, 0).to(wanted.dtype)


def _dense(hessian_times: Callable[[Tensor], Tensor], wanted: Tensor) -> Tensor:
    units = torch.eye(wanted.shape[1], dtype=wanted.dtype, device=wanted.device)
    hessian = torch.stack([hessian_times(unit.expand_as(wanted).contiguous()) for unit in units], 1).to(
        wanted
    )
    scales = hessian.diagonal(0, 1, 2).abs().rsqrt().nan_to_num(0, 0)
    hessian = hessian * scales[:, None] * scales[:, :, None]
    is_finite = hessian.isfinite().flatten(1).all(1)
    (inverse,) = on_any_device(
        lambda each: [torch.linalg.pinv(each, hermitian=True)], choose(is_finite, hessian, 0)
    )
    return choose(is_finite, times(wanted * scales, inverse) * scales, torch.nan)


def _conjugate_gradients(hessian_times: Callable[[Tensor], Tensor], wanted: Tensor) -> Tensor:
    epsilon, lengths = torch.finfo(wanted.dtype).eps, norm(wanted)[:, None]
    residual = (wanted / lengths).nan_to_num()
    solution, direction, square = torch.zeros_like(wanted), residual, dot(residual, residual)
    for _ in range(10 * wanted.shape[1]):
        if not (is_open := square > epsilon**1.5).any():
            break
        product = hessian_times(direction).to(wanted)
        step = choose(is_open, square / dot(direction, product), 0)[:, None]
        solution, residual, last = solution + step * direction, residual - step * product, square
        square = dot(residual, residual)
        direction = residual + choose(is_open, square / last, 0)[:, None] * direction
    if (norm(hessian_times(solution) * lengths - wanted) > epsilon**0.25 * lengths[:, 0]).any():
        raise RuntimeError(
            "The Hessian at the minimum is singular, or nearly, so no gradient can be passed through it. "
            "Add a penalty that makes the minimum unique."
        )
    return solution * lengths
