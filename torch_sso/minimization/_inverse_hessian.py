"""The model that a single run has ended with. It keeps nothing else of the run, so a result pickles."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_sso._solver.rule import Rule
from torch_sso._vector.flat import local
from torch_sso._vector.transfer import as_tensor
from torch_sso.lqnsso._dense import DenseRule
from torch_sso.lqnsso._rule import AdaptiveRule
from torch_sso.minimization._result import InverseHessian


def model_of(rule: Rule, x: Tensor) -> InverseHessian:
    """It is the identity if the rule has learned no curvature."""
    times: Callable[[Tensor], Tensor] = torch.clone
    if isinstance(rule, DenseRule) and rule.best_model:
        rows = [torch.eye(rule.view.length, dtype=torch.float64, device="cpu")]
        times = partial(_times, 0.0, rows, as_tensor(rule.best_model.matrix()))
    elif isinstance(rule, AdaptiveRule) and rule.space.calibrated:
        basis, model = rule.space.basis, rule.space.model
        learned = as_tensor(model.matrix() - model.unexplored_scale * np.eye(len(basis)))
        middle = as_tensor(basis.factor).T @ learned @ as_tensor(basis.factor)
        times = partial(_times, model.unexplored_scale, basis.batches(0, len(basis)), middle)
    return InverseHessian(times, x)


def _times(scale: float, batches: list[Tensor], middle: Tensor, vector: Tensor) -> Tensor:
    """The product with γI + RᵀMR, for the rows R in `batches`."""
    flat = local(vector).flatten().to(batches[0])
    weights = middle @ torch.cat([rows @ flat for rows in batches]).cpu().double()
    shares = weights.to(flat).split([len(rows) for rows in batches])
    product = sum((share @ rows for share, rows in zip(shares, batches)), scale * flat)
    return torch.view_as_complex(product.view(-1, 2)) if vector.is_complex() else product
