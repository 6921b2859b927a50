"""Autocast, GradScaler, clipping, accumulation and torch.compile."""

import pytest
import torch
from helpers import Regression, flat, run

from torch_sso import LQNSSO, ProjectiveGD

BOTH = {"lqnsso": LQNSSO, "wrapped": lambda params: ProjectiveGD(torch.optim.Adam(params, 0.02), period=3)}
STEPS = {"lqnsso": 3, "wrapped": 60}


@pytest.mark.parametrize("where", ["round the forward pass", "round the step"])
@pytest.mark.parametrize("name", BOTH)
def test_bfloat16_autocast(name, where):
    model = Regression()
    optimizer, start, autocast = BOTH[name](model.parameters()), model().item(), torch.autocast("cpu")
    for _ in range(STEPS[name]):
        if where == "round the step":
            autocast(run)(optimizer, model)
        else:
            run(optimizer, autocast(model))
    assert model().item() < start / 2


def test_reduced_precision_products_reach_the_closure_but_not_the_history():
    weights, ends, seen = torch.logspace(0, 3, 20_000), [], set()
    for level in ("medium", "highest"):
        x = torch.ones(20_000, requires_grad=True)
        torch.set_float32_matmul_precision(level)
        try:
            optimizer = LQNSSO([x], max_iter=90, history_size=64)
            run(
                optimizer,
                lambda x=x: seen.add(torch.get_float32_matmul_precision()) or (weights * x * x).sum(),
            )
            assert level in seen and torch.get_float32_matmul_precision() == level
        finally:
            torch.set_float32_matmul_precision("highest")
        ends.append(x)
    assert torch.equal(*ends)


def test_the_wrapper_gives_the_users_precision_back():
    model = Regression()
    torch.set_float32_matmul_precision("medium")
    try:
        run(ProjectiveGD(torch.optim.SGD(model.parameters(), 0.01), period=3), model, 6)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("kind", [torch.optim.AdamW, torch.optim.SGD])
def test_grad_scaler_with_skipped_steps_matches_a_plain_run(kind, fused):
    model, twin = Regression(), Regression()
    optimizer, other = (
        ProjectiveGD(kind(m.parameters(), 1e-3, fused=fused), period=3) for m in (model, twin)
    )
    scaler = torch.amp.GradScaler("cpu", growth_interval=4)
    for step in range(23):
        optimizer.zero_grad()
        scaler.scale(model() * (float("inf") if step in (0, 7, 8) else 1)).backward()
        scaler.step(optimizer)
        scaler.update()
    run(other, twin, 20)
    assert optimizer.report.total_jumps > 0 and torch.equal(flat(model.parameters()), flat(twin.parameters()))


def test_a_full_batch_lqnsso_under_grad_scaler_names_the_option_in_the_way():
    model, scaler = Regression(), torch.amp.GradScaler("cpu")
    scaler.scale(model()).backward()
    with pytest.raises(TypeError, match="needs a closure.*max_iter=20"):
        scaler.step(LQNSSO(model.parameters(), max_iter=20))


def train(name, backward, steps):
    model = Regression(torch.float64)
    optimizer = BOTH[name](model.parameters())

    def closure():
        optimizer.zero_grad()
        return backward(model)

    for _ in range(steps):
        optimizer.step(closure)
    return model


@pytest.mark.parametrize("name", BOTH)
def test_accumulation_matches_one_large_batch(name):
    def in_parts(model, parts):
        losses = [model(slice(part, None, parts)) / parts for part in range(parts)]
        for loss in losses:
            loss.backward()
        return sum(losses)

    whole, split = (train(name, lambda m, n=n: in_parts(m, n), STEPS[name] // 3) for n in (1, 4))
    torch.testing.assert_close(flat(whole.parameters()), flat(split.parameters()))


@pytest.mark.parametrize("name", BOTH)
def test_clipped_gradients_still_train(name):
    def clipped(model):
        loss = model()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.02)
        return loss

    assert train(name, clipped, STEPS[name])() < Regression()() / 2


@pytest.mark.parametrize("what", ["model", "closure"])
@pytest.mark.parametrize("name", BOTH)
def test_torch_compile(name, what):
    torch.compiler.reset()
    model, twin = Regression(torch.float64), Regression(torch.float64)
    optimizer, forward = BOTH[name](model.parameters()), torch.compile(model) if what == "model" else model

    def closure():
        optimizer.zero_grad()
        loss = forward()
        loss.backward()
        return loss

    closure = torch.compile(closure) if what == "closure" else closure
    for _ in range(STEPS[name] // 3):
        optimizer.step(closure)
    run(BOTH[name](twin.parameters()), twin, STEPS[name] // 3)
    torch.testing.assert_close(flat(model.parameters()), flat(twin.parameters()))
