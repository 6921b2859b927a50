"""Which exceptions from the function mean only that a trial went too far."""

import re

import numpy as np
import torch

_TYPES = (torch.linalg.LinAlgError, np.linalg.LinAlgError, ArithmeticError)
_NAMES = {"NotPSDError", "NanError"}  # GPyTorch's and BoTorch's
# torch and SciPy raise plain errors for these, so only the message tells.
_MESSAGES = re.compile(
    r"to satisfy the constraint|to be within the support|should be between 0 and 1|math domain error"
    r"|expected a (positive|nonnegative) input|underflow in dt|positive[- ](semi-?)?definite|is singular"
    r"|\b(nans?|infs?|infinity|non-?finite|not finite)\b",
    re.IGNORECASE,
)


def is_numerical(error: BaseException) -> bool:
    """A failed factorisation, an overflow, or a value outside a function's or a distribution's domain."""
    if isinstance(error, _TYPES) or _NAMES & {kind.__name__ for kind in type(error).__mro__}:
        return True
    plain = type(error) in (ValueError, RuntimeError, AssertionError)
    return plain and bool(_MESSAGES.search(str(error)))
