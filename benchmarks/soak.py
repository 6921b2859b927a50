"""Long runs must keep their memory flat and their basis orthonormal; faulty runs must lose nothing."""

import argparse
import copy
import math
import random
import resource
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from tqdm import trange

from problems.suite import network
from torch_sso import LQNSSO, ProjectiveGD

_LIMIT = 0.5


def partly_bounded(params: list[Tensor], **options: Any) -> LQNSSO:
    """The last weight matrix is bounded, and the other parameters have a metric."""
    groups: list[dict[str, Any]] = [
        {"params": [*params[:-2], params[-1]]},
        {"params": [params[-2]], "bounds": (-_LIMIT, _LIMIT)},
    ]
    return LQNSSO(groups, metric=True, **options)


# Fresh batches. Of LQNSSO's, only the second keeps the solver.
OPTIMIZERS: dict[str, Callable[..., Any]] = {
    "LQNSSO": LQNSSO,
    "LQNSSO, iterating": partial(LQNSSO, minibatch=False, max_iter=1),
    "LQNSSO, bounded": partly_bounded,
    "ProjectiveGD": lambda params: ProjectiveGD(torch.optim.Adam(params)),
}
FAULTY: list[Callable[..., Any]] = [
    partial(LQNSSO, max_iter=3, history_size=20, metric=True),
    partial(LQNSSO, minibatch=True),
    partial(partly_bounded, max_iter=3, history_size=12),
    partial(LQNSSO, max_iter=3, history_size=6),
    partial(LQNSSO, max_iter=3, history_size=3, variant="published"),
    lambda params: ProjectiveGD(SkippingSGD(params, 0.02), 3, 2),
    lambda params: ProjectiveGD(SkippingSGD(params, 0.02), variant="published"),
]


class Injected(Exception):
    pass


class SkippingSGD(torch.optim.SGD):
    """Ignores gradients that are not finite, so a parameter that is not can only be the wrapper's doing."""

    def step(self, closure: Any = None) -> Any:
        loss = closure()
        if all(param.grad.isfinite().all() for param in self.param_groups[0]["params"]):
            super().step()
        return loss


def backward(model: nn.Module, x: Tensor) -> Tensor:
    model.zero_grad()
    loss = F.mse_loss(model(x)[:, 0], x[:, :3].sum(1).sin() + 0.1 * x[:, -1].mul(50).cos())
    loss.backward()
    return loss.detach()


def is_within_bounds(optimizer: torch.optim.Optimizer) -> bool:
    bounded = [param for group in optimizer.param_groups if group.get("bounds") for param in group["params"]]
    return all(param.abs().max() <= _LIMIT for param in bounded)


def orthogonality_error(optimizer: LQNSSO) -> float:
    basis = optimizer._driver.rule.space.basis  # type: ignore[union-attr]
    if not len(basis):
        return 0.0
    rows = torch.stack([basis.combine(unit).double() for unit in np.eye(len(basis))])
    return (rows @ rows.T - torch.eye(len(rows))).abs().max().item()


def long_run(name: str, steps: int) -> bool:
    torch.manual_seed(0)
    model = network([8, 32, 1], nn.Tanh)
    optimizer, error, peaks = OPTIMIZERS[name](list(model.parameters())), 0.0, []
    has_basis = optimizer.defaults.get("minibatch") is False
    for step in trange(steps, desc=name, leave=False):
        loss = optimizer.step(partial(backward, model, torch.randn(64, 8)))
        if step % 97 == 0:
            error = max(error, orthogonality_error(optimizer) if has_basis else 0)
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    growth = (peaks[-1] - peaks[len(peaks) // 10]) / (2**20 if sys.platform == "darwin" else 2**10)
    basis = f", largest error in orthonormality {error:.1e}" if has_basis else ""
    print(f"{name}: {steps} steps, last loss {loss:.4f}, {growth:.1f} MiB more after the first tenth{basis}")
    return growth < 5 and error < 1e-2 and bool(loss < 0.1) and is_within_bounds(optimizer)


def clean_loop(model: nn.Module, x: Tensor, steps: int) -> list[nn.Parameter]:
    optimizer = LQNSSO(model.parameters())
    for _ in range(steps):
        backward(model, x)
        optimizer.step()
    return list(model.parameters())


def faulty_run(seed: int) -> bool:
    draw = random.Random(seed)
    torch.manual_seed(seed)
    dtype = draw.choice([torch.float32, torch.float64])
    model, x = network([4, 8, 1], nn.Tanh).to(dtype), torch.randn(64, 4, dtype=dtype)
    params = list(model.parameters())
    optimizer, rate = FAULTY[seed % len(FAULTY)](params), draw.uniform(0.02, 0.4)
    is_loop, untrained, sound_batches = optimizer.defaults.get("minibatch"), copy.deepcopy(model), 0

    def closure() -> Tensor:
        nonlocal sound_batches
        assert is_within_bounds(optimizer)
        loss = backward(model, x)
        if draw.random() < rate:
            kind, value = draw.randrange(3), draw.choice([math.nan, math.inf, -math.inf])
            if kind == 0:
                raise Injected
            grad = draw.choice(params).grad
            assert grad is not None
            (loss if kind == 1 else grad).view(-1)[0] = value
        sound_batches += all(param.grad is not None and param.grad.isfinite().all() for param in params)
        return loss

    for _ in range(150 if is_loop else 20):  # long enough to find the rate
        try:
            optimizer.step(closure)
        except (Injected, ValueError) as error:
            if isinstance(error, ValueError) and "not finite at the start" not in str(error):
                raise
        if not all(param.isfinite().all() for param in params):
            return False
    optimizer.load_state_dict(optimizer.state_dict())
    losses = [optimizer.step(partial(backward, model, x)) for _ in range(15)]
    if is_loop:  # its loss need not fall in every step, but a fault must have left no trace
        return all(map(torch.equal, params, clean_loop(untrained, x, sound_batches + len(losses))))
    return bool(losses[-1] < losses[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument(
        "--optimizers", nargs="*", choices=OPTIMIZERS, default=OPTIMIZERS, help="for the long runs"
    )
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", ".*(for minibatches|has not jumped)")
    sound = [long_run(name, args.steps) for name in args.optimizers]
    lost = [seed for seed in trange(args.runs, desc="faults", leave=False) if not faulty_run(seed)]
    print(f"{len(lost)} of {args.runs} runs with injected faults were lost", *lost)
    sys.exit(0 if all(sound) and not lost else 1)


if __name__ == "__main__":
    main()
