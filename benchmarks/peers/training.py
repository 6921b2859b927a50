"""One minibatch training run, with any of the methods that the benchmark compares."""

import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import schedulefree
import torch
import torch.nn.functional as F
from pytorch_optimizer import SOAP
from timm.optim import Muon
from torch import nn

from problems.tasks import TASKS, Score, batches, rate_factor, score
from torch_sso import ProjectiveGD

SCHEDULE_FREE, STRONG_DECAY = "schedule-free", "AdamW, decay 0.3"
_BALANCE = {"wrapped": None, "jump only": False, "balanced": True}
_AVERAGED_STEPS = 6 * 25  # the most that averaged() covers by default


class Run(NamedTuple):
    task: str
    inner: str
    lr: float
    method: str = "alone"  # or a key of `_BALANCE`
    schedule: str = "cosine"  # or "constant", and then the mean of the last iterates is scored
    seed: int = 0
    length: float = 1.0  # in units of the task's steps


class Result(NamedTuple):
    score: Score
    seconds: float


def make_inner(run: Run, params: Any) -> Any:
    if run.inner == "SGD":
        return torch.optim.SGD(params, run.lr, momentum=0.9, foreach=True)
    if run.inner == SCHEDULE_FREE:
        return schedulefree.AdamWScheduleFree(params, run.lr, warmup_steps=50)
    if run.inner == "Muon":  # timm's, which gives vectors to AdamW
        return Muon(params, run.lr, weight_decay=0.0)
    if run.inner == "SOAP":
        return SOAP(params, run.lr, weight_decay=0.0)
    if run.inner == STRONG_DECAY:
        return torch.optim.AdamW(params, run.lr, weight_decay=0.3, fused=True)
    return getattr(torch.optim, run.inner)(params, run.lr, fused=True)


def train(run: Run, data: Path) -> Result:
    warnings.filterwarnings("ignore", "ProjectiveGD has not jumped")  # the grid has rates that are too high
    task = TASKS[run.task]
    splits, steps = task.load(data), round(task.steps * run.length)
    torch.manual_seed(run.seed)
    model = task.model()
    optimizer = make_inner(run, model.parameters())
    if run.method != "alone":
        optimizer = ProjectiveGD(optimizer, balance=_BALANCE[run.method])
    scheduler = None
    if run.inner == SCHEDULE_FREE:
        optimizer.train()
    else:
        scheduler = torch.optim.lr_scheduler.LambdaLR(
            optimizer, rate_factor(task.warm_up, run.schedule, steps)
        )
    averages = run.schedule == "constant"
    mean, start = torch.optim.swa_utils.AveragedModel(model), time.perf_counter()
    for step, (x, y) in zip(range(steps), batches(splits[0], task.batch, run.seed)):
        optimizer.zero_grad()
        loss = F.cross_entropy(model(x), y)
        if not loss.isfinite():
            return Result(score(model, splits), 0.0)
        loss.backward()
        if task.clip:
            nn.utils.clip_grad_norm_(model.parameters(), task.clip, foreach=True)
        optimizer.step()
        if scheduler:
            scheduler.step()
        if averages and run.method == "alone" and step >= steps - _AVERAGED_STEPS:
            mean.update_parameters(model)
    seconds = time.perf_counter() - start
    if run.inner == SCHEDULE_FREE:
        optimizer.eval()
    if averages and run.method != "alone":
        with optimizer.averaged(refresh=lambda: None):  # `score` refreshes BatchNorm's statistics
            return Result(score(model, splits), seconds)
    return Result(score(mean.module if averages else model, splits), seconds)
