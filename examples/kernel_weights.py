"""Liu's problem: the weights β on the simplex that minimise βᵀMβ, where M holds the kernels' overlaps.

The kernels are Gaussian, one for each feature of scikit-learn's wine data.
"""

import torch
from sklearn.datasets import load_wine

from torch_sso.constrained import ProjectedGradient, ReducedGradient, Simplex

wine = load_wine()
features = torch.tensor((wine.data - wine.data.mean(0)) / wine.data.std(0)).T
kernels = torch.exp(-((features[:, :, None] - features[:, None, :]) ** 2) / 2).flatten(1)
overlaps = kernels @ kernels.T / kernels.shape[1]


def solve(name: str) -> None:
    weights = torch.full((len(overlaps),), 1 / len(overlaps), dtype=torch.float64, requires_grad=True)
    optimizer = (
        ReducedGradient([weights], max_iter=1000, tolerance_grad=1e-8)
        if name == "reduced gradient"
        else ProjectedGradient([weights], Simplex(), max_iter=1000, tolerance_grad=1e-8)
    )

    def closure() -> torch.Tensor:
        loss = weights @ overlaps @ weights
        loss.backward()
        return loss

    optimizer.step(closure)
    assert optimizer.report is not None
    print(f"{name}: objective {optimizer.report.loss:.8f} after {optimizer.report.evaluations} closure calls")
    print("  weights", *(f"{weight:.3f}" for weight in weights.tolist()))


solve("reduced gradient")
solve("projected gradient")
