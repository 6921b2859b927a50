"""The processes that share one optimization, and the small sums that keep them in step."""

import math
import warnings
from typing import Any

import torch.distributed as dist
from torch import Tensor


def is_sharded(tensor: Tensor) -> bool:
    # Duck typing spares everyone without DTensors the slow import of their module.
    return hasattr(tensor, "device_mesh")


class GroupHandle:
    """A user's `process_group` argument, in a form that can be copied and pickled."""

    def __init__(self, group: Any = None) -> None:
        if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise TypeError(
                f"process_group must be a torch.distributed process group, such as dist.group.WORLD; "
                f"got {group!r}"
            )
        self.group = group
        self._warned = False

    def warn_if_missing(self, name: str) -> None:
        if self.group is None and not self._warned and _running() and dist.get_world_size() > 1:
            self._warned = True
            warnings.warn(
                f"{name} is running on {dist.get_world_size()} ranks without a process_group, so each "
                "decides from its own loss. Under DDP they will hang or drift apart: pass "
                "process_group=torch.distributed.group.WORLD.",
                stacklevel=2,
            )

    def __deepcopy__(self, memo: dict[int, Any]) -> "GroupHandle":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if self.group is not None and self.group is not dist.group.WORLD:
            raise TypeError("Only the default process group can be pickled. Save state_dict() instead.")
        return _restore_handle, (self.group is not None,)


def _running() -> bool:
    return dist.is_available() and dist.is_initialized()


def _restore_handle(had_group: bool) -> GroupHandle:
    return GroupHandle(dist.group.WORLD if had_group and _running() else None)


class Ranks:
    """Each vector is cut into `shards` pieces, and each piece is held by `replicas` ranks."""

    def __init__(self, params: list[Tensor], handle: GroupHandle) -> None:
        layouts = {_layout(param) for param in params}
        if len(layouts) > 1:
            raise ValueError(
                "The parameters mix plain tensors, DTensors or device meshes. Shard them all over one "
                "mesh (apply fully_shard to the root module too), or give each kind its own optimizer."
            )
        layout = layouts.pop()
        self.has_mesh = layout is not None
        if layout is None:
            self._groups = [] if handle.group is None else [handle.group]
            self.shards = 1
        else:
            mesh, split = layout
            self._groups = mesh.get_all_groups()
            self.shards = math.prod(size for size, cut in zip(mesh.shape, split) if cut)
        self.size = math.prod(dist.get_world_size(group) for group in self._groups)
        self.replicas = self.size // self.shards

    def agree(self, values: Tensor) -> Tensor:
        """Sum over shards and average over replicas, in place, so that every rank holds the same numbers."""
        if self.size > 1:
            for group in self._groups:
                dist.all_reduce(values, group=group)
            values /= self.replicas
        return values

    def total(self, values: Tensor) -> Tensor:
        """Sum over shards, in place, values on which replicas already agree."""
        return self.agree(values) if self.shards > 1 else values


def _layout(param: Any) -> tuple[Any, tuple[bool, ...]] | None:
    if not is_sharded(param):
        return None
    return param.device_mesh, tuple(not placement.is_replicate() for placement in param.placements)
