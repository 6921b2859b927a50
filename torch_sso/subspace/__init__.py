"""The parts from which `torch_sso.SubspaceOptimizer` is assembled."""

from torch_sso.subspace._spans import GradientHistory, Nemirovski, PastSteps, Path
from torch_sso.subspace._step_rules import (
    Corrective,
    DirectReconstruction,
    ExactNewton,
    HessianRegression,
    LocalProblem,
    SymmetricSecant,
)

__all__ = [
    "Corrective",
    "DirectReconstruction",
    "ExactNewton",
    "GradientHistory",
    "HessianRegression",
    "LocalProblem",
    "Nemirovski",
    "PastSteps",
    "Path",
    "SymmetricSecant",
]
