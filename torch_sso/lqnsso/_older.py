"""The rule's state from formats 1 and 2, in today's form."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sso._vector.flat import FlatView
from torch_sso.lqnsso._coordinates.metric import Metric

State = dict[str, Any]
_IF_NOT_SAVED: State = {
    **dict.fromkeys(("longest_move", "typical", "misled", "checked_length"), 0.0),
    **dict.fromkeys(("age", "wait", "fitted_at", "wary", "unchecked"), 0),
    "pairs": [],
    "has_flattened": False,
}


def brought_up_to_date(state: State, view: FlatView, metric: Metric | None, fresh: State) -> State:
    """`metric` is overwritten. `fresh` is the state of a rule that has not stepped."""
    state = {**_IF_NOT_SAVED, **state}
    if metric is None or isinstance(state["momentum"], dict):
        return state
    momentum = fresh["momentum"]
    if state["noise"] and state["fits"] and metric.load(state["metric"]):
        means = [mean for mean in (state["momentum"], state.get("slow_momentum", ())) if len(mean)]
        momentum = {
            **momentum,
            "batches": state["noise"]["batches"] * bool(means),
            "boost": {**momentum["boost"], "factor": 1.0},
            "gathered": state.get("gathered", 0),
            "means": [_as_gradient(mean, state["basis"], view, metric) for mean in means],
        }
    return {**state, "momentum": momentum, "noise": state["noise"] and _split(state["noise"], view, metric)}


def _as_gradient(coordinates: Any, basis: State, view: FlatView, metric: Metric) -> Tensor:
    """Format 2 has the means as coordinates."""
    row = view.zeros()
    for weight, vector in zip(coordinates @ basis["factor"][: len(coordinates)], basis["rows"]):
        row.add_(vector.to(row), alpha=weight)
    return metric.plain_gradient(row)


def _split(noise: State, view: FlatView, metric: Metric) -> State:
    """Format 2 has covariances. Their diagonals give the entries' squares, and the rest is correlations."""
    squares, means = view.zeros() + 1, []
    for index, (pair, shape) in enumerate(zip(noise["means"], metric.shapes)):
        diagonals = [np.diagonal(mean, axis1=2, axis2=3) for mean in pair]
        trace = np.maximum(*(diagonal.sum((1, 2), keepdims=True) for diagonal in diagonals))
        shares = [d / (trace + 1e-300) + 1e-3 / max(side, 1) for d, side in zip(diagonals, shape)]
        rows, columns = (
            share.reshape(len(share), -1)[:, :side] if side > 1 else np.ones((len(share), side))
            for share, side in zip(shares, shape)
        )
        entries = view.dimension * trace * rows[:, :, None] * columns[:, None] + 1e-8
        metric.write(index, torch.from_numpy(entries), squares)
        roots = [
            np.sqrt(share * (trace + 1e-300) / max(other, 1)) for share, other in zip(shares, shape[::-1])
        ]
        means.append([mean / root[..., None] / root[..., None, :] for mean, root in zip(pair, roots)])
    return {
        "batches": noise["batches"],
        "samples": max(noise["batches"], 1),
        "squares": squares,
        "means": means,
        "is_unfitted": True,
    }
