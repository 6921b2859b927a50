"""The first parameter's state, which scripts written for torch.optim.LBFGS read."""

import math
from typing import Any, SupportsFloat


class Counts(dict[str, Any]):
    """Its items are `n_iter` and `func_evals`. It also answers for `prev_loss`."""

    loss: SupportsFloat = math.inf  # the last step's. A tensor is read only on request, since that waits.

    def __missing__(self, key: str) -> float:
        if key != "prev_loss":
            raise KeyError(
                f"{key} is not in the state: of torch's entries it has n_iter, func_evals and prev_loss. "
                "See the optimizer's report for more."
            )
        return float(self.loss)

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key == "prev_loss" else super().get(key, default)

    def __contains__(self, key: object) -> bool:
        return key == "prev_loss" or super().__contains__(key)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)
