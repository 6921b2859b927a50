"""The small float64 matrices that stay on the host."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def quadratic_terms(points: Array) -> Array:
    """Features whose product with `symmetric`'s argument is `½ zᵀQz`, for each row z of `points`."""
    rows, columns = np.triu_indices(points.shape[1])
    return points[:, rows] * points[:, columns] * np.where(rows == columns, 0.5, 1.0)


def symmetric(entries: Array, size: int) -> Array:
    """The symmetric matrix with this upper triangle."""
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = entries
    return upper + np.triu(upper, 1).T
