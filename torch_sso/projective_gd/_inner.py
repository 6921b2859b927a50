"""What the wrapper needs to know about an optimizer of any kind."""

import inspect
import pkgutil
from typing import Any

from torch import Tensor
from torch.optim import LBFGS, Optimizer

from torch_sso._closure.optimizer import DescentOptimizer
from torch_sso._vector.flat import all_params, learning_rates
from torch_sso._vector.transfer import read_numbers

# These orthogonalise or whiten their steps already, or keep iterates of their own that balancing would miss.
_BALANCED_ALREADY = ("muon", "soap", "shampoo", "schedulefree")


def layers(optimizer: Any) -> list[Any]:
    """The optimizer and those that it stands for, as Opacus's, SAM and Accelerate's do, outermost first."""
    found = [optimizer]
    while (inside := _inside(found[-1])) is not None and not any(inside is layer for layer in found):
        found.append(inside)
    return found


def _inside(optimizer: Any) -> Optimizer | None:
    for name in ("optimizer", "optim", "base_optimizer", "_base_optimizer", "original_optimizer"):
        if isinstance(inside := getattr(optimizer, name, None), Optimizer):
            return inside
    held = held_optimizers(optimizer)
    return held[0] if len(held) == 1 and _members(held[0]) == _members(optimizer) else None


def held_optimizers(optimizer: Any) -> list[Optimizer]:
    """Those among its attributes, or in a list there."""
    values = [v for value in vars(optimizer).values() for v in (value if type(value) is list else [value])]
    return list({id(value): value for value in values if isinstance(value, Optimizer)}.values())


def _members(optimizer: Optimizer) -> set[int]:
    return set(map(id, all_params(optimizer.param_groups)))


def name_of(optimizer: Optimizer) -> str:
    """Of the outermost layer that is not a training framework's proxy."""
    names = [type(layer).__name__ for layer in layers(optimizer)]
    return next(
        (name for name in names if not name.startswith(("Accelerated", "Lightning", "Fabric"))), names[0]
    )


def with_hooks(optimizer: Optimizer) -> list[Optimizer]:
    """The layers that take step hooks. A proxy may never have run `Optimizer.__init__`."""
    return [layer for layer in layers(optimizer) if "_optimizer_step_pre_hooks" in vars(layer)]


def optimizer_named(name: Any) -> Any:
    """The class for a name in `torch.optim` or a dotted path. Anything callable stands for itself."""
    kind = name
    if isinstance(name, str):
        try:
            kind = pkgutil.resolve_name(name if "." in name else f"torch.optim.{name}")
        except (ImportError, AttributeError, ValueError):
            kind = None
    if not callable(kind):
        raise ValueError(
            f'inner must be an optimizer\'s class, its dotted path or a name such as "AdamW"; got {name!r}'
        )
    return kind


def is_named(optimizer: Optimizer, words: tuple[str, ...]) -> bool:
    """Whether one of these lower-case words is in the name of one of its classes."""
    names = [kind.__name__.lower() for layer in layers(optimizer) for kind in type(layer).__mro__]
    return any(word in name for word in words for name in names)


def searches(layer: Any) -> bool:
    """Whether it calls a closure to find its own steps."""
    closure = inspect.signature(type(layer).step).parameters.get("closure")
    return isinstance(layer, LBFGS | DescentOptimizer) or bool(closure and closure.default is closure.empty)


def suits_balancing(optimizer: Optimizer) -> bool:
    return not any(map(searches, layers(optimizer))) and not is_named(optimizer, _BALANCED_ALREADY)


def is_private(layer: Any) -> bool:
    """Whether it clips and noises gradients for differential privacy, by the names that libraries use."""
    own = vars(layer)
    return (
        "noise_multiplier" in own or "privacy_engine" in own or "noise_multiplier" in own.get("defaults", ())
    )


def keep_feasible(optimizer: Optimizer) -> None:
    for layer in _our_layers(optimizer):
        layer._clamp()


def keep_to_limits(optimizer: Optimizer) -> None:
    """After a move that the run goes on from."""
    for layer in _our_layers(optimizer):
        layer._rein_in()
        layer._clamp()


def _our_layers(optimizer: Optimizer) -> list[DescentOptimizer]:
    """A proxy may pass for one, and has no state of its own."""
    return [
        each for each in layers(optimizer) if isinstance(each, DescentOptimizer) and "_driver" in vars(each)
    ]


def will_step(optimizer: Optimizer) -> bool:
    """False while an optimizer that Accelerate has prepared only accumulates gradients."""
    return getattr(getattr(optimizer, "gradient_state", None), "sync_gradients", True)


def loss_scaling(optimizer: Optimizer) -> tuple[float, bool]:
    """A GradScaler leaves it to a fused optimizer to divide by the scale, and to skip an overflow."""
    scale, found = (vars(optimizer).get(name) for name in ("grad_scale", "found_inf"))
    if found is None:
        return 1.0, False
    factor, count = read_numbers([1.0 if scale is None else scale, found])
    return factor, bool(count)


def may_move(group: dict[str, Any]) -> bool:
    """Whether a group's rate is above 0. One on an accelerator is taken to be: reading it would wait."""
    rate = group.get("lr")
    return (isinstance(rate, Tensor) and rate.device.type != "cpu") or learning_rates([group])[0] > 0


def state_of(optimizer: Optimizer, param: Tensor) -> dict[str, Any]:
    """Empty if the state is spread over the ranks, which must all reach the same result."""
    state = None if hasattr(optimizer, "consolidate_state_dict") else optimizer.state.get(param)
    return state if isinstance(state, dict) else {}
