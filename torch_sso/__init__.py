"""Sequential subspace optimizers for PyTorch."""

from torch_sso.lqnsso import LQNSSO

__version__ = "0.1.0"
__all__ = ["LQNSSO"]
