"""Walking autograd's graph."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_leaves


def nodes_behind(results: Any) -> Iterator[Any]:
    """Each node of these tensors' graphs once, in an order that depends on the graphs' shape alone."""
    waiting = list(dict.fromkeys(each.grad_fn for each in tree_leaves(results) if isinstance(each, Tensor)))
    seen = {None, *waiting}
    while waiting:
        if (node := waiting.pop()) is not None:
            yield node
            for before, _ in node.next_functions:
                if before not in seen:
                    seen.add(before)
                    waiting.append(before)
