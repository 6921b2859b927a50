"""Sequential subspace optimizers for PyTorch."""

from torch_sso.lqnsso import LQNSSO
from torch_sso.projective_gd import ProjectiveGD
from torch_sso.sso import SubspaceOptimizer

__version__ = "0.1.0"
__all__ = ["LQNSSO", "ProjectiveGD", "SubspaceOptimizer"]
