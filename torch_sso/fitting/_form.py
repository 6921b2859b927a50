"""Between the user's shapes and the rows of real numbers that the method works on."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_sso._vector.flat import local
from torch_sso.fitting._residuals import Form, joined
from torch_sso.fitting._result import Fit
from torch_sso.minimization._batch.results import read_reasons
from torch_sso.minimization._problem import Problem, check_batch


class Presentation:
    """Its `problem` is a batch, with a complex unknown as two real ones."""

    def __init__(self, given: Problem, batched: bool, by_name: Callable[[Tensor], Any]) -> None:
        self._given, self._batched, self._by_name = given, batched, by_name
        start, sides = local(given.start), given.sides
        if not batched:
            start, sides = start[None], sides and [side[None] for side in sides]
        if not start.numel():
            raise ValueError("x0 has no entries.")
        check_batch(start, "least_squares")
        self.problem = Problem(self._residuals, start, given.args if batched else (), sides)

    def _residuals(self, x: Tensor, *args: Any) -> Tensor:
        x = torch.view_as_complex(x) if self._given.start.is_complex() else x
        if self._batched:
            return joined(self._given.fun(x, *args), (len(x),))
        return joined(self._given.fun(x[0], *self._given.args), ())[None]

    def fit(self, fields: dict[str, Tensor], form: Form) -> Fit:
        is_unknown = fields["undetermined"] | fields["at_bound"]
        masks = fields["undetermined"], fields["at_bound"], fields["stderr"].isinf() & ~is_unknown
        reasons, converged = read_reasons(fields["reason"])
        values: dict[str, Any] = {
            **fields,
            **{name: self._like_start(fields[name]) for name in _FOR_EACH_UNKNOWN},
            "residuals": form.restored(fields["residuals"]).reshape((len(reasons), *form.shape)),
            "jacobian": form.restored(fields["jacobian"]).mT,
            "reason": reasons,
            "converged": converged,
            "_caveats": torch.stack([mask.any(1) for mask in masks], 1),
        }
        if not self._batched:
            values = {name: value[0] for name, value in values.items()}
            values.update({name: values[name].item() for name in ("converged", "iterations", "evaluations")})
        return Fit(**{**values, **{name: self._by_name(values[name]) for name in _FOR_EACH_UNKNOWN}})

    def _like_start(self, rows: Tensor) -> Tensor:
        shaped = rows.view_as(self.problem.start)
        if not self._given.start.is_complex():
            return shaped
        return shaped.any(-1) if rows.dtype == torch.bool else torch.view_as_complex(shaped)


_FOR_EACH_UNKNOWN = ("x", "stderr", "gradient", "undetermined", "at_bound")
