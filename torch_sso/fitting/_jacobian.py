"""The Jacobians of a batch of residuals, in the shape (problems, unknowns, residuals)."""

import contextlib

import torch
from torch import Tensor


class Jacobians:
    """It takes a pass for each unknown where that is right, and otherwise one for each residual."""

    def __init__(self) -> None:
        self._by_columns = True

    def __call__(self, residuals: Tensor, x: Tensor) -> Tensor:
        if self._by_columns and x[0].numel() < residuals.shape[1]:
            with contextlib.suppress(RuntimeError):  # as from an operation that has no second derivative
                if (found := _by_columns(residuals, x)) is not None:
                    return found
            self._by_columns = False
        return _by_rows(residuals, x)


def hessians(losses: Tensor, x: Tensor) -> Tensor:
    """They are NaN if autograd cannot differentiate twice."""
    try:
        return _slopes_by_entry(
            torch.autograd.grad(losses.sum(), x, create_graph=True)[0].reshape(len(x), -1), x
        )
    except RuntimeError:
        return x.new_full((len(x), x[0].numel(), x[0].numel()), torch.nan)


def _slopes_by_entry(vectors: Tensor, source: Tensor) -> Tensor:
    units = torch.eye(vectors.shape[1], dtype=vectors.dtype, device=vectors.device)
    slopes = (
        torch.autograd.grad(vectors, source, unit.expand_as(vectors), retain_graph=True) for unit in units
    )
    return torch.stack([each.reshape(len(vectors), -1) for (each,) in slopes], 1)


def weights_like(residuals: Tensor) -> Tensor:
    """For a check: they have no pattern that a Jacobian would share, and draw on no generator."""
    return torch.arange(1, residuals.shape[-1] + 1, device=residuals.device).to(residuals.dtype).sin() + 0.1


def _by_columns(residuals: Tensor, x: Tensor) -> Tensor | None:
    """Jᵀv is linear in v, so the gradient of its entry j by v is column j. None unless they give Jᵀv back.

    They do not if autograd takes a custom backward pass for a constant, or meets 0 · ∞ on its second way.
    """
    weights = weights_like(residuals)
    cotangent = weights.expand_as(residuals).clone().requires_grad_()
    product = torch.autograd.grad(residuals, x, cotangent, create_graph=True)[0].reshape(len(x), -1)
    columns = _slopes_by_entry(product, cotangent)
    product, epsilon = product.detach(), max(torch.finfo(each.dtype).eps for each in (x, residuals))
    sizes = torch.linalg.vector_norm(columns, dim=2)
    # Rounding may leave a column that should cancel far below the terms that made it.
    allowed = max(epsilon, 1e-12) ** 0.4 * sizes + 64 * epsilon * sizes.amax(1, keepdim=True)
    is_right = ((columns @ weights - product).abs() <= allowed).all(1)
    return columns if (is_right | ~(product.sum(1) + residuals.detach().sum(1)).isfinite()).all() else None


def _by_rows(residuals: Tensor, x: Tensor) -> Tensor:
    rows = [
        torch.autograd.grad(residuals[:, index].sum(), x, retain_graph=True, allow_unused=True)[0]
        for index in range(residuals.shape[1])
    ]
    if rows[0] is None:
        raise ValueError(
            "The graph of fun's residuals does not reach x. Compute them from its first argument."
        )
    return torch.stack([row.reshape(len(x), -1) for row in rows], 2)
