"""One minibatch training run, with any of the methods that the benchmark compares."""

from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.optim import Optimizer

from problems.tasks import TASKS, Score, batches, rate_factor, score
from torch_sso import ProjectiveGD


class Run(NamedTuple):
    task: str
    inner: str  # "SGD", "Adam" or "AdamW"
    method: str  # "alone", "wrapped", "Lookahead" or "schedule-free"
    schedule: str
    lr: float
    seed: int = 0
    length: float = 1.0  # in units of the task's steps
    batch: int | None = None


class Result(NamedTuple):
    last: Score
    averaged: Score | None = None  # with averaged(), or the plain mean of the same steps if unwrapped
    moving_average: Score | None = None


def make_inner(name: str, params: Any, lr: float) -> Optimizer:
    if name == "SGD":
        return torch.optim.SGD(params, lr, momentum=0.9, foreach=True)
    return getattr(torch.optim, name)(params, lr, fused=True)


def _schedule_free(run: Run, params: Any) -> Any:
    import schedulefree

    kind = schedulefree.SGDScheduleFree if run.inner == "SGD" else schedulefree.AdamWScheduleFree
    optimizer = kind(params, run.lr, warmup_steps=max(50, TASKS[run.task].warm_up))
    optimizer.train()
    return optimizer


class _Mean:
    """A running mean of the parameters."""

    def __init__(self, model: nn.Module) -> None:
        self._params: list[Tensor] = [param.detach() for param in model.parameters()]
        self._mean = [param.clone() for param in self._params]

    def update(self, weight: float) -> None:
        torch._foreach_lerp_(self._mean, self._params, weight)

    def apply(self) -> None:
        torch._foreach_copy_(self._params, self._mean)


def train(run: Run, data: Path) -> Result:
    task = TASKS[run.task]
    splits, steps = task.load(data), round(task.steps * run.length)
    torch.manual_seed(run.seed)
    model = task.model()
    optimizer: Any
    if run.method == "schedule-free":
        optimizer, scheduler = _schedule_free(run, model.parameters()), None
    else:
        optimizer = make_inner(run.inner, model.parameters(), run.lr)
        optimizer = ProjectiveGD(optimizer) if run.method == "wrapped" else optimizer
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, rate_factor(task, run.schedule, steps))
    averages = run.schedule == "constant" and run.length == 1
    tail, moving, slow = _Mean(model), _Mean(model), _Mean(model)
    tail_start = steps - 9 * 25  # the windows that averaged() covers by default
    for step, (x, y) in zip(range(steps), batches(splits[0], run.batch or task.batch, run.seed)):
        optimizer.zero_grad()
        loss = F.cross_entropy(model(x), y)
        if not loss.isfinite():
            break
        loss.backward()
        if task.clip:
            nn.utils.clip_grad_norm_(model.parameters(), task.clip, foreach=True)
        optimizer.step()
        if scheduler:
            scheduler.step()
        if run.method == "Lookahead" and step % 5 == 4:  # Zhang et al.'s defaults: k = 5, α = 0.5
            slow.update(0.5)
            slow.apply()
        if run.method == "alone" and averages:
            moving.update(0.01)
            tail.update(1 / max(step - tail_start + 1, 1))
    if run.method == "schedule-free":
        optimizer.eval()
    scores = [score(model, splits)]
    if run.method == "wrapped" and averages:
        with optimizer.averaged():
            scores.append(score(model, splits))
    if run.method == "alone" and averages:
        for mean in (tail, moving):
            mean.apply()
            scores.append(score(model, splits))
    return Result(*scores)
