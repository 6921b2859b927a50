"""Quadratic surfaces in a few coordinates: fitting them and finding their minima."""

import numpy as np

from torch_sso._vector.matrices import Array, quadratic_terms, symmetric

_EIGENVALUE_FLOOR = 0.01


def forward_minimum(slope: Array, curvature: Array) -> Array:
    """Minimise `slope·a + ½ aᵀBa` over `a ≥ 0`, where B is `curvature` made safely positive definite."""
    from scipy.optimize import nnls  # slow to import, and LQNSSO's users never need it

    values, vectors = np.linalg.eigh(curvature)
    largest = np.abs(values).max()
    if not largest > 0 or not (slope < 0).any():
        return np.zeros_like(slope)
    roots = np.sqrt(np.abs(values) / largest + _EIGENVALUE_FLOOR)
    target = -(slope @ vectors) / roots
    size = np.abs(target).max()
    weights, _ = nnls(roots[:, None] * vectors.T, target / size, maxiter=100 * len(slope))
    return weights * (size / largest)


def fit_quadratic(points: Array, values: Array) -> tuple[Array, Array] | None:
    """The gradient at 0 and the Hessian of the least-squares quadratic, or None if it is not determined."""
    size = points.shape[1]
    design = np.hstack([np.ones((len(points), 1)), points, quadratic_terms(points)])
    solution, _, rank, _ = np.linalg.lstsq(design, values - values.mean(), rcond=1e-13)
    if rank < design.shape[1]:
        return None
    return solution[1 : size + 1], symmetric(solution[size + 1 :], size)


def principal_coordinates(points: Array, resolution: float) -> tuple[Array, Array]:
    """Write `points - mean` as `coordinates @ axes`, with uncorrelated coordinates of unit variance.

    Axes along which the points spread by no more than `resolution` are left out.
    """
    left, spreads, right = np.linalg.svd(points - points.mean(0), full_matrices=False)
    root = np.sqrt(len(points))
    kept = spreads / root > resolution
    return left[:, kept] * root, (spreads / root)[kept, None] * right[kept]
