"""Sequential subspace optimizers for PyTorch.

Each is a `torch.optim.Optimizer`, with the usual `state_dict`, `load_state_dict` and `zero_grad`. Those that
take a closure leave a `torch_sso.report.StepReport` in `report` after each `step(closure)`.
"""

from torch_sso._checkpoint.migration import keep_old_module_names as _keep_old_module_names
from torch_sso.fitting import least_squares
from torch_sso.gauss_newton import GaussNewton
from torch_sso.lqnsso import LQNSSO
from torch_sso.minimization import minimize
from torch_sso.minimization._scipy import scipy_method
from torch_sso.projective_gd import Projective, ProjectiveGD
from torch_sso.sso import SubspaceOptimizer

__version__ = "0.3.0"
__all__ = [
    "LQNSSO",
    "GaussNewton",
    "Projective",
    "ProjectiveGD",
    "SubspaceOptimizer",
    "least_squares",
    "minimize",
    "scipy_method",
]

_keep_old_module_names()
