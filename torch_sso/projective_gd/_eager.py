"""The mode that the wrapper's own work runs in."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import torch

F = TypeVar("F", bound=Callable[..., Any])


def eager(method: F) -> F:
    """Keep a method out of `torch.compile`, which neither keeps its state nor sees gradients as it does."""

    @functools.wraps(method)
    def run(*arguments: Any) -> Any:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(run)(*arguments)
        if torch.is_inference_mode_enabled():
            with torch.inference_mode(False):
                return run(*arguments)
        was_enabled = torch.is_grad_enabled()
        try:  # a context manager would take longer, and an interrupt inside it could leave autograd off
            torch._C._set_grad_enabled(False)
            return method(*arguments)
        finally:
            torch._C._set_grad_enabled(was_enabled)

    return run  # type: ignore[return-value]
