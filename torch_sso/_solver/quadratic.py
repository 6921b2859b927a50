"""The quadratic that a curvature check's probes describe, in units of their own lengths."""

from typing import NamedTuple

import numpy as np

from torch_sso._vector.matrices import Array


class Probe(NamedTuple):
    """A move s within one class of entries, as `step` times that class's part of the steepest descent."""

    step: float
    fall: float  # -sᵀg
    changes: Array  # the product of the gradient's change y with each class's part
    is_cut: bool  # by a constraint, so that the class can go no further

    def refined(self, half: "Probe") -> "Probe":
        """Without the error that the third derivative makes, by Richardson's extrapolation."""
        return self._replace(changes=4 * half.changes - self.changes)


class Minimum(NamedTuple):
    """Where the probes' errors leave the curvature in doubt, `most_gain` and `steps` assume the least."""

    gain: float
    most_gain: float
    steps: list[float]  # for each class


@np.errstate(all="ignore")
def minimum(probes: list[Probe], epsilon: float, truncation: float = 0.0) -> Minimum:
    """Negative curvature counts by its size, so the steps lead downhill.

    `truncation` is the relative error of the differences, which may be symmetric and so go unseen.
    """
    steps, falls, changes, is_cut = (np.array(column) for column in zip(*probes))
    crossed = changes * steps
    bends = crossed.diagonal()
    is_cut = is_cut & (falls >= bends)
    shares, free, at_bounds = is_cut.astype(float), ~is_cut, float((falls - bends / 2)[is_cut].sum())
    units = 1 / np.sqrt(np.maximum(np.abs(bends), epsilon**0.5 * falls)[free] + 1e-300)
    crossed = np.nan_to_num(crossed[free][:, free] * units * units[:, None]).clip(-1e100, 1e100)
    np.fill_diagonal(crossed, 1.0)
    values, vectors = np.linalg.eigh((crossed + crossed.T) / 2)
    errors = np.linalg.norm((crossed - crossed.T) @ vectors, axis=0)  # two probes measure each product
    errors += truncation
    pull = (units * falls[free]) @ vectors
    likely, longest = (pull / np.maximum(np.abs(values) - doubt, epsilon) for doubt in (0, errors))
    shares[free] = units * (vectors @ longest)
    return Minimum(at_bounds + pull @ likely / 2, at_bounds + pull @ longest / 2, (shares * steps).tolist())
