"""The Jacobian of the residuals by the parameters, from their graph. Each is checked by a product."""

import contextlib

import torch
from torch import Tensor

from torch_sso._vector.flat import FlatView, local
from torch_sso.fitting._jacobian import weights_like
from torch_sso.gauss_newton._budget import Budget
from torch_sso.gauss_newton._graph import Product, find_products
from torch_sso.gauss_newton._parts import Columns, Layer, Part
from torch_sso.gauss_newton._plan import Plan
from torch_sso.minimization._batch.rows import widened


class Jacobian:
    """It has a part for each parameter, in the widest dtype."""

    def __init__(self, parts: list[Part], count: int) -> None:
        self.parts, self._widths = parts, [part.width for part in parts]
        self.shape = count, sum(self._widths)

    def times(self, vector: Tensor) -> Tensor:
        return torch.stack(
            [part.times(own) for part, own in zip(self.parts, vector.split(self._widths))]
        ).sum(0)

    def transposed_times(self, weights: Tensor) -> Tensor:
        return torch.cat([part.transposed_times(weights) for part in self.parts])


class Jacobians:
    """Weights and biases take a few backward passes for all residuals, by a plan that is kept while it fits.

    Any other parameter takes a pass for each of its entries, or for each residual if that is fewer.
    """

    def __init__(self, view: FlatView, budget: Budget) -> None:
        self._view, self._budget = view, budget
        self._plan: Plan | None = None
        self._hopeless: tuple[int, int] | None = None  # the size of a graph for which no plan was found

    def __call__(self, residuals: Tensor, shapes: list[torch.Size]) -> Jacobian:
        view, weights = self._view, weights_like(residuals)
        expected = self._transposed_times(residuals, weights, view.params)
        if not torch.stack([each.isfinite().all() for each in expected]).all():
            raise FloatingPointError
        products, others = find_products(residuals, view.params)
        parts: dict[int, Part] = dict(self._layers(residuals, shapes, products, weights, expected))
        others |= {product.member for product in products} - parts.keys()
        self._budget.check(
            len(residuals), list(parts.values()), sum(len(expected[member]) for member in others)
        )
        if members := sorted(others):
            matrix = self._general(
                residuals,
                [view.params[member] for member in members],
                weights,
                torch.cat([expected[m] for m in members]),
            )
            parts.update(
                zip(members, map(Columns, matrix.split([len(expected[member]) for member in members], 1)))
            )
        if not parts:
            raise ValueError(
                "The residuals do not depend on any parameter of this optimizer's that requires grad."
            )
        nothing = widened(residuals.detach().new_zeros(len(residuals), 0, 1))
        unused = (Layer(nothing.expand(-1, -1, len(each)), nothing) for each in expected)
        return Jacobian([parts.get(member, zeros) for member, zeros in enumerate(unused)], len(residuals))

    def _layers(
        self,
        residuals: Tensor,
        shapes: list[torch.Size],
        products: list[Product],
        weights: Tensor,
        expected: list[Tensor],
    ) -> dict[int, Layer]:
        """Those that pass the check."""

        def checked(plan: Plan | None) -> dict[int, Layer]:
            layers = (plan and plan.layers(residuals, products)) or {}
            layers = {member: Layer(*map(widened, layer)) for member, layer in layers.items()}
            agree = [self._agrees(layer, weights, expected[member]) for member, layer in layers.items()]
            return dict(
                item
                for item, is_right in zip(layers.items(), torch.stack(agree).tolist() if agree else ())
                if is_right
            )

        if not products or self._hopeless == (len(residuals), len(products)):
            return {}
        layers = checked(self._plan)
        if self._plan is None or len(layers) < len(self._plan.slots) or not layers:
            layers = checked(plan := Plan.find(residuals, shapes, products))
            self._plan, self._hopeless = plan, None if layers else (len(residuals), len(products))
        return layers

    def _agrees(self, part: Part, weights: Tensor, expected: Tensor) -> Tensor:
        """To within rounding of the terms that make up the product."""
        terms = (
            torch.stack([torch.linalg.vector_norm(side.flatten(1), dim=1) for side in part]).prod(0).norm()
        )
        error = (part.transposed_times(widened(weights)) - expected).norm()
        agrees: Tensor = error <= max(self._view.epsilon, torch.finfo(weights.dtype).eps) ** 0.6 * terms
        return agrees

    def _general(self, residuals: Tensor, params: list[Tensor], weights: Tensor, expected: Tensor) -> Tensor:
        matrix = expected.new_empty(len(residuals), len(expected))
        if len(expected) < len(residuals):
            with contextlib.suppress(RuntimeError):  # as from an operation that has no second derivative
                # Jᵀv is linear in v, so the gradient of its entry j by v is column j.
                with torch.enable_grad():
                    cotangent = weights.clone().requires_grad_()
                    product = torch.cat(self._transposed_times(residuals, cotangent, params))
                    for index in range(len(product)):
                        (column,) = torch.autograd.grad(product[index], cotangent, retain_graph=True)
                        matrix[:, index] = column
                if self._agrees(Columns(matrix), weights, expected):
                    return matrix
        for index, row in enumerate(matrix):
            unit = torch.zeros_like(weights)
            unit[index : index + 1].fill_(1)
            torch.cat(self._transposed_times(residuals, unit, params), out=row)
        return matrix

    @staticmethod
    def _transposed_times(residuals: Tensor, weights: Tensor, params: list[Tensor]) -> list[Tensor]:
        found = torch.autograd.grad(
            residuals,
            params,
            weights,
            retain_graph=True,
            create_graph=weights.requires_grad,
            materialize_grads=True,
        )
        return [widened(local(each.to_dense()).flatten()) for each in found]
