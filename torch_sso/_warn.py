"""Warnings that point at the user's line, however deep in a step they arise."""

import os
import sys
import sysconfig
import traceback
import warnings

import torch

_OURS = tuple(os.path.dirname(file) + os.sep for file in (__file__, torch.__file__))
_INSTALLED = ("<frozen", *(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")))


def warn(message: str) -> None:
    """Name the nearest line outside any library, or failing that, the nearest outside torch and this one."""
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe())]
    callers = [level for level, file in enumerate(files, 1) if not file.startswith(_OURS)]
    own = [level for level in callers if not files[level - 1].startswith(_INSTALLED)]
    warnings.warn(message, stacklevel=(own or callers or [1])[0])
