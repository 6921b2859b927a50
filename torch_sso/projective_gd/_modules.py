"""What modules keep that depends on their weights: running statistics, and gathered copies."""

import sys
from typing import Any

from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase


def tracking_norms(modules: list[nn.Module], params: list[Tensor]) -> list[nn.Module]:
    """The layers with running statistics, such as BatchNorm, in any model with one of these parameters."""
    ours, norms = set(map(id, params)), {}
    for module in modules:
        inside = [each for each in module.modules() if _tracks(each)]
        if inside and not ours.isdisjoint(map(id, module.parameters())):
            norms.update({id(norm): norm for norm in inside})
    return list(norms.values())


def _tracks(module: nn.Module) -> bool:
    return isinstance(module, _NormBase) and module.running_mean is not None


def reshard(modules: list[nn.Module]) -> None:
    """Free the weights that FSDP keeps gathered after a forward pass, so that the next gathers them anew."""
    fsdp: Any = sys.modules.get("torch.distributed.fsdp")
    for module in modules if fsdp else ():
        if isinstance(module, fsdp.FSDPModule):
            module.reshard()
        elif isinstance(module, fsdp.FullyShardedDataParallel) and module._is_root is not None:
            handle = module._handle
            if handle and handle.uses_sharded_strategy:
                fsdp._runtime_utils._reshard(module, handle, True)
