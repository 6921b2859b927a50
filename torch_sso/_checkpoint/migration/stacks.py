"""Formats 1 and 2 have a parameter's vectors as one stack under the header's key."""

from torch import Tensor

from torch_sso._checkpoint.format import Saved, refuse
from torch_sso._checkpoint.shards import own_part
from torch_sso._vector.flat import local


def old_stack(saved: Saved, position: int, key: str) -> Tensor | None:
    """This rank's part of the vectors in use, in the shape (vectors, *parameter), if there is an entry."""
    if not saved.entries[position] or saved.shapes[position] is None or saved.is_another_ranks:
        return None
    stored, param, count = saved.entries[position][key], saved.params[position], saved.body["rows"]
    # A plain stack is in a tuple, and the second half of a long one is in imaginary parts.
    stored = stored[0] if isinstance(stored, tuple | list) else stored
    stack = own_part(stored, param, True)
    stack = (stack.movedim(-1, 0).flatten(0, 1) if stored.is_complex() else stack)[:count]
    if len(stack) != count or stack.shape[1:].numel() != local(param).numel():
        refuse("its vectors have another length, so it is for another model or another sharding")
    return stack.reshape(count, *local(param).shape)
