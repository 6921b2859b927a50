"""The inner optimizers and the callers that train large models."""

import copy
import inspect
import io

import pytest
import torch
import torchao.optim
from accelerate import Accelerator
from helpers import Regression, flat, run
from torch import nn, optim

from torch_sso import LQNSSO, ProjectiveGD


@pytest.mark.parametrize("name", ["AdamW8bit", "AdamW4bit", "AdamWFp8"])
def test_torchaos_low_bit_optimizers_train_and_resume(name):
    def start():
        model = Regression(width=2048)  # from 4,096 entries on, a parameter's state is quantised
        return model, ProjectiveGD(getattr(torchao.optim, name)(model.parameters(), 1e-5), 2, 5)

    with torch.compiler.set_stance("force_eager"):
        (model, optimizer), (twin, other) = start(), start()
        run(optimizer, model, 23)
        torch.save([model.state_dict(), optimizer.state_dict()], file := io.BytesIO())
        for part, saved in zip((twin, other), torch.load(io.BytesIO(file.getvalue()), weights_only=False)):
            part.load_state_dict(saved)
        run(optimizer, model, 12)
        run(other, twin, 12)
    assert type(optimizer.state[model.net[0].weight]["exp_avg_sq"]) is not torch.Tensor
    assert other.report.total_jumps > 2 and torch.equal(flat(model.parameters()), flat(twin.parameters()))


@pytest.mark.parametrize("set_to_none", [None, True, False])
@pytest.mark.parametrize("make", [LQNSSO, lambda params: ProjectiveGD(optim.Adam(params))])
def test_accelerate_finds_set_to_none(make, set_to_none):
    model = Regression()
    optimizer = Accelerator(cpu=True).prepare(make(model.parameters()))
    model().backward()
    optimizer.zero_grad(set_to_none=set_to_none)
    grad = model.net[0].weight.grad
    assert not grad.any() if set_to_none is False else grad is None
    assert "closure" in inspect.signature(optimizer.optimizer.step).parameters


@pytest.mark.parametrize("make", [LQNSSO, lambda params: ProjectiveGD(optim.Adam(params, 0.01), 2, 4)])
def test_a_lazy_layer_joins_once_it_has_a_shape(make):
    model, late = Regression(), nn.LazyLinear(1)
    optimizer = make([*model.parameters(), *late.parameters()])
    optimizer.load_state_dict(optimizer.state_dict())
    run(optimizer, model, 14)
    optimizer.load_state_dict(optimizer.state_dict())
    before = (late(model.inputs) - 1).square().mean().item()
    run(optimizer, lambda: model() + (late(model.inputs) - 1).square().mean(), 40)
    assert (late(model.inputs) - 1).square().mean() < before / 2


def test_lqnsso_takes_a_model_that_gets_its_shapes_in_the_closure():
    model, x = nn.LazyLinear(1), torch.randn(20, 3)
    optimizer = LQNSSO(model.parameters())
    calls = run(optimizer, lambda: (model(x)[:, 0] - x.sum(1)).square().mean())
    assert optimizer.report.loss < 1e-6 and optimizer.report.total_evaluations == calls


def showing_one_group(optimizer):
    groups = optimizer.param_groups
    for group in groups:
        optimizer.param_groups = [group]
        optimizer.step()
    optimizer.param_groups = groups


def showing_one_groups_gradients(optimizer):
    gradients = {param: param.grad for group in optimizer.param_groups for param in group["params"]}
    for group in optimizer.param_groups:
        optimizer.zero_grad()
        for param in group["params"]:
            param.grad = gradients[param]
        optimizer.step()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("step", [showing_one_group, showing_one_groups_gradients])
def test_stepping_one_group_at_a_time_as_deepspeed_does(step):
    def start(wrap):
        model = Regression()
        return model, wrap(optim.AdamW([{"params": model.net[i].parameters()} for i in (0, 2)]))

    def train(model, optimizer, steps):
        for _ in range(steps):
            optimizer.zero_grad()
            model().backward()
            step(optimizer)
        return model().item()

    pair, twin = (start(lambda inner: ProjectiveGD(inner, 3, 6)) for _ in range(2))
    assert (
        train(*pair, 100) < 0.9 * train(*start(lambda inner: inner), 100) and pair[1].report.total_jumps > 8
    )
    for part, source in zip(twin, pair):
        part.load_state_dict(copy.deepcopy(source.state_dict()))
    assert train(*pair, 20) == train(*twin, 20)
