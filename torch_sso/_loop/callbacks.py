"""How a user's callback ends a run."""

from collections.abc import Callable
from typing import Any


def is_told_to_stop(callback: Callable[[Any], Any], so_far: Any) -> bool:
    try:
        return bool(callback(so_far))
    except StopIteration:
        return True
