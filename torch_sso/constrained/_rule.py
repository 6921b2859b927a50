"""What the constrained methods share: the set that is left for the trainable parameters."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_sso._solver.objective import Point
from torch_sso._solver.rule import Direction, SearchingRule, Setting
from torch_sso._vector.flat import FlatView, local
from torch_sso._warn import warn
from torch_sso.constrained._sets import ConvexSet

Projection = Callable[[Tensor], Tensor]


class ConstrainedRule(SearchingRule):
    """`projection` is `constraint`, which spans all `params`, with the frozen ones fixed at their values."""

    def __init__(self, view: FlatView, params: list[Tensor], constraint: Projection) -> None:
        super().__init__(view)
        self._params, self._constraint, self.projection = params, constraint, constraint
        self.constraint = self
        self._values: Tensor | None = None  # of the frozen entries
        self._free = [any(param is member for member in view.params) for param in params]
        if not all(self._free) and not isinstance(constraint, ConvexSet):
            warn(
                "Some parameters are frozen, and a projection function is given the others alone. Pass "
                "only the trainable parameters to the optimizer, and allow for the rest in the function."
            )

    def project(self, x: Tensor) -> None:
        raise NotImplementedError

    def refresh(self) -> bool:
        if all(self._free) or not isinstance(self._constraint, ConvexSet):
            return False
        pieces = [local(param).flatten().cpu() for param in self._params]
        values = torch.cat([piece.double() for piece, free in zip(pieces, self._free) if not free])
        last = self._values
        if last is not None and torch.equal(values, last):
            return False
        mask = torch.cat([torch.full_like(p, free, dtype=torch.bool) for p, free in zip(pieces, self._free)])
        rounding = 16 * max(torch.finfo(piece.dtype).eps for piece in pieces)
        self.projection, self._values = self._constraint._section(mask, values, rounding), values
        return last is not None

    def steepest(self, point: Point, setting: Setting) -> Direction:
        self.reset()
        return self.propose(point, setting._replace(lr=1.0))
