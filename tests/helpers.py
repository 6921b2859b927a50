"""Small problems, and one entry for every optimizer that the shared tests should cover."""

from functools import partial
from unittest import mock

import torch
import torch.nn.functional as F
from torch import nn

from torch_sso import LQNSSO, ProjectiveGD, SubspaceOptimizer
from torch_sso.classic import AcceleratedGradient, ConjugateGradient, GradientDescent, HeavyBall, Subgradient
from torch_sso.constrained import Ball, ProjectedGradient, ReducedGradient
from torch_sso.projective_gd._gradient_jump import GradientJumper
from torch_sso.subspace import (
    Corrective,
    DirectReconstruction,
    ExactNewton,
    GradientHistory,
    HessianRegression,
    Nemirovski,
    PastSteps,
    SymmetricSecant,
)

SEARCHING = {
    "adaptive": LQNSSO,
    "adaptive-small": partial(LQNSSO, history_size=5),
    "adaptive-metric": partial(LQNSSO, history_size=12, metric=True),
    "adaptive-armijo": partial(LQNSSO, line_search_fn=None),
    "adaptive-brent": partial(LQNSSO, line_search_fn="brent"),
    "adaptive-loosely-bounded": partial(LQNSSO, bounds=(-30.0, 30.0)),
    "published": partial(LQNSSO, variant="published", history_size=3),
    "gd-exact": partial(GradientDescent, step_rule="exact"),
    "gd-goldstein": GradientDescent,
    "cg": ConjugateGradient,
    "cg-fletcher": partial(ConjugateGradient, variant="fletcher_reeves"),
    "cg-beale": partial(ConjugateGradient, variant="beale_powell"),
    "sso-secant": SubspaceOptimizer,
    "sso-newton": partial(SubspaceOptimizer, subspace=Nemirovski(), step_rule=ExactNewton()),
    "sso-direct": partial(SubspaceOptimizer, subspace=GradientHistory(), step_rule=DirectReconstruction()),
    "sso-regression": partial(
        SubspaceOptimizer, subspace=PastSteps(1), step_rule=HessianRegression(), history_size=3
    ),
    "sso-corrective": partial(SubspaceOptimizer, step_rule=Corrective(SymmetricSecant())),
    "projected": partial(ProjectedGradient, constraint=Ball(100.0)),
}
FIXED_STEP = {
    "gd-constant": partial(GradientDescent, lr=0.05),
    "gd-diminishing": partial(GradientDescent, lr=0.15, step_rule="diminishing"),
    "heavy-ball": partial(HeavyBall, lr=0.05, momentum=0.5),
    "accelerated": partial(AcceleratedGradient, lr=0.05),
    "subgradient": partial(Subgradient, lr=0.3),
    "projected-fixed": partial(ProjectedGradient, constraint=Ball(100.0), lr=0.05),
}
DESCENT = {**SEARCHING, **FIXED_STEP, "reduced": ReducedGradient}
WRAPPED = {
    "wrapped-adam": lambda params: ProjectiveGD(torch.optim.AdamW(params, 0.003), 3, 4),
    "wrapped-sgd": lambda params: ProjectiveGD(
        torch.optim.SGD(params, 0.02), 3, 4, history_dtype=torch.bfloat16
    ),
    "wrapped-published": lambda params: ProjectiveGD(torch.optim.SGD(params, 0.1), variant="published"),
    "wrapped-lqnsso": lambda params: ProjectiveGD(LQNSSO(params, max_iter=1, history_size=5), 2, 3),
}


def partly_bounded(params, **options):
    """The last parameter but one is bounded, and the others have a metric."""
    *free, bounded, last = params
    groups = [{"params": free}, {"params": [bounded], "bounds": (-0.2, 0.2)}, {"params": [last]}]
    return LQNSSO(groups, metric=True, **options)


BOUNDED = {
    "bounded": partial(LQNSSO, bounds=(-0.3, 0.4), history_size=12),
    "bounded-metric": partial(partly_bounded, history_size=12),
}
EVERY = {**{name: partial(make, max_iter=2) for name, make in {**DESCENT, **BOUNDED}.items()}, **WRAPPED}


