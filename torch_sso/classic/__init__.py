"""The classical first-order methods of the source papers, on the same loop and line searches as LQNSSO.

The incremental gradient method is `torch.optim.SGD`.
"""

from torch_sso.classic._accelerated_gradient import AcceleratedGradient
from torch_sso.classic._conjugate_gradient import ConjugateGradient
from torch_sso.classic._gradient_descent import GradientDescent
from torch_sso.classic._heavy_ball import HeavyBall
from torch_sso.classic._subgradient import Subgradient

__all__ = ["AcceleratedGradient", "ConjugateGradient", "GradientDescent", "HeavyBall", "Subgradient"]
