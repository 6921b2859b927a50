"""Step rules: each maps what is known in the subspace to a step z in its coordinates."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_sso import _checks
from torch_sso._vector.matrices import quadratic_terms, symmetric

_RANK_TOLERANCE = 1e-6


@dataclass(frozen=True)
class LocalProblem:
    """The loss around the current point in m orthonormal coordinates, as float64 CPU tensors.

    Row j of the K past points holds their differences from the current point.
    """

    gradient: Tensor  # (m,)
    offsets: Tensor  # (K, m), the thesis's Z
    gradient_changes: Tensor  # (K, m), the thesis's G
    loss_changes: Tensor  # (K,)
    scale: float  # a fair step along -gradient, for wherever the curvature is unknown
    hessian: Callable[[], Tensor]  # the exact (m, m) Hessian, for a closure call and m backward passes


StepRule = Callable[[LocalProblem], Tensor]


def _newton_step(hessian: Tensor, problem: LocalProblem) -> Tensor:
    """Newton's step, turned downhill wherever the curvature is negative."""
    if not hessian.isfinite().all() or not hessian.any():
        return -problem.scale * problem.gradient
    values, vectors = torch.linalg.eigh(hessian)
    values = values.abs().clamp_min(1e-12 * values.abs().max())
    return -vectors @ (problem.gradient @ vectors / values)


def _secant_system(problem: LocalProblem) -> tuple[Tensor, Tensor]:
    """G⁺Z, and the projector I - G⁺G onto what the secant equations leave open."""
    lengths = torch.linalg.vector_norm(problem.gradient_changes, dim=1, keepdim=True).clamp_min(1e-300)
    changes, offsets = problem.gradient_changes / lengths, problem.offsets / lengths
    inverse = torch.linalg.pinv(changes, rtol=_RANK_TOLERANCE)
    open_part = torch.eye(changes.shape[1], dtype=changes.dtype, device=changes.device) - inverse @ changes
    return inverse @ offsets, open_part


@dataclass(frozen=True)
class ExactNewton:
    """`z = -H⁻¹g`, with H from Hessian-vector products. The closure needs no change.

    Example:
        >>> import torch, torch_sso
        >>> optimizer = torch_sso.SubspaceOptimizer([torch.zeros(2)], step_rule=ExactNewton())

    Reference:
        Senov, "Methods of optimization and parameter estimation in multidimensional problems with
        arbitrary noise" (2020), equation (2.20).
    """

    def __call__(self, problem: LocalProblem) -> Tensor:
        return _newton_step(problem.hessian(), problem)


@dataclass(frozen=True)
class SymmetricSecant:
    """`z = -Bg`, for a symmetric B that solves the secant equations `GB = Z`.

    Example:
        >>> import torch, torch_sso
        >>> optimizer = torch_sso.SubspaceOptimizer([torch.zeros(2)], step_rule=SymmetricSecant())

    Reference:
        Senov, "Methods of optimization and parameter estimation in multidimensional problems with
        arbitrary noise" (2020), equation (2.31).
    """

    def inverse_hessian(self, problem: LocalProblem) -> Tensor:
        solved, open_part = _secant_system(problem)
        estimate = solved + open_part @ solved.T + problem.scale * open_part
        return (estimate + estimate.T) / 2

    def __call__(self, problem: LocalProblem) -> Tensor:
        return -self.inverse_hessian(problem) @ problem.gradient


@dataclass(frozen=True)
class DirectReconstruction:
    """`z = -G⁺Zg`: the quasi-Newton step by least squares, with no symmetry imposed.

    Example:
        >>> import torch, torch_sso
        >>> optimizer = torch_sso.SubspaceOptimizer([torch.zeros(2)], step_rule=DirectReconstruction())

    Reference:
        Senov, "Methods of optimization and parameter estimation in multidimensional problems with
        arbitrary noise" (2020), equation (2.34).
    """

    def __call__(self, problem: LocalProblem) -> Tensor:
        solved, open_part = _secant_system(problem)
        return -(solved + problem.scale * open_part) @ problem.gradient


@dataclass(frozen=True)
class HessianRegression:
    """Newton's step for the H with which `gᵀz + zᵀHz / 2` best explains m (m + 1) / 2 past losses.

    Example:
        >>> import torch, torch_sso
        >>> optimizer = torch_sso.SubspaceOptimizer([torch.zeros(2)], step_rule=HessianRegression())

    Reference:
        Senov, "Methods of optimization and parameter estimation in multidimensional problems with
        arbitrary noise" (2020), equation (2.36).
    """

    def hessian(self, problem: LocalProblem) -> Tensor:
        size = len(problem.gradient)
        lengths = torch.linalg.vector_norm(problem.offsets, dim=1).clamp_min(1e-150)
        units = problem.offsets / lengths[:, None]
        # The fit is to the difference from a multiple of the identity, which stands where data are missing.
        prior = 1 / max(problem.scale, 1e-300)
        excess = (problem.loss_changes - problem.offsets @ problem.gradient) / lengths**2 - prior / 2
        design = torch.from_numpy(quadratic_terms(units.numpy()))
        entries = torch.linalg.pinv(design, rtol=_RANK_TOLERANCE) @ excess
        return torch.from_numpy(symmetric(entries.numpy(), size)) + prior * torch.eye(size, device="cpu").to(
            entries
        )

    def __call__(self, problem: LocalProblem) -> Tensor:
        return _newton_step(self.hessian(problem), problem)


@dataclass(frozen=True)
class Corrective:
    """The safeguard of the thesis's Algorithm 3, round any step rule.

    It shrinks the step's part across the gradient to at most `max_deflection` (β) times its part
    along it, and replaces a step with no part along the gradient by the gradient.

    Args:
        rule: the step rule to guard.
        max_deflection: the thesis's ρ / L.
        lipschitz: L, the largest curvature. If given, the step along the gradient is 1 / (L (1 + β²)),
            so no line search is needed, and the error in a μ-strongly convex loss shrinks by
            1 - μ / (L (1 + β²)) or better per iteration.

    Example:
        >>> import torch, torch_sso
        >>> optimizer = torch_sso.SubspaceOptimizer([torch.zeros(2)], step_rule=Corrective(ExactNewton()))

    Reference:
        Senov, "Methods of optimization and parameter estimation in multidimensional problems with
        arbitrary noise" (2020), Algorithm 3.
    """

    rule: StepRule
    max_deflection: float = 1.0
    lipschitz: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.rule) or isinstance(self.rule, type):
            raise TypeError(f"rule must be a step rule such as SymmetricSecant(), got {self.rule!r}")
        _checks.number("max_deflection", self.max_deflection)
        if self.lipschitz is not None:
            _checks.number("lipschitz", self.lipschitz, positive=True)

    def __call__(self, problem: LocalProblem) -> Tensor:
        gradient, step = problem.gradient, self.rule(problem)
        along = float(-step @ gradient / (gradient @ gradient))
        if not along or not math.isfinite(along):
            along, step = problem.scale, -problem.scale * gradient
        across = step / along + gradient
        deflection = float(across.norm() / gradient.norm())
        if deflection > self.max_deflection:
            across, deflection = across * (self.max_deflection / deflection), self.max_deflection
        size = abs(along) if self.lipschitz is None else 1 / (self.lipschitz * (1 + deflection**2))
        return size * (across - gradient)
