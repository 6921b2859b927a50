"""This rank's part of a vector as a checkpoint's tensor, sharded like its parameter, and back."""

from typing import Any

import torch
from torch import Tensor

from torch_sso._vector.flat import local
from torch_sso._vector.ranks import is_cut, is_sharded


def export(part: Tensor, param: Any, is_stacked: bool = False) -> Tensor:
    """If it `is_stacked`, the first dimension counts vectors. A complex number stays a pair of real ones."""
    if not is_sharded(param):
        return part
    shape = [*part.shape[:is_stacked], *param.shape, *[2] * param.is_complex()]
    return _sharded(part, shape, param.device_mesh, placements(param, is_stacked))


def export_rows(part: Tensor, param: Any) -> Tensor:
    """For a matrix with a row for each of the parameter's. `own_part` is the inverse."""
    if not is_cut(param):
        return part
    return _sharded(part, [len(param), part.shape[1]], param.device_mesh, placements(param, False))


def _sharded(part: Tensor, shape: list[int], *layout: Any) -> Tensor:
    from torch.distributed.tensor import DTensor

    whole = torch.empty(shape, device="meta")
    # Given the part itself, `from_local` would move it to the mesh's device.
    empty = DTensor.from_local(part.to("meta"), *layout, shape=whole.shape, stride=whole.stride())
    return DTensor(part, empty._spec, requires_grad=False)


def own_part(saved: Tensor, param: Any, is_stacked: bool = False) -> Tensor:
    if is_sharded(param) and not is_sharded(saved):
        from torch.distributed.tensor import distribute_tensor

        saved = distribute_tensor(saved, param.device_mesh, placements(param, is_stacked))
    return local(saved)


def placements(param: Any, is_stacked: bool) -> list[Any]:
    if not is_stacked:
        return list(param.placements)
    from torch.distributed.tensor import Shard

    if any(not (p.is_replicate() or type(p) is Shard) for p in param.placements):
        raise NotImplementedError(
            f"This optimizer's checkpoints support Shard and Replicate placements, not {param.placements}."
        )
    return [p if p.is_replicate() else Shard(p.dim + 1) for p in param.placements]
