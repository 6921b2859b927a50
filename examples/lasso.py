"""The lasso on scikit-learn's diabetes data, by the subgradient and the incremental gradient method."""

import torch
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso
from torch import Tensor

from torch_sso.classic import Subgradient

PENALTY = 0.05
x, y = (torch.tensor(array) for array in load_diabetes(return_X_y=True))
x, y = x / x.std(0), (y - y.mean()) / y.std()


def objective(weights: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
    return (x[rows] @ weights - y[rows]).square().mean() / 2 + PENALTY * weights.abs().sum()


def subgradient_method() -> Tensor:
    weights = torch.zeros(10, dtype=torch.float64, requires_grad=True)

    def closure() -> Tensor:
        loss = objective(weights)
        loss.backward()
        return loss

    Subgradient([weights], lr=0.1, max_iter=2000).step(closure)
    return weights.detach()


def incremental_gradient_method() -> Tensor:
    """It steps along the gradient of a few terms at a time, which is what torch.optim.SGD does."""
    weights = torch.zeros(10, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.SGD([weights], lr=0.05)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda epoch: 1 / (epoch + 1))
    for _ in range(100):
        for rows in torch.randperm(len(x)).split(17):
            optimizer.zero_grad()
            objective(weights, rows).backward()
            optimizer.step()
        scheduler.step()
    return weights.detach()


torch.manual_seed(0)
for name, found in {
    "subgradient": subgradient_method(),
    "incremental gradient": incremental_gradient_method(),
    "scikit-learn": torch.tensor(Lasso(PENALTY, fit_intercept=False).fit(x.numpy(), y.numpy()).coef_),
}.items():
    print(f"{name:21} objective {objective(found):.5f}, {(found.abs() < 2e-3).sum()} of 10 weights near zero")
