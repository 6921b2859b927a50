"""Problems with bounds, which all of a problem's parameters share."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
import torch.nn.functional as F
from sklearn import datasets
from torch import Tensor, nn

from problems.suite import Built, Problem, fashion_sample, network, penalty, rosenbrock

Sides = tuple[Tensor | float, Tensor | float]


@dataclass(frozen=True)
class Bounded(Problem):
    bounds: Callable[[], Sides]

    def build(self, data: Path, seed: int) -> Built:
        """With a feasible start."""
        params, loss = super().build(data, seed)
        for param in params:
            param.detach().clamp_(*(torch.as_tensor(side, dtype=param.dtype) for side in self.bounds()))
        return params, loss


def _photo(name: str, side: int) -> Tensor:
    photo = torch.tensor(datasets.load_sample_image(name)).double().mean(2) / 255
    top, left = (int(torch.randint(size - side, ())) for size in photo.shape)
    return photo[top : top + side, left : left + side]


def nnls(data: Path) -> Built:
    """An image as a non-negative mix of 1,000 others."""
    images = fashion_sample(data, 1001)[0].double()
    x = torch.zeros(1000, dtype=torch.float64, requires_grad=True)
    return [x], lambda: (x @ images[1:] - images[0]).square().sum()


def deblur(data: Path) -> Built:
    """A high-contrast photograph of 320 x 320 pixels, blurred and noisy."""
    truth, offsets = (
        (2 * _photo("china.jpg", 320) - 0.5).clamp(0, 1),
        torch.arange(320.0, dtype=torch.float64),
    )
    kernel = torch.exp(-((offsets[:, None] - offsets) ** 2) / 8) * ((offsets[:, None] - offsets).abs() < 9)
    kernel /= kernel.sum(1, keepdim=True)
    seen = kernel @ truth @ kernel.T + 0.01 * torch.randn_like(truth)
    x = seen.clone().requires_grad_()
    return [x], lambda: (kernel @ x @ kernel.T - seen).square().sum() + 1e-3 * penalty([x.diff(), x.T.diff()])


def nmf(data: Path) -> Built:
    images = fashion_sample(data, 400)[0].double()
    u, v = ((0.3 * torch.rand(rows, 10, dtype=torch.float64)).requires_grad_() for rows in images.shape)
    return [u, v], lambda: (u @ v.T - images).square().sum()


def _to_the_edge(side: int) -> Tensor:
    along = torch.linspace(0, 1, side + 2, dtype=torch.float64)[1:-1]
    nearest = torch.minimum(along, 1 - along)
    return torch.minimum(nearest[:, None], nearest)


def torsion(data: Path) -> Built:
    """MINPACK-2's elastic-plastic torsion, on a grid of 320 x 320."""
    x, load = torch.zeros(320, 320, dtype=torch.float64, requires_grad=True), 5 + 10 * torch.rand(()).item()

    def loss() -> Tensor:
        grid = F.pad(x, (1, 1, 1, 1))
        return penalty([grid.diff(), grid.diff(dim=0)]) / 2 - load / 321**2 * x.sum()

    return [x], loss


def svm(data: Path) -> Built:
    """The dual of a kernel machine that tells shirts and tops from the rest."""
    images, labels = fashion_sample(data, 1000)
    signs = torch.where((labels == 0) | (labels == 6), 1.0, -1.0).double()
    kernel = (torch.exp(-(torch.cdist(images, images).double() ** 2) / 200) + 1) * signs * signs[:, None]
    x = torch.zeros(1000, dtype=torch.float64, requires_grad=True)
    return [x], lambda: x @ (kernel @ x) / 2 - x.sum()


def rosen(data: Path) -> Built:
    x = (0.1 * torch.randn(50, dtype=torch.float64) - 1.2).requires_grad_()
    return [x], lambda: rosenbrock(x)


def clipped(data: Path) -> Built:
    x, y = fashion_sample(data, 1000, pool=2)
    model = network([196, 32, 32, 10], nn.Tanh)
    return list(model.parameters()), lambda: F.cross_entropy(model(x), y)


def counts(data: Path) -> Built:
    """Emission tomography: Poisson counts along the rows, columns and diagonals of an image."""
    truth = (_photo("flower.jpg", 96) - 0.25).clamp_min(0)
    rows, columns = (index.flatten() for index in torch.meshgrid(*[torch.arange(96)] * 2, indexing="ij"))
    slopes = [(1, 0), (0, 1), (1, 1), (1, -1), (2, 1), (1, 2), (2, -1), (1, -2)]
    rays = torch.cat([600 * i + 200 + a * rows + b * columns for i, (a, b) in enumerate(slopes)])

    def rates(image: Tensor) -> Tensor:
        return image.new_ones(600 * len(slopes)).index_add(0, rays, 20 * image.flatten().repeat(len(slopes)))

    seen, x = torch.poisson(rates(truth)), torch.full_like(truth, 0.1, requires_grad=True)

    def loss() -> Tensor:
        expected = rates(x)
        return (expected - seen + torch.xlogy(seen, seen.clamp_min(1) / expected)).sum() + penalty([x.diff()])

    return [x], loss


def lasso(data: Path) -> Built:
    """Logistic regression with an L1 penalty, through the weights' positive and negative parts."""
    x, y = fashion_sample(data, 2000)
    plus, minus = (torch.zeros(784, 10, requires_grad=True) for _ in range(2))
    return [plus, minus], lambda: F.cross_entropy(x @ (plus - minus), y) + 1e-3 * (plus + minus).sum()


def control(data: Path) -> Built:
    """A cart steered along a path by a limited force, over 500 steps."""
    path = 0.1 * torch.randn(500, dtype=torch.float64).cumsum(0)
    force = torch.zeros(500, dtype=torch.float64, requires_grad=True)

    def loss() -> Tensor:
        position = (0.1 * torch.tanh(0.1 * force.cumsum(0))).cumsum(0)
        return (position - path).square().sum() + 0.01 * force @ force

    return [force], loss


BOUNDED = {
    "nnls": Bounded(nnls, 300, lambda: (0.0, math.inf)),
    "deblur": Bounded(deblur, 150, lambda: (0.0, 1.0)),
    "nmf": Bounded(nmf, 300, lambda: (0.0, math.inf)),
    "torsion": Bounded(torsion, 400, lambda: (-_to_the_edge(320), _to_the_edge(320))),
    "svm": Bounded(svm, 400, lambda: (0.0, 10.0)),
    "rosen": Bounded(rosen, 300, lambda: (-2.0, torch.where(torch.arange(50) < 25, 2.0, 0.5))),
    "clipped": Bounded(clipped, 400, lambda: (-0.25, 0.25)),
}
# These played no part in choosing the method.
ASIDE = {
    "counts": Bounded(counts, 300, lambda: (0.0, math.inf)),
    "lasso": Bounded(lasso, 400, lambda: (0.0, math.inf)),
    "control": Bounded(control, 1000, lambda: (-1.0, 1.0)),
}
