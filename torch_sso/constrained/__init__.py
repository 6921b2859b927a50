"""Descent inside a constraint set. All the parameters together, flattened, form the constrained vector."""

from torch_sso.constrained._projected_gradient import ProjectedGradient
from torch_sso.constrained._reduced_gradient import ReducedGradient
from torch_sso.constrained._sets import AffineSet, Ball, Box, Hyperplane, Simplex

__all__ = ["AffineSet", "Ball", "Box", "Hyperplane", "ProjectedGradient", "ReducedGradient", "Simplex"]
