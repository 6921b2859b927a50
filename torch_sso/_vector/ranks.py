"""The processes that share one optimization, and the small sums that keep them in step."""

import math
from collections import defaultdict
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from torch_sso._vector.modules import live_modules
from torch_sso._vector.transfer import upload
from torch_sso._warn import warn


def is_sharded(tensor: Tensor) -> bool:
    # Duck typing spares everyone without DTensors the slow import of their module.
    return hasattr(tensor, "device_mesh")


def is_cut(tensor: Any) -> bool:
    """Whether the ranks hold different parts of it."""
    return is_sharded(tensor) and not all(placement.is_replicate() for placement in tensor.placements)


def all_reduce(values: Tensor, group: Any = None, **options: Any) -> None:
    """In place, by way of another device if need be: NCCL takes no tensor that FSDP has offloaded."""
    if values.is_cpu and "cpu" not in (served := dist.get_backend_config(group)):
        carried = values.to(served.partition(":")[0])
        dist.all_reduce(carried, group=group, **options)
        values.copy_(carried)
    else:
        dist.all_reduce(values, group=group, **options)


class GroupHandle:
    """A user's `process_group` argument, in a form that can be copied and pickled."""

    def __init__(self, group: Any = None) -> None:
        if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise TypeError(
                f"process_group must be a torch.distributed process group, such as dist.group.WORLD; "
                f"got {group!r}"
            )
        self.group = self._given = group
        self._warned = self.has_looked = False

    def look_for(self, params: list[Tensor]) -> None:
        """If none was given, take the group of the DistributedDataParallel that has these parameters."""
        if self._given is None and _running() and dist.get_world_size() > 1:
            ours, self.has_looked = set(map(id, params)), True
            replicas = (each for each in live_modules() if isinstance(each, DistributedDataParallel))
            groups = (each.process_group for each in replicas if ours & set(map(id, each.parameters())))
            self.group = next(groups, None)

    def warn_if_missing(self, name: str) -> None:
        if self.group is None and not self._warned and _running() and dist.get_world_size() > 1:
            self._warned = True
            warn(
                f"{name} is running on {dist.get_world_size()} ranks without a process_group, so each "
                "decides from its own loss. If the closure averages the gradients, the ranks will hang or "
                "drift apart: pass process_group=torch.distributed.group.WORLD."
            )

    def __deepcopy__(self, memo: dict[int, Any]) -> "GroupHandle":
        return GroupHandle(self._given)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._given is not None and self._given is not dist.group.WORLD:
            raise TypeError("Only the default process group can be pickled. Save state_dict() instead.")
        return _restore_handle, (self._given is not None,)


def _running() -> bool:
    return dist.is_available() and dist.is_initialized()


def _restore_handle(had_group: bool) -> GroupHandle:
    return GroupHandle(dist.group.WORLD if had_group and _running() else None)


class Ranks:
    """Each vector is cut into `shards` pieces, and each piece is held by `replicas` ranks."""

    def __init__(self, params: list[Tensor], handle: GroupHandle) -> None:
        layouts = {layout_of(param) for param in params}
        if len(layouts) > 1:
            raise ValueError(
                "The parameters mix plain tensors, DTensors or device meshes, as in tensor parallelism. "
                "Shard them all alike over one mesh (apply fully_shard to the root module too), or use "
                "ProjectiveGD."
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
                all_reduce(values, group)
            values /= self.replicas
        return values

    def total(self, values: Tensor) -> Tensor:
        """Sum over shards, in place, values on which replicas already agree."""
        return self.agree(values) if self.shards > 1 else values

    def greatest(self, values: Tensor) -> Tensor:
        """Over shards, in place."""
        for group in self._groups if self.shards > 1 else ():
            all_reduce(values, group, op=dist.ReduceOp.MAX)
        return values


class Shards:
    """Sums over the shards of parameters that may each have another mesh and placement, or none.

    Ranks that hold the same part of a parameter are taken to agree on it, so a sum crosses only those
    dimensions of its mesh along which it is cut.
    """

    def __init__(self, params: list[Tensor]) -> None:
        self._layouts = [layout_of(param) for param in params]
        self._cuts = {
            layout: [layout[0].get_group(axis) for axis, cut in enumerate(layout[1]) if cut]
            for layout in dict.fromkeys(self._layouts)
            if layout is not None
        }
        self.has_mesh = bool(self._cuts)

    def layout_of(self, member: int) -> Any:
        return self._layouts[member]

    def add_up(self, values: Tensor, member: int) -> Tensor:
        """In place, over the shards of one parameter."""
        for group in self._cuts.get(self._layouts[member], ()):  # type: ignore[arg-type]
            all_reduce(values, group)
        return values

    def each(self, table: Tensor, members: list[int]) -> Tensor:
        """In place, each column over the shards of its parameter."""
        for layout in self._cuts:
            places = [place for place, member in enumerate(members) if self._layouts[member] == layout]
            if len(places) == len(members):
                self.add_up(table, members[0])
            elif places:
                index = upload(places, table.device)
                table[:, index] = self.add_up(table.index_select(1, index), members[places[0]])
        return table

    def total(self, terms: list[tuple[int, Tensor]]) -> Tensor:
        """The sum of each term over the shards of its parameter, and of those sums."""
        alike = defaultdict(list)
        for term in terms:
            alike[self._layouts[term[0]]].append(term)
        sums = [self.add_up(torch.stack([v for _, v in each]).sum(0), each[0][0]) for each in alike.values()]
        return sum(sums[1:], sums[0])

    def mean_over_ranks(self, value: Tensor, handle: GroupHandle) -> Tensor:
        """In place, over the meshes or else the user's group, of a value that each rank has for itself."""
        groups = [
            group for mesh in dict.fromkeys(m for m, _ in self._cuts) for group in mesh.get_all_groups()
        ]
        for group in groups or ([] if handle.group is None else [handle.group]):
            all_reduce(value, group)
            value /= dist.get_world_size(group)
        return value


def layout_of(param: Any) -> tuple[Any, tuple[bool, ...]] | None:
    if not is_sharded(param):
        return None
    return param.device_mesh, tuple(not placement.is_replicate() for placement in param.placements)
