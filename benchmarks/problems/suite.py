"""The full-batch problems. Each builder takes the data folder and draws from torch's global generator."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import torch
import torch.nn.functional as F
from sklearn import datasets
from torch import Tensor, nn

from torch_sso_examples.data_files import DataError, Labelled, find_idx
from torch_sso_examples.sparse_files import read_sparse

Built = tuple[list[Tensor], Callable[[], Tensor]]


@dataclass(frozen=True)
class Problem:
    builder: Callable[[Path], Built]
    budget: int

    def build(self, data: Path, seed: int) -> Built:
        torch.manual_seed(seed)
        return self.builder(data)


def network(sizes: list[int], activation: Callable[[], nn.Module]) -> nn.Sequential:
    layers = [layer for a, b in zip(sizes, sizes[1:]) for layer in (nn.Linear(a, b), activation())]
    return nn.Sequential(*layers[:-1])


def penalty(params: list[Tensor]) -> Tensor:
    return torch.stack([param.square().sum() for param in params]).sum()


def derivative(output: Tensor, points: Tensor) -> Tensor:
    return torch.autograd.grad(output.sum(), points, create_graph=True)[0]


@cache
def fashion(data: Path, train: bool = True) -> Labelled:
    found = find_idx(data, "FashionMNIST", train)
    if found is None:
        raise DataError(f"No Fashion-MNIST IDX files in {data}/FashionMNIST/raw. See docs/benchmarks.md.")
    return found


def fashion_sample(data: Path, count: int, pool: int = 1) -> Labelled:
    images, labels = fashion(data)
    chosen = torch.randperm(len(images))[:count]
    return F.avg_pool2d(images[chosen] / 255, pool).flatten(1), labels[chosen]


class _SparseProduct(torch.autograd.Function):
    """A product with a fixed sparse matrix whose transpose is prepared once, not in every backward pass."""

    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, vector: Tensor, a: Tensor, a_t: Tensor) -> Tensor:
        ctx.save_for_backward(a_t)
        return a @ vector

    @staticmethod
    def backward(ctx, gradient: Tensor) -> tuple[Tensor, None, None]:  # type: ignore[no-untyped-def]
        return ctx.saved_tensors[0] @ gradient.contiguous(), None, None


@cache
def dorothea(data: Path) -> tuple[Tensor, Tensor, Tensor]:
    files = sorted((data / "dorothea").glob("dorothea_[tv][ra]*.data"))
    if not files:
        raise DataError(f"No dorothea_train.data or dorothea_valid.data in {data}/dorothea.")
    features, labels = read_sparse(files[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # CSR tensors announce that they are in beta
        return features.to_sparse_csr(), features.T.to_sparse_csr(), labels


def dorothea_loss(data: Path, weights: Tensor) -> Tensor:
    features, transposed, labels = dorothea(data)
    return F.binary_cross_entropy_with_logits(_SparseProduct.apply(weights, features, transposed), labels)


def rosenbrock(x: Tensor) -> Tensor:
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def rosenbrock_start(n: int) -> Tensor:
    x = torch.randn(n, dtype=torch.float64).abs()
    x[0] = -0.555
    return x.requires_grad_()


def rotated(spectrum: Tensor) -> Tensor:
    rotation = torch.linalg.qr(torch.randn(len(spectrum), len(spectrum), dtype=spectrum.dtype)).Q
    matrix = rotation * spectrum @ rotation.T
    return (matrix + matrix.T) / 2


def quad(data: Path) -> Built:
    matrix = rotated(torch.logspace(0, 4, 1000, dtype=torch.float64))
    x = torch.randn(1000, dtype=torch.float64, requires_grad=True)
    return [x], lambda: x @ (matrix @ x) / 2


def rosen(data: Path) -> Built:
    x = rosenbrock_start(100)
    return [x], lambda: rosenbrock(x)


def doro(data: Path) -> Built:
    w = (1e-3 * torch.randn(dorothea(data)[0].shape[1], dtype=torch.float64)).requires_grad_()
    return [w], lambda: dorothea_loss(data, w) + 1e-5 * w @ w


def cancer(data: Path) -> Built:
    x, y = (torch.tensor(a, dtype=torch.float64) for a in datasets.load_breast_cancer(return_X_y=True))
    w = (1e-3 * torch.randn(30, dtype=torch.float64)).requires_grad_()
    b = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    return [w, b], lambda: F.binary_cross_entropy_with_logits(x @ w + b, y) + 1e-4 * w @ w


def softmax(data: Path) -> Built:
    x, y = fashion_sample(data, 5000)
    model = nn.Linear(784, 10)
    return list(model.parameters()), lambda: F.cross_entropy(model(x), y) + 1e-4 * penalty([model.weight])


def mlp(data: Path) -> Built:
    x, y = fashion_sample(data, 2000)
    model = network([784, 32, 10], nn.Tanh)
    params: list[Tensor] = list(model.parameters())
    return params, lambda: F.cross_entropy(model(x), y) + 1e-4 * penalty(params)


def autoenc(data: Path) -> Built:
    x, _ = fashion_sample(data, 1000, pool=2)
    model = network([196, 64, 8, 64, 196], nn.ReLU)
    return list(model.parameters()), lambda: F.mse_loss(model(x), x)


def burgers(data: Path) -> Built:
    return burgers_with([2, 20, 20, 20, 1], 1000)


def burgers_with(sizes: list[int], count: int) -> Built:
    model = network(sizes, nn.Tanh)
    points = (torch.rand(count, 2) * torch.tensor([2.0, 1.0]) - torch.tensor([1.0, 0.0])).requires_grad_()

    def loss() -> Tensor:
        x, t = points.unbind(1)
        u = -torch.sin(math.pi * x) + t * (1 - x**2) * model(points)[:, 0]
        u_x, u_t = derivative(u, points).unbind(1)
        return (u_t + u * u_x - 0.03 * derivative(u_x, points)[:, 0]).square().mean()

    return list(model.parameters()), loss


def poisson(data: Path) -> Built:
    model = network([2, 48, 48, 48, 1], nn.Tanh).double()
    inner = torch.rand(400, 2, dtype=torch.float64)
    source = -5 * math.pi**2 * torch.sin(2 * math.pi * inner[:, 0]) * torch.sin(math.pi * inner[:, 1])
    edge = torch.rand(200, 2, dtype=torch.float64)
    edge[:50, 0], edge[50:100, 0], edge[100:150, 1], edge[150:, 1] = 0, 1, 0, 1
    inner.requires_grad_()

    def loss() -> Tensor:
        u_x, u_y = derivative(model(inner), inner).unbind(1)
        laplacian = derivative(u_x, inner)[:, 0] + derivative(u_y, inner)[:, 1]
        return (laplacian - source).square().mean() + 100 * model(edge).square().mean()

    return list(model.parameters()), loss


def inpaint(data: Path) -> Built:
    photo = torch.tensor(datasets.load_sample_image("china.jpg")).float().mean(2) / 255
    photo = F.avg_pool2d(photo[None, 20:404, 60:444], 2)[0]
    known = torch.rand(192, 192) < 0.2
    x = torch.where(known, photo, 0.5).requires_grad_()

    def loss() -> Tensor:
        squares = (x[1:, :-1] - x[:-1, :-1]) ** 2 + (x[:-1, 1:] - x[:-1, :-1]) ** 2
        return (known * (x - photo) ** 2).sum() + 0.05 * (squares + 1e-5).sqrt().sum()

    return [x], loss


def factor(data: Path) -> Built:
    images, _ = fashion_sample(data, 400)
    known = torch.rand_like(images) < 0.3
    u, v = ((0.1 * torch.randn(rows, 10)).requires_grad_() for rows in images.shape)
    return [u, v], lambda: (known * (u @ v.T - images) ** 2).sum() + 0.1 * penalty([u, v])


SUITE = {
    "quad": Problem(quad, 600),
    "rosen": Problem(rosen, 400),
    "doro": Problem(doro, 40),
    "cancer": Problem(cancer, 150),
    "softmax": Problem(softmax, 400),
    "mlp": Problem(mlp, 500),
    "autoenc": Problem(autoenc, 800),
    "burgers": Problem(burgers, 2000),
    "poisson": Problem(poisson, 1500),
    "inpaint": Problem(inpaint, 200),
    "factor": Problem(factor, 200),
}
