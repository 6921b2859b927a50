"""Hessian-vector products from an ordinary closure."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_sso._solver.objective import Objective
from torch_sso._vector.flat import local


class _DifferentiableBackward(TorchFunctionMode):
    """Turns each `backward()` into one whose gradients keep their graph."""

    def __init__(self, params: list[Tensor]) -> None:
        super().__init__()
        self._params = params
        self.calls: list[tuple[Tensor | None, ...]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func not in (Tensor.backward, torch.autograd.backward):
            return func(*args, **kwargs)
        weights = kwargs.get("gradient", kwargs.get("grad_tensors"))
        self.calls.append(
            torch.autograd.grad(args[0], self._params, weights, create_graph=True, allow_unused=True)
        )
        for param, grad in zip(self._params, self.calls[-1]):
            if grad is not None:
                param.grad = grad.detach().clone()  # for closures that go on to read it
        return None


def subspace_hessian(objective: Objective, x: Tensor, basis: Tensor) -> Tensor:
    """`basis @ Hessian @ basisᵀ` at `x`, for one closure call."""
    view = objective.view
    with _DifferentiableBackward(view.params) as backward:
        objective.function.loss(view.split(x))
    if not backward.calls:
        raise RuntimeError(
            "ExactNewton differentiates the gradient, so the closure must get it from loss.backward(). "
            "For gradients written by hand, use SymmetricSecant."
        )
    curved = [
        (index, grad)
        for call in backward.calls
        for index, grad in enumerate(call)
        if grad is not None and grad.requires_grad
    ]
    images, image = torch.zeros_like(basis), view.buffer()
    for row, out in zip(basis, images if curved else []):
        pieces = view.split(view.scale(row.clone(), objective.scales)).pieces
        with torch.enable_grad():
            slopes = [(local(grad.to_dense()) * pieces[index]).sum() for index, grad in curved]
            products = torch.autograd.grad(slopes, view.params, retain_graph=True, materialize_grads=True)
        for piece, product in zip(image.pieces, products):
            piece.copy_(local(product.to_dense()))
        out.copy_(view.scale(image.vector, objective.scales))
    hessian = view.ranks.agree(images @ basis.T).cpu().double()
    return (hessian + hessian.T) / 2
