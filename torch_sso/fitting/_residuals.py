"""What the user's function returns, as a row of real residuals for each problem."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sso._vector.bound_forms import describe
from torch_sso._vector.flat import local
from torch_sso.fitting._jacobian import Jacobians, hessians
from torch_sso.fitting._robust import Loss
from torch_sso.minimization._batch.rows import norm
from torch_sso.minimization._problem import require_graph


class Form(NamedTuple):
    """Of one problem's residuals. A complex one counts as two real ones."""

    shape: torch.Size
    dtype: torch.dtype

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.shape.numel() * (1 + self.dtype.is_complex)

    def restored(self, rows: Tensor) -> Tensor:
        """Complex again along the last dimension, if they were."""
        return torch.view_as_complex(rows.unflatten(-1, (-1, 2))) if self.dtype.is_complex else rows


def joined(result: Any, batch: tuple[int, ...]) -> Tensor:
    """A tensor stays as it is, and a sequence becomes a vector for each problem."""
    parts = list(result) if isinstance(result, tuple | list) else [result]
    for part in parts or [result]:
        if not isinstance(part, Tensor):
            require_graph(part, "residuals")
        if part.shape[: len(batch)] != batch:
            raise ValueError(
                f"With batched=True, fun must return a row of residuals for each of the {batch[0]} rows "
                f"that it gets. It returned {describe(part)}."
            )
    return result if parts[0] is result else torch.cat([part.reshape(*batch, -1) for part in parts], -1)


class Residuals:
    """The measure that gives them alone. It has their `form` from the first call on."""

    form: Form

    def __call__(self, result: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        return (self.rows(result).detach(),)

    def rows(self, result: Tensor) -> Tensor:
        require_graph(result, "residuals")
        form = Form(result.shape[1:], result.dtype)
        if form.shape != (first := vars(self).setdefault("form", form)).shape or not form.count:
            raise ValueError(
                f"fun's residuals have changed their shape from {tuple(first.shape)} to {tuple(form.shape)}. "
                "To leave some out, set them to 0 with torch.where."
                if form.count or first.count
                else "fun has returned no residuals."
            )
        return local(result.to(first.dtype)).reshape(len(result), -1)

    def failed(self, x: Tensor) -> tuple[Tensor, ...]:
        return (x.new_full((1, self.form.count), torch.nan),)

    @staticmethod
    def differ(found: tuple[Tensor, ...], known: Any, root: float) -> Tensor:
        residuals = known.residuals
        return norm(found[0] - residuals) > max(root, 1e-5) * (norm(residuals) + known.first_norm)


class Linearised:
    """The measure that gives their Jacobians too."""

    differ = staticmethod(Residuals.differ)

    def __init__(self, residuals: Residuals) -> None:
        self._residuals, self._jacobians = residuals, Jacobians()

    def __call__(self, result: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        rows = self._residuals.rows(result)
        return rows.detach(), self._jacobians(rows, x)

    def failed(self, x: Tensor) -> tuple[Tensor, ...]:
        (residuals,) = self._residuals.failed(x)
        return residuals, residuals[:, None].repeat(1, x[0].numel(), 1)


class Curved:
    """The measure that also gives the Hessians of the `loss`."""

    differ = staticmethod(Residuals.differ)

    def __init__(self, residuals: Residuals, linearised: Linearised, loss: Loss) -> None:
        self._residuals, self._linearised, self._loss = residuals, linearised, loss

    def __call__(self, result: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        losses = self._loss.residuals(self._residuals.rows(result)).square().sum(1) / 2
        return *self._linearised(result, x), hessians(losses, x)

    def failed(self, x: Tensor) -> tuple[Tensor, ...]:
        return *self._linearised.failed(x), x.new_full((1, x[0].numel(), x[0].numel()), torch.nan)
