"""Ctrl-C may land on any line of a step."""

import copy
import sys

import pytest
import torch
from helpers import Regression, flat, run
from timm.optim import Lion
from torch import optim

from torch_sso import ProjectiveGD

BUILDS = {
    "gradients": lambda params: ProjectiveGD(optim.AdamW(params), 2, 5),
    "moves": lambda params: ProjectiveGD(Lion(params, betas=(0.8, 0.9), weight_decay=0.1), 2, 5),
    "published": lambda params: ProjectiveGD(optim.SGD(params, 0.01), 1, 4, "published"),
}


def interrupt(step, at):
    """Raise on the library's line number `at` of this step. Return how many it ran."""
    lines = 0

    def trace(frame, event, _):
        nonlocal lines
        if not frame.f_globals["__name__"].startswith("torch_sso"):
            return None
        lines += event == "line"
        if event == "line" and lines == at:
            raise KeyboardInterrupt
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        step()
    except KeyboardInterrupt:
        pass
    finally:
        sys.settrace(before)
    return lines


@pytest.mark.parametrize("kind", BUILDS)
def test_going_on_and_saving_work_and_the_modes_are_as_they_were(kind):
    model = Regression()
    run(optimizer := BUILDS[kind](model.parameters()), model, 29)

    def interrupted(at):
        twin, other = copy.deepcopy((model, optimizer))
        with torch.autocast("cpu", torch.bfloat16):
            lines = interrupt(lambda: run(other, twin), at)
            assert torch.is_grad_enabled() and torch.is_autocast_enabled("cpu")
        return twin, other, lines

    lines = interrupted(None)[2]
    for at in range(1, lines, max(lines // 150, 1)):
        twin, other, _ = interrupted(at)
        if at % 2:
            run(other, twin, 6)
        BUILDS[kind](twin.parameters()).load_state_dict(other.state_dict())
        run(other, twin, 6)
        assert flat(twin.parameters()).isfinite().all()


def test_an_interrupt_in_the_closure_keeps_the_history():
    model = Regression()
    run(optimizer := BUILDS["gradients"](model.parameters()), model, 22)

    def closure():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        optimizer.step(closure)
    run(optimizer, model, 3)
    assert optimizer.report.jumped and optimizer.report.step == 25
