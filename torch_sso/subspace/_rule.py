"""The direction of the general scheme: a user's subspace, then a user's step rule inside it."""

import math

import torch
from torch import Tensor

from torch_sso._solver.objective import Point
from torch_sso._solver.rule import Direction, Move, SearchingRule, Setting
from torch_sso._vector.flat import FlatView
from torch_sso.subspace._hessian import subspace_hessian
from torch_sso.subspace._spans import Path, Subspace
from torch_sso.subspace._step_rules import LocalProblem, StepRule


class AssembledRule(SearchingRule):
    """Holds all the state, so that subspaces and step rules need none and checkpoints cover them."""

    saved = ("curvature", "steps", "changes", "drops", "displacement", "weighted_gradients", "weight")

    def __init__(self, view: FlatView, subspace: Subspace, step_rule: StepRule, history_size: int) -> None:
        self._subspace, self._step_rule, self._history_size = subspace, step_rule, history_size
        self.capacity = 2 * history_size + 2
        super().__init__(view)

    def reset(self) -> None:
        super().reset()
        self.steps: list[Tensor] = []
        self.changes: list[Tensor] = []
        self.drops: list[float] = []
        self.displacement, self.weighted_gradients = self.view.zeros(), self.view.zeros()
        self.weight = 1.0

    def propose(self, point: Point, setting: Setting) -> Direction:
        weighted = self.weighted_gradients + self.weight * point.gradient
        path = Path(point.gradient, list(self.steps), list(self.changes), self.displacement, weighted)
        basis = self._orthonormal([point.gradient, *self._subspace(path)])

        def coordinates(vectors: list[Tensor]) -> Tensor:
            rows = [basis @ vector for vector in vectors]
            return (torch.stack(rows) if rows else basis.new_zeros(0, len(basis))).cpu().double()

        steepest = self.with_step(self.downhill(point), point, setting)
        problem = LocalProblem(
            gradient=coordinates([point.gradient])[0],
            offsets=-coordinates(self.steps).cumsum(0),
            gradient_changes=-coordinates(self.changes).cumsum(0),
            loss_changes=torch.tensor(self.drops, dtype=torch.float64, device="cpu").cumsum(0),
            scale=steepest.step,
            hessian=lambda: subspace_hessian(setting.objective, point.x, basis),
        )
        step = self._step_rule(problem)
        if not isinstance(step, Tensor) or step.shape != problem.gradient.shape:
            raise ValueError(f"A step rule must return a tensor shaped like problem.gradient, got {step!r}")
        direction = self.along(step.to(basis) @ basis, point)
        return direction if self.is_downhill(direction, point) else steepest

    def observe(self, move: Move, setting: Setting) -> None:
        old, new, direction, step = move
        super().observe(move, setting)
        kept = self._history_size - 1
        self.steps = [step * direction.vector, *self.steps[:kept]]
        self.changes = [new.gradient - old.gradient, *self.changes[:kept]]
        self.drops = [old.loss - new.loss, *self.drops[:kept]]
        self.displacement += self.steps[0]
        self.weighted_gradients.add_(old.gradient, alpha=self.weight)
        self.weight = 0.5 + math.sqrt(0.25 + self.weight**2)

    def _orthonormal(self, vectors: list[Tensor]) -> Tensor:
        """Gram-Schmidt, twice over, leaving out vectors that add nothing."""
        basis = vectors[0].new_zeros(0, self.view.length)
        for vector in vectors:
            if not isinstance(vector, Tensor) or vector.shape != vectors[0].shape:
                raise ValueError(f"A subspace must return flat vectors of length {self.view.length}.")
            length = self.view.norm(vector := vector.to(basis))
            if 0 < length < math.inf:
                vector = vector / length
                for _ in range(2):
                    vector -= basis @ vector @ basis
                length = self.view.norm(vector)
                if length > 1e3 * torch.finfo(basis.dtype).eps:
                    basis = torch.cat([basis, vector[None] / length])
        return basis
