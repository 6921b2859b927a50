"""Wraps each optimizer of timm and pytorch_optimizer. What trains and resumes alone must do so wrapped.

The wrapper takes their moves for gradients. A second table shows what that costs, beside reading `.grad`.
"""

import copy
import io
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pytorch_optimizer
import timm.optim
import torch
from torch import Tensor, nn
from tqdm import tqdm

from harness import reporting
from problems.suite import network
from torch_sso import ProjectiveGD
from torch_sso.projective_gd._gradient_reader import GradientReader
from torch_sso_examples.curves import table

Make = Callable[[nn.Module], Any]
_GRADES = ("fails", "trains", "resumes", "resumes exactly")
_STEPS = 400


def makers() -> dict[str, Make]:
    def from_timm(name: str, model: nn.Module) -> Any:
        return timm.optim.create_optimizer_v2(model, name, lr=1e-3, weight_decay=0.01)

    def from_other(name: str, model: nn.Module) -> Any:
        return pytorch_optimizer.create_optimizer(model, name, lr=1e-3, weight_decay=0.01)

    names = [*map(str, timm.optim.list_optimizers()), "lookahead_adam"]
    return {f"timm {name}": partial(from_timm, name) for name in names} | {
        f"pytorch_optimizer {name}": partial(from_other, name)
        for name in pytorch_optimizer.get_supported_optimizers()
    }


def train(model: nn.Module, optimizer: Any, steps: int) -> Tensor:
    torch.manual_seed(steps)
    np.random.seed(steps)  # from which Kron draws
    if hasattr(optimizer, "train"):
        optimizer.train()
    for x in torch.randn(steps, 16, 6):
        optimizer.zero_grad()
        (model(x) - x[:, :2].sin()).square().mean().backward()
        optimizer.step()
    return torch.nn.utils.parameters_to_vector(model.parameters()).detach()


def grade(make: Make, wrap: Callable[[Any], Any]) -> tuple[int, str]:
    """An index into `_GRADES`, and the error that prevented a higher one."""
    reached = 0
    try:
        torch.manual_seed(0)
        model = network([6, 8, 2], nn.Tanh)
        optimizer = wrap(make(model))
        if not train(model, optimizer, 23).isfinite().all():
            return 0, "not finite"
        reached, twin, stream = 1, copy.deepcopy(model), io.BytesIO()
        torch.save(optimizer.state_dict(), stream)
        other = wrap(make(twin))
        twin.load_state_dict(model.state_dict())
        other.load_state_dict(torch.load(io.BytesIO(stream.getvalue()), weights_only=False))
        return 2 + torch.equal(train(twin, other, 12), train(model, optimizer, 12)), ""
    except Exception as error:
        return reached, repr(error)[:200]


def final_losses(name: str) -> list[float] | None:
    """Alone, wrapped, and wrapped as if it were known to use `.grad`. None if it is, or if it fails alone."""
    warnings.simplefilter("ignore")
    losses, inputs = [], torch.randn(_STEPS + 30, 32, 6, generator=torch.Generator().manual_seed(0))
    for wrap, reads in ((lambda inner: inner, False), (ProjectiveGD, False), (ProjectiveGD, True)):
        torch.manual_seed(0)
        np.random.seed(0)
        model = network([6, 24, 24, 2], nn.Tanh)

        def loss_of(x: Tensor, model: nn.Module = model) -> Tensor:
            return (model(x) - (x[..., :2] * x[..., 2:4] + x[..., 4:]).sin()).square().mean()

        if GradientReader(inner := makers()[name](model)).shows_gradients():
            return None
        optimizer = wrap(inner)
        getattr(optimizer, "train", lambda: None)()
        with mock.patch.object(GradientReader, "shows_gradients", lambda _, reads=reads: reads):
            for x in inputs[:_STEPS]:
                optimizer.zero_grad()
                loss_of(x).backward()
                optimizer.step()
        losses.append(loss_of(inputs[_STEPS:]).nan_to_num(1e9).item())
    return losses if losses[0] < 1 else None


def cost_table(losses: dict[str, list[float]]) -> str:
    rows = []
    for label, column in (("Its moves, as it does", 1), ("`.grad`, which could leak", 2)):
        ratios = np.array([each[column] / each[0] for each in losses.values()])
        counts = [f"{count}" for count in ((ratios < 0.95).sum(), (ratios > 1.05).sum())]
        worst = f"{ratios.max():.2f} ({list(losses)[ratios.argmax()]})"
        rows.append([label, f"{np.exp(np.log(ratios).mean()):.3f}", *counts, worst])
    header = ["The wrapper reads", "Geometric mean", "Below 0.95", "Above 1.05", "The worst"]
    caption = f"Held-out loss, wrapped over alone, for {len(losses)} optimizers after {_STEPS} steps."
    return f"{caption}\n\n{table(header, rows)}"


def main() -> None:
    args = reporting.arguments(__doc__, seeds=False).parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    grades, worse = {}, 0
    for name, make in tqdm(makers().items(), leave=False):
        alone, _ = grade(make, lambda inner: inner)
        wrapped, error = grade(make, lambda inner: ProjectiveGD(inner, 2, 4)) if alone else (0, "")
        grades[name] = alone
        if wrapped < alone:
            worse += 1
            tqdm.write(f"{name} {_GRADES[alone]} alone, but {_GRADES[wrapped]} wrapped. {error}")
    training, resuming = ([name for name in grades if grades[name] > least] for least in (0, 1))
    print(f"{len(training)} of {len(grades)} train alone, and {len(resuming)} resume.")
    print(f"{worse} do worse wrapped.")
    losses = dict(zip(training, reporting.in_parallel(final_losses, training, "cost")))
    text = cost_table({name: each for name, each in losses.items() if each})
    reporting.publish(args, "benchmarks-minibatch.md", "moves", text)
    sys.exit(bool(worse))


if __name__ == "__main__":
    main()
