"""What `minimize` is asked for, checked."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sso._closure.options import checked
from torch_sso._vector.bound_forms import describe
from torch_sso._vector.bounds import fitted_sides

MOST_CALLS = 15_000


class Limits(NamedTuple):
    """They have the names and the meanings of LQNSSO's arguments."""

    max_eval: int | None = None
    tolerance_grad: float | None = None
    tolerance_change: float | None = None
    tolerance_relative: float | None = None
    max_step: float | None = None
    history_size: int | None = None

    @classmethod
    def of(cls, **given: Any) -> "Limits":
        return cls(**{**given, **checked(given)})


class Problem(NamedTuple):
    """`start` is a copy within the bounds, whose `sides` have its shape."""

    fun: Callable[..., Any]
    start: Tensor
    args: tuple[Any, ...]
    sides: list[Tensor] | None

    @classmethod
    def of(cls, fun: Callable[..., Any], x0: Any, args: Any, bounds: Any) -> "Problem":
        if not callable(fun):
            raise TypeError(f"fun must be a function, got {describe(fun)}. Pass it without calling it.")
        start, sides = _as_start(x0), None
        if bounds is not None:
            sides = [side.to(start.device).expand_as(start) for side in fitted_sides(bounds, [start])[0]]
            start.clamp_(*sides)
        return cls(fun, start, args if isinstance(args, tuple) else (args,), sides)


def _as_start(x0: Any) -> Tensor:
    if isinstance(x0, Tensor):
        start = x0.detach().clone(memory_format=torch.contiguous_format)
    else:
        try:
            start = torch.tensor(np.array(x0))  # NumPy reads Python's floats as the doubles that they are
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"x0 must be one tensor, array or list of numbers, got {describe(x0)}. Put several tensors "
                "into a dict, or use the optimizer LQNSSO."
            ) from error
    return (
        start
        if start.is_floating_point() or start.is_complex()
        else start.to(torch.get_default_dtype() if isinstance(x0, Tensor) else torch.float64)
    )


def check_batch(start: Tensor, caller: str) -> None:
    if not start.dim() or not start.shape[1:].numel():
        raise ValueError(
            f"With batched=True, x0 needs a row of entries for each problem, got {tuple(start.shape)}."
        )
    if start.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"For {caller}, x0 must be float32 or float64, got {start.dtype}.")


def check_callback(callback: Any) -> None:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, got {callback!r}")


def require_graph(result: Any, what: str) -> None:
    if not isinstance(result, Tensor) or not result.requires_grad:
        raise ValueError(
            f"fun returned {describe(result)}, without a graph. Compute the {what} from x with torch's "
            "operations: no NumPy, .item(), .detach() or no_grad. With a gradient of your own, use "
            "torch_sso.scipy_method."
        )


def differentiate(loss: Any, x: Tensor, shape_is_right: bool, wanted: str) -> Tensor:
    """The gradient of what `fun` has returned for `x`, summed. An error says what shape is `wanted`."""
    require_graph(loss, "loss")
    if not shape_is_right or loss.is_complex():
        raise ValueError(f"For x in the shape {tuple(x.shape)}, fun returned {describe(loss)}. {wanted}")
    (gradient,) = torch.autograd.grad(loss.sum() if loss.dim() else loss, x, allow_unused=True)
    if gradient is None:
        raise ValueError("The graph of fun's loss does not reach x. Compute it from fun's first argument.")
    return gradient.to_dense()
