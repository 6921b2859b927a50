"""Opens `torch.distributed.checkpoint` folders that this release would lay out differently.

Pass a `Planner` to `dcp.load`. Where a framework makes that call, `convert` the folder first, or run
`python -m torch_sso.upgrade OLD NEW`. A state dict or a pickle needs neither.
"""

from torch_sso.upgrade._convert import convert
from torch_sso.upgrade._planner import Planner

__all__ = ["Planner", "convert"]
