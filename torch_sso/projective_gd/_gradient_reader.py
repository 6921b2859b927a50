"""Where the wrapper reads a step's gradients: as the innermost optimizer is given them.

An outer layer may clip and noise them for privacy, or replace them as SAM does. What it hides from the
optimizer inside it must be hidden from the wrapper too. Where code of unknown origin has a part in the
step, it could hide them anywhere, so they are not read at all.
"""

import weakref
from collections.abc import Callable
from typing import Any

from torch.optim import Optimizer
from torch.optim.optimizer import _global_optimizer_pre_hooks

from torch_sso.projective_gd._eager import eager
from torch_sso.projective_gd._inner import held_optimizers, layers, with_hooks

Read = Callable[[Any], None]  # takes the loss, if there is one
# Their optimizers use `.grad` as it stands, or write to it and then step the one that they hold.
_KNOWN = ("torch", "torch_sso", "opacus", "accelerate", "lightning", "lightning_fabric", "pytorch_lightning")


def reading_first_call(closure: Callable[[], Any], read: Read) -> Callable[[], Any]:
    """The later calls are a line search's trials."""
    is_first = True

    def reading() -> Any:
        nonlocal is_first
        result = closure()
        if is_first:
            is_first = False
            read(result)
        return result

    return reading


class GradientReader:
    """After `listen(read)`, the next step of the innermost optimizer, the `core`, calls `read`."""

    def __init__(self, inner: Optimizer) -> None:
        self.layers = layers(inner)
        self.core = self.layers[-1]
        self._takes_hooks = any(layer is self.core for layer in with_hooks(inner))
        self._has_known_classes = all(map(_is_of_a_known_class, self.layers)) and not held_optimizers(
            self.core
        )
        self._hook: Any = None
        self._read: Read | None = None

    def needs_hook(self) -> bool:
        """Whether anything else runs between the wrapper's step and the core's."""
        if not self._takes_hooks:
            return False
        return len(self.layers) > 1 or bool(
            self.core._optimizer_step_pre_hooks or _global_optimizer_pre_hooks
        )

    def shows_gradients(self) -> bool:
        """Whether the step is known to use `.grad` as `read` finds it."""
        if not self._has_known_classes or (len(self.layers) > 1 and not self._takes_hooks):
            return False
        return all(_is_known(vars(layer).get("step")) for layer in self.layers)

    def listen(self, read: Read | None) -> None:
        self._read = read
        if read is None:
            return
        if self._hook is None:
            # The inner optimizer may outlive the wrapper, and must not keep its history alive.
            ourselves = weakref.proxy(self)
            self._hook = self.core.register_step_pre_hook(eager(lambda *call: ourselves._on_step(*call)))
            weakref.finalize(self, self._hook.remove)
        self.core._optimizer_step_pre_hooks.move_to_end(self._hook.id)  # after those that edit gradients

    def _on_step(self, _: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        read, self._read = self._read, None
        if read is None:
            return None
        if callable(kwargs.get("closure")):
            return args, {**kwargs, "closure": reading_first_call(kwargs["closure"], read)}
        if len(args) > 1 and callable(args[1]):  # the first is the optimizer
            return (args[0], reading_first_call(args[1], read), *args[2:]), kwargs
        read(None)
        return None


def _is_of_a_known_class(optimizer: Any) -> bool:
    """A subclass counts if it adds no more than a constructor."""
    added = [kind for kind in type(optimizer).__mro__ if not _is_known_module(kind.__module__)]
    members = [value for kind in added for name, value in vars(kind).items() if not name.startswith("__")]
    return all(map(_is_known, [type(optimizer).step, *members]))


def _is_known_module(name: str) -> bool:
    return name.partition(".")[0] in _KNOWN


def _is_known(value: Any) -> bool:
    """Whether it is no function, or is from a known package through all its decorators."""
    while callable(value) and not isinstance(value, type):
        function = getattr(value, "__func__", value)
        # A decorator takes the name of what it wraps, but not its globals.
        module = getattr(function, "__globals__", {}).get("__name__") or type(function).__module__
        if not _is_known_module(module):
            return False
        value = getattr(function, "__wrapped__", None)
    return True