def always_settled():
    """Inside, `averaged()` gives the mean of all the stored windows, as it did up to release 0.3."""
    return mock.patch.object(
        GradientJumper, "windows_to_average", lambda self: min(self._windows, len(self.directions) + 1)
    )


def closure_of(optimizer, loss_of):
    def closure():
        optimizer.zero_grad()
        loss = loss_of()
        loss.backward()
        closure.calls += 1
        return loss

    closure.calls = 0
    return closure


def run(optimizer, loss_of, steps=1):
    closure = closure_of(optimizer, loss_of)
    for _ in range(steps):
        optimizer.step(closure)
    return closure.calls


def flat(params):
    return torch.cat([param.detach().flatten() for param in params])


class Quadratic:
    """½ (x - solution)ᵀ A (x - solution), with eigenvalues from 1 to `condition`."""

    def __init__(self, size=8, condition=10.0, dtype=torch.float64, seed=0):
        draw = partial(torch.randn, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
        rotation = torch.linalg.qr(draw(size, size)).Q
        spectrum = torch.linspace(1, condition, size, dtype=torch.float64)
        self.matrix = (rotation * spectrum @ rotation.T).to(dtype)
        self.solution = draw(size).to(dtype)
        self.x = draw(size).to(dtype).requires_grad_()

    def __call__(self, x=None):
        offset = (self.x if x is None else x) - self.solution
        return offset @ self.matrix @ offset / 2

    def gradient(self, x):
        return self.matrix @ (x - self.solution)

    def error(self):
        return (self.x.detach() - self.solution).norm().item()


class Regression(nn.Module):
    """A small network with its own data. Calling it gives the loss."""

    def __init__(self, dtype=torch.float32, width=5, seed=0):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            self.net = nn.Sequential(nn.Linear(3, width), nn.Tanh(), nn.Linear(width, 1))
            self.register_buffer("inputs", torch.randn(32, 3))
        self.to(dtype)

    def forward(self, rows=slice(None)):
        inputs = self.inputs[rows]
        return F.mse_loss(self.net(inputs)[:, 0], inputs.sum(1).sin())


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def conjugate_gradient_path(problem, steps):
    x = problem.x.detach().clone()
    gradient = problem.gradient(x)
    direction, path = -gradient, []
    for _ in range(steps):
        x = x - (gradient @ direction) / (direction @ problem.matrix @ direction) * direction
        previous, gradient = gradient, problem.gradient(x)
        direction = (gradient @ gradient) / (previous @ previous) * direction - gradient
        path.append(x)
    return path


class Bumpy:
    """A smooth convex loss that is far from quadratic, on which no two methods coincide."""

    def __init__(self, size=12, seed=0):
        draw = partial(torch.randn, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
        self.rows = draw(2 * size, size) * torch.logspace(-0.5, 0.5, size, dtype=torch.float64)
        self.targets, self.x = draw(2 * size), draw(size).requires_grad_()

    def __call__(self, x=None):
        residuals = self.rows @ (self.x if x is None else x) - self.targets
        return ((1 + residuals**2).sqrt() + 0.01 * residuals**4).mean()

    def gradient(self, x):
        return torch.func.grad(self)(x)

    def hessian(self, x):
        return torch.autograd.functional.hessian(self, x)


def walk(problem, make, iterations, search=None):
    """The points visited by `make(params, **options)`, and the direction and first trial of each search."""
    searches, points = [], [problem.x.detach().clone()]

    def recording(line):
        searches.append((search(line).step, line.first_step))
        return line(searches[-1][0])

    optimizer = make([problem.x], max_iter=1, **({"line_search_fn": recording} if search else {}))
    for _ in range(iterations):
        run(optimizer, problem)
        points.append(problem.x.detach().clone())
    directions = [(b - a) / step for a, b, (step, _) in zip(points, points[1:], searches)]
    return points, directions, [first for _, first in searches]


def assert_same_vector(actual, expected, tolerance=1e-6):
    assert (actual - expected).norm() <= tolerance * expected.norm()


def last_curvature(problem, points):
    """The mean second derivative along the last move, per unit length."""
    move = points[-1] - points[-2]
    return move @ (problem.gradient(points[-1]) - problem.gradient(points[-2])) / (move @ move)
