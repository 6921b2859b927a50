"""What a batch of `minimize` measures in each call."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_sso.minimization._batch.rows import norm
from torch_sso.minimization._problem import differentiate


class Gradients:
    """The measure that gives each problem's loss and gradient."""

    def __call__(self, result: Any, x: Tensor) -> tuple[Tensor, ...]:
        wanted = f"With batched=True it must return one real loss for each row, in the shape ({len(x)},)."
        gradient = differentiate(result, x, isinstance(result, Tensor) and result.numel() == len(x), wanted)
        return result.detach().reshape(-1), gradient.reshape(len(x), -1)

    def failed(self, x: Tensor) -> tuple[Tensor, ...]:
        return x.new_full((1,), math.nan), torch.full_like(x[:1], math.nan)

    @staticmethod
    def differ(found: tuple[Tensor, ...], known: Any, root: float) -> Tensor:
        (loss, gradient), size, first = found, known.loss.abs(), known.first_loss.abs()
        error = norm((gradient - known.gradient).nan_to_num())
        differs: Tensor = (loss - known.loss).abs() > root * (size + root * first)
        return differs | (error > norm(known.gradient) / 10 + root * (size + first))
