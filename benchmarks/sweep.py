"""Wraps each optimizer of timm and pytorch_optimizer. What trains and resumes alone must do so wrapped.

The wrapper takes their moves for gradients. A second table shows what that costs, beside reading `.grad`.
"""

import contextlib
import copy
import io
import itertools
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

Make = Callable[..., Any]  # takes the model, and may take a rate
_GRADES = ("fails", "trains", "resumes", "resumes exactly")
_STEPS, _LOW_RATE, _RATES = 400, 1e-3, (1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3)


def makers() -> dict[str, Make]:
    def from_timm(name: str, model: nn.Module, lr: float = _LOW_RATE) -> Any:
        return timm.optim.create_optimizer_v2(model, name, lr=lr, weight_decay=0.01)

    def from_other(name: str, model: nn.Module, lr: float = _LOW_RATE) -> Any:
        return pytorch_optimizer.create_optimizer(model, name, lr=lr, weight_decay=0.01)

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


def final_loss(name: str, lr: float, decays: bool, reads: bool | None = None, seed: int = 0) -> float:
    """Alone, or wrapped if `reads` says whether the wrapper is to use `.grad`.

    A run whose rate `decays` has ReLUs, which die at a high one.
    """
    inputs = torch.randn(_STEPS + 30, 32, 6, generator=torch.Generator().manual_seed(seed))
    torch.manual_seed(seed)
    np.random.seed(seed)
    model = network([6, 24, 24, 2], nn.ReLU if decays else nn.Tanh)

    def loss_of(x: Tensor) -> Tensor:
        return (model(x) - (x[..., :2] * x[..., 2:4] + x[..., 4:]).sin()).square().mean()

    inner = makers()[name](model, lr)
    optimizer = inner if reads is None else ProjectiveGD(inner)
    getattr(optimizer, "train", lambda: None)()
    with mock.patch.object(GradientReader, "shows_gradients", lambda _: reads):
        for step, x in enumerate(inputs[:_STEPS], 1):
            optimizer.zero_grad()
            loss_of(x).backward()
            optimizer.step()
            for group in inner.param_groups if decays else ():
                if group.get("lr"):
                    group["lr"] *= (_STEPS - step) / (_STEPS - step + 1)
    return float(loss_of(inputs[_STEPS:]).nan_to_num(1e9).item())


def ratios_to_alone(name: str) -> dict[tuple[bool, bool], float]:
    """By whether the rate is tuned, and whether `.grad` is read. Empty if it is known to use `.grad`."""
    warnings.simplefilter("ignore")
    if GradientReader(makers()[name](nn.Linear(2, 2))).shows_gradients():
        return {}
    tried = {}
    for lr in _RATES:
        with contextlib.suppress(torch.linalg.LinAlgError, ValueError):  # a rate that is too high
            tried[lr] = final_loss(name, lr, True, seed=1)  # another than the one that is compared
    best = min(tried, key=tried.__getitem__)
    runs = {
        is_tuned: (lr, final_loss(name, lr, is_tuned)) for is_tuned, lr in ((False, _LOW_RATE), (True, best))
    }
    return {
        (is_tuned, reads): final_loss(name, lr, is_tuned, reads) / alone
        for is_tuned, (lr, alone) in runs.items()
        for reads in (False, True)
        if alone < 1
    }


def cost_table(found: dict[str, dict[tuple[bool, bool], float]]) -> str:
    rows = []
    for key in itertools.product((False, True), (False, True)):
        names = [name for name in found if key in found[name]]
        ratios = np.array([found[name][key] for name in names])
        labels = "Tuned" if key[0] else "Low", "`.grad`, which could leak" if key[1] else "Moves, as it does"
        counts = [f"{count}" for count in (len(names), (ratios < 0.95).sum(), (ratios > 1.05).sum())]
        worst = f"{ratios.max():.2f} ({names[ratios.argmax()]})"
        rows.append([*labels, f"{np.exp(np.log(ratios).mean()):.3f}", *counts, worst])
    header = ["Rate", "It reads", "Geometric mean", "Optimizers", "Below 0.95", "Above 1.05", "The worst"]
    return f"Held-out loss after {_STEPS} steps, wrapped over alone.\n\n{table(header, rows)}"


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
    text = cost_table(dict(zip(training, reporting.in_parallel(ratios_to_alone, training, "cost"))))
    reporting.publish(args, "benchmarks-minibatch.md", "moves", text)
    sys.exit(bool(worse))


if __name__ == "__main__":
    main()
