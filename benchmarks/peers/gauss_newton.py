"""Gauss-Newton with Levenberg and Marquardt's damping, from the torch-levenberg-marquardt library."""

from collections.abc import Iterator

import torch
from torch_levenberg_marquardt.damping import StandardDampingStrategy
from torch_levenberg_marquardt.loss import MSELoss
from torch_levenberg_marquardt.training import LevenbergMarquardtModule

from problems.pinns import Pinn


def gauss_newton(pinn: Pinn) -> Iterator[float]:
    """The loss after each iteration. The damping moves more gently than by default, and may fall further."""
    damping = StandardDampingStrategy(dec_factor=1 / 3, inc_factor=2.0, min_value=1e-20)
    module = LevenbergMarquardtModule(pinn, MSELoss(), damping, attempts_per_step=30, solve_method="cholesky")
    zeros, has_ended = torch.zeros_like(pinn(pinn.points)), False
    while not has_ended:
        _, mean, has_ended, _ = module.training_step(pinn.points, zeros)
        yield float(mean) * zeros.shape[1]
