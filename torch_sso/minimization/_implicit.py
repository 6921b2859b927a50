"""Gradients through a minimum, by the implicit function theorem.

There the gradient g(x, a) is 0, so dx/da = -H⁻¹ ∂g/∂a over the entries that are not at a bound. The result is
made to depend on g, whose graph reaches all that the function depends on, and its backward pass applies -H⁻¹.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.utils._pytree import tree_leaves

from torch_sso._closure.randomness import Randomness
from torch_sso._solver.criteria import slight
from torch_sso._vector.bound_forms import two_sides
from torch_sso._vector.flat import local
from torch_sso._vector.graphs import nodes_behind
from torch_sso._warn import warn
from torch_sso.minimization._hessian_solve import solve
from torch_sso.minimization._named import exact_side
from torch_sso.minimization._problem import Problem

_NO_SECOND = "A gradient through the minimum needs fun's second derivatives, which autograd cannot give"


class Dependencies:
    """Finds out in the first call of its `problem`'s function whether anything but x requires grad."""

    def __init__(self, problem: Problem, bounds: Any, wants_gradients: bool) -> None:
        self._fun, self._bounds = problem.fun, bounds if _any_requires_grad(bounds) else None
        self.problem = problem._replace(fun=self._watched) if wants_gradients else problem
        self.exist = wants_gradients and _any_requires_grad((problem.args, self._bounds))
        self._has_looked, self._randomness = self.exist, Randomness(problem.start.device)
        self._randomness.begin_step()

    def _watched(self, x: Tensor, *args: Any) -> Any:
        result = self._fun(x, *args)
        if not self._has_looked:
            self.exist = any(getattr(node, "variable", x) is not x for node in nodes_behind(result))
            self._has_looked = True
        return result

    def call(self, x: Tensor) -> Any:
        """With all the problems, and with the random numbers of the first call."""
        return self._randomness.replay(lambda: self._fun(x, *self.problem.args))

    def attached(
        self, x: Tensor, loss_of: Callable[[Any], Tensor], converged: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return `x` with a graph, and zeros with the graph of the loss. `converged` has each problem's."""
        leaf, (is_free, from_bounds) = local(x).clone().requires_grad_(), self._at_bounds(local(x))
        shaped: Callable[[Tensor], Tensor] = torch.view_as_complex if x.is_complex() else lambda each: each

        def gradient_at(point: Tensor) -> tuple[Tensor, Tensor]:
            loss = loss_of(self.call(shaped(point + from_bounds))).reshape(converged.shape)
            try:
                return loss, torch.autograd.grad(loss.sum(), point, create_graph=True)[0]
            except RuntimeError as error:
                return loss, without_gradient(torch.zeros_like(point), loss, f"{_NO_SECOND}: {error}")

        loss, gradient = gradient_at(leaf)
        has_custom_part = any(isinstance(node, BackwardCFunction) for node in nodes_behind(loss))
        if has_custom_part and not self._curvature_is_right(leaf, gradient, is_free, gradient_at):
            change = without_gradient(
                torch.zeros_like(leaf), loss, f"{_NO_SECOND} of a custom Function in it."
            )
        else:
            change = _Newton.apply(gradient, (leaf, is_free, converged))
        return shaped(local(x) + from_bounds + change), torch.where(loss.isfinite(), loss - loss.detach(), 0)

    def _at_bounds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the free entries, and zeros through which the others follow their bounds."""
        is_free, zeros = torch.ones_like(x, dtype=torch.bool), torch.zeros_like(x)
        given = two_sides(self._bounds) if self._bounds is not None else (None, None)
        for side, own in zip(self.problem.sides or (), given):
            if _any_requires_grad(own):
                own = exact_side(own, math.nan).to(x)
                own = own.view_as(x) if own.shape == (x.numel(),) else own
                zeros = zeros + torch.where(is_free & (x == side), own - own.detach(), 0)
            is_free = is_free & (x != side)
        return is_free, zeros

    def _curvature_is_right(
        self, x: Tensor, gradient: Tensor, is_free: Tensor, gradient_at: Callable[[Tensor], Any]
    ) -> bool:
        """Autograd may take a custom backward pass for a constant, so a difference checks one product."""
        near = x.detach() + slight(torch.finfo(x.dtype).eps) * x.detach().abs().clamp_min(1e-3) * is_free
        near = near.clamp_(*self.problem.sides) if self.problem.sides else near
        met = (gradient_at(near.requires_grad_())[1] - gradient).detach()
        try:
            (product,) = torch.autograd.grad(gradient, x, (near - x).detach(), retain_graph=True)
        except RuntimeError:
            return False
        return bool(
            ((met - product) * is_free).nan_to_num().norm() <= 0.05 * (met * is_free).nan_to_num().norm()
        )


def without_gradient(value: Tensor, source: Tensor, cause: str) -> Tensor:
    """The `value`, such that a backward pass on its way to the `source` raises an error."""
    refused: Tensor = _Refusal.apply(source, (value, cause))
    return refused


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, source: Tensor, given: tuple[Tensor, str]) -> Tensor:
        value, ctx.cause = given
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise RuntimeError(ctx.cause)


class _Newton(torch.autograd.Function):
    """Newton's step -H⁻¹g, which is taken to be 0."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, given: tuple[Tensor, Tensor, Tensor]) -> Tensor:
        ctx.save_for_backward(gradient)
        ctx.given = given
        return torch.zeros_like(gradient)

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor, None]:
        (gradient,), (x, is_free, converged) = ctx.saved_tensors, ctx.given
        if torch.is_grad_enabled():
            raise RuntimeError("A minimum can be differentiated only once. Leave out create_graph=True.")
        is_free = is_free.reshape(converged.numel(), -1)
        wanted = incoming[0].reshape(is_free.shape) * is_free
        if (wanted.any(1) & ~converged.reshape(-1)).any():
            warn(
                "This gradient passes through a fit that has not converged, and so is not that of its result."
            )

        def hessian_times(vectors: Tensor) -> Tensor:
            (product,) = torch.autograd.grad(
                gradient, x, vectors.view_as(x).to(x), retain_graph=True, materialize_grads=True
            )
            return product.reshape(is_free.shape).masked_fill(~is_free, 0)

        return -solve(hessian_times, wanted).view_as(x), None


def _any_requires_grad(values: Any) -> bool:
    return any(isinstance(each, Tensor) and each.requires_grad for each in tree_leaves(values))
