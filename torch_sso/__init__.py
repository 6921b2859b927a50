"""Sequential subspace optimizers for PyTorch.

Each is a `torch.optim.Optimizer`, with the usual `state_dict`, `load_state_dict` and `zero_grad`. Those that
take a closure leave a `torch_sso.report.StepReport` in `report` after each `step(closure)`.
"""

import sys

from torch_sso._vector import ranks as _ranks
from torch_sso.lqnsso import LQNSSO
from torch_sso.minimization import minimize
from torch_sso.minimization._scipy import scipy_method
from torch_sso.projective_gd import Projective, ProjectiveGD, _jump
from torch_sso.sso import SubspaceOptimizer

__version__ = "0.3.0"
__all__ = ["LQNSSO", "Projective", "ProjectiveGD", "SubspaceOptimizer", "minimize", "scipy_method"]

# Optimizers that version 0.1 pickled refer to these two modules by name.
sys.modules.update({"torch_sso._core.ranks": _ranks, "torch_sso._rules.jump": _jump})
