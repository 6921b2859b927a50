"""Minibatch runs of formats 1 to 3, which were the solver's, go on under the rule of a training loop."""

from typing import Any

from torch_sso._vector.flat import Groups, learning_rates
from torch_sso.lqnsso._choice import asks_for_solver
from torch_sso.lqnsso._recheck import Recheck
from torch_sso.lqnsso._stochastic.schedule import Schedule
from torch_sso.lqnsso._training import Training


def training_after(method: dict[str, Any] | None, groups: Groups) -> Training | None:
    """From the solver's saved `method`, if it was on minibatches.

    Its model and its metric have no meaning in the new rule. The schedule goes on where it is.
    """
    if method is None or asks_for_solver(groups[0]):
        return None
    is_told, entry = groups[0]["minibatch"] is True, method.get("entry")
    if not (is_told or (entry["changes"]["minibatch"] if entry else method["memory"]["changed"])):
        return None
    rates = [*learning_rates(groups), *(float(group.get("initial_lr", 0)) for group in groups)]
    return Training(Schedule(peak=max(rates)), None if is_told else Recheck())
