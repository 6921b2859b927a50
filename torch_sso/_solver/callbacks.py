"""How a user's callback ends a run."""

from collections.abc import Callable
from typing import Any


def is_told_to_stop(callback: Callable[[Any], Any], so_far: Any) -> bool:
    """Only StopIteration tells it to, as in SciPy. A returned True may be no more than tqdm's redraw."""
    try:
        callback(so_far)
    except StopIteration:
        return True
    return False
