"""Copies between tensors and between devices, in the forms that accelerators make both right and fast."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


def copy_each(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy each source to its target, with one fused call for each pair of dtypes.

    Up to torch 2.10, CUDA's `_foreach_copy_` writes every target as if it had the first one's dtype, even
    past the end of its memory (pytorch#173383). So nothing else may call that function.
    """
    kinds = [(target.dtype, source.dtype) for target, source in zip(targets, sources, strict=True)]
    if len(set(kinds)) == 1:
        torch._foreach_copy_(list(targets), list(sources))
        return
    pairs: dict[Any, tuple[list[Tensor], list[Tensor]]] = defaultdict(lambda: ([], []))
    for kind, target, source in zip(kinds, targets, sources):
        pairs[kind][0].append(target)
        pairs[kind][1].append(source)
    for alike in pairs.values():
        torch._foreach_copy_(*alike)
