"""Where the wrapper reads a step's gradients: as the innermost optimizer is given them.

An outer layer may clip and noise them for privacy, or replace them as SAM does. What it hides from the
optimizer inside it must be hidden from the wrapper too.
"""

import weakref
from collections.abc import Callable
from typing import Any

from torch.optim import Optimizer

from torch_sso.projective_gd._eager import eager
from torch_sso.projective_gd._inner import held_optimizers, layers, searches, with_hooks

Read = Callable[[Any], None]  # takes the loss, if there is one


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


class Tap:
    """After `listen(read)`, the next step of the innermost optimizer, the `core`, calls `read`."""

    def __init__(self, inner: Optimizer) -> None:
        self.layers = layers(inner)
        self.core = self.layers[-1]
        self._takes_hooks = any(layer is self.core for layer in with_hooks(inner))
        self._hides_a_step = _overrides_torchs_step(self.core) or bool(held_optimizers(self.core))
        self._hook: Any = None
        self._read: Read | None = None

    def needs_hook(self) -> bool:
        """Whether anything else runs between the wrapper's step and the core's."""
        return self._takes_hooks and (len(self.layers) > 1 or bool(self.core._optimizer_step_pre_hooks))

    def is_opaque(self) -> bool:
        """Whether the gradients may change where no hook sees it, so that they must be read afterwards."""
        patch = vars(self.core).get("step")
        is_patched = patch is not None and not hasattr(patch, "_wrapped_by_lr_sched")
        is_hidden = self._hides_a_step or is_patched or (len(self.layers) > 1 and not self._takes_hooks)
        return is_hidden and not searches(self.core)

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


def _overrides_torchs_step(optimizer: Optimizer) -> bool:
    steps = [vars(kind).get("step") for kind in type(optimizer).__mro__ if kind is not Optimizer]
    # torch gives every class a `step` of its own, which wraps the inherited one to run the hooks.
    modules = [step.__module__.startswith("torch.optim") for step in steps if step is not None]
    return any(modules) and not modules[0]
