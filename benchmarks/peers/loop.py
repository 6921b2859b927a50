"""One run of an ordinary training loop, with LQNSSO or a rival, and the tuning of a rival's rate."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import schedulefree
import torch
import torch.nn.functional as F
from pytorch_optimizer import SOAP, Prodigy
from timm.optim import muon
from torch import Tensor, nn

from harness.store import Store
from harness.study import rates_beside
from problems.gpt import GPT
from problems.real import ONE_LOSS
from problems.real.task import Losses, Setup
from problems.tasks import TASKS, Task, batches, rate_factor, score
from torch_sso import LQNSSO

SCHEDULE_FREE = "Schedule-free"
TUNED: dict[str, Callable[..., Any]] = {
    "AdamW": partial(torch.optim.AdamW, fused=True),
    "Muon": partial(muon.Muon, weight_decay=0.01),  # timm's, which gives vectors to AdamW
    "SOAP": SOAP,
}
UNTUNED: dict[str, Callable[..., Any]] = {
    "LQNSSO": LQNSSO,
    "Prodigy": Prodigy,
    SCHEDULE_FREE: schedulefree.AdamWScheduleFree,
}
SMALL = {
    **{name: task for name, task in TASKS.items() if name != "Full batch"},
    "GPT": Task(TASKS["Text"].load, partial(GPT, 96, 32, 64, 3), 600, batch=16, warm_up=40, clip=1.0),
}
# The language models' own batches have 512 tokens, which is fewer than people use.
LARGER_BATCHES = {f"{name}, batches of 64": replace(SMALL[name], batch=64) for name in ("Text", "GPT")}
REAL = {name: task for name, task in ONE_LOSS.items() if "dropout" not in name}
# timm's Muon orthogonalises in bfloat16, which many CPUs only emulate, at many times the cost.
muon.zeropower_via_newtonschulz = partial(muon.zeropower_via_newtonschulz, dtype=torch.float32)  # type: ignore[assignment]


class Run(NamedTuple):
    task: str
    method: str
    lr: float = 0.0
    seed: int = 0
    length: float = 1.0  # in units of the task's steps

    def optimizer(self, params: list[nn.Parameter]) -> Any:
        return TUNED[self.method](params, self.lr) if self.lr else UNTUNED[self.method](params)


def descend(run: Run, model: nn.Module, losses: Losses, steps: int, warm_up: int, clip: float | None) -> None:
    params = [param for param in model.parameters() if param.requires_grad]
    optimizer, is_free, steps = run.optimizer(params), run.method == SCHEDULE_FREE, round(steps * run.length)
    factor = rate_factor(warm_up, "constant" if is_free else "cosine", steps)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
    if is_free:
        optimizer.train()
    for loss_of in islice(losses, steps):
        optimizer.zero_grad()
        if not (loss := loss_of()).isfinite():
            break
        loss.backward()
        if clip:
            nn.utils.clip_grad_norm_(params, clip)
        optimizer.step()
        scheduler.step()
    if is_free:
        optimizer.eval()
        with torch.no_grad():  # BatchNorm's statistics have to follow the weights that this puts in place
            for loss_of in islice(losses, 30):
                loss_of()


def held_out_loss(run: Run, data: Path, loop: Callable[..., None] = descend) -> float:
    warnings.simplefilter("ignore")
    torch.manual_seed(run.seed)
    if run.task in REAL:

        def warmed_up(_: Setup, model: nn.Module, losses: Losses, steps: int) -> None:
            loop(run, model, losses, steps, steps // 15, None)

        result = REAL[run.task].run(Setup(data, run.seed, run.lr, loop=warmed_up))
        return result.value if result.loss is None else result.loss
    task = (SMALL | LARGER_BATCHES)[run.task]
    splits, model = task.load(data), task.model()

    def loss_of(x: Tensor, y: Tensor) -> Tensor:
        return F.cross_entropy(model(x), y)

    losses = (partial(loss_of, *batch) for batch in batches(splits[0], task.batch, run.seed))
    loop(run, model, losses, task.steps, task.warm_up, task.clip)
    return score(model, splits).test_loss


def tuned(store: Store[Run, float], runs: list[Run]) -> list[Run]:
    """Tries rates in factors of about 3: two on each side of the first, and more until the best is inside."""
    grids = [_widened(_widened({run.lr})) for run in runs]
    while True:
        store.run(run._replace(lr=lr) for run, grid in zip(runs, grids) for lr in sorted(grid))
        best = [
            min((run._replace(lr=lr) for lr in grid), key=store.results.__getitem__)
            for run, grid in zip(runs, grids)
        ]
        wider = [grid | _widened({run.lr}) for run, grid in zip(best, grids)]
        if wider == grids:
            return best
        grids = wider


def _widened(rates: set[float]) -> set[float]:
    return rates | {beside for rate in rates for beside in rates_beside(rate)}


def first_guess(task: str, method: str) -> Run:
    return Run(task, method, REAL[task].lr if task in REAL else 0.01)
