"""Wraps each optimizer of timm and pytorch_optimizer. What trains and resumes alone must do so wrapped."""

import argparse
import copy
import io
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pytorch_optimizer
import timm.optim
import torch
from torch import Tensor, nn
from tqdm import tqdm

from problems.suite import network
from torch_sso import ProjectiveGD

Make = Callable[[nn.Module], Any]
_GRADES = ("fails", "trains", "resumes", "resumes exactly")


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


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    grades, worse = [], 0
    for name, make in tqdm(makers().items(), leave=False):
        alone, _ = grade(make, lambda inner: inner)
        wrapped, error = grade(make, lambda inner: ProjectiveGD(inner, 2, 4)) if alone else (0, "")
        grades.append(alone)
        if wrapped < alone:
            worse += 1
            tqdm.write(f"{name} {_GRADES[alone]} alone, but {_GRADES[wrapped]} wrapped. {error}")
    print(f"{sum(map(bool, grades))} of {len(grades)} train alone, and {sum(g > 1 for g in grades)} resume.")
    print(f"{worse} do worse wrapped.")
    sys.exit(bool(worse))


if __name__ == "__main__":
    main()
