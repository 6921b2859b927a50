"""Parameters as people have them, and the errors for what cannot work."""

import pytest
import torch
from helpers import DESCENT, Quadratic, Regression, closure_of, flat, run
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from torch_sso import LQNSSO

DTYPES = [torch.float64, torch.float32, torch.bfloat16, torch.float16, torch.complex64, torch.complex128]


def distance(params, targets):
    wide = [p.to(torch.complex128 if p.is_complex() else torch.float64) for p in params]
    return sum(
        ((p - t).abs().square() * (1 + torch.arange(p.numel()).view(p.shape) % 4)).sum()
        for p, t in zip(wide, targets)
    )


@given(
    st.lists(
        st.tuples(st.lists(st.integers(0, 4), max_size=3), st.sampled_from(DTYPES)), min_size=1, max_size=4
    ),
    st.sampled_from(["adaptive", "adaptive-metric", "published", "cg", "sso-newton"]),
)
def test_any_shapes_and_dtypes_converge(specs, name):
    torch.manual_seed(0)
    params = [
        torch.randn(shape, dtype=dtype).permute(
            *reversed(range(len(shape))),
        )
        if shape
        else torch.randn((), dtype=dtype)
        for shape, dtype in specs
    ]
    params, targets = [p.requires_grad_() for p in params], [torch.randn_like(p) for p in params]
    layout = [(p.dtype, p.stride(), p.data_ptr()) for p in params]
    run(DESCENT[name](params), lambda: distance(params, targets), 4)
    assert layout == [(p.dtype, p.stride(), p.data_ptr()) for p in params]
    assert distance(params, targets) <= 1e4 * max(torch.finfo(p.dtype).eps for p in params) ** 2 + 1e-20


def test_channels_last_gives_the_same_result():
    results = []
    for memory_format in (torch.contiguous_format, torch.channels_last):
        torch.manual_seed(0)
        model, x = (
            nn.Conv2d(3, 4, 3).double().to(memory_format=memory_format),
            torch.randn(4, 3, 6, 6).double(),
        )
        run(LQNSSO(model.parameters(), max_iter=8), lambda model=model, x=x: (model(x) - 1).square().mean())
        assert model.weight.is_contiguous(memory_format=memory_format)
        results.append(flat(model.parameters()))
    torch.testing.assert_close(*results)


def test_sparse_gradients():
    table, rows = nn.Embedding(10, 3, sparse=True), torch.tensor([1, 4, 4])
    before = table.weight.detach().clone()
    run(LQNSSO(table.parameters()), lambda: (table(rows) - 1).square().sum())
    torch.testing.assert_close(table.weight[rows].detach(), torch.ones(3, 3))
    assert torch.equal(table.weight[5:], before[5:])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_trains_with_float32_history(dtype):
    model = Regression(dtype)
    optimizer, start = LQNSSO(model.parameters()), model().item()
    run(optimizer, model, 4)
    assert model().item() < start / 4
    assert optimizer._driver.rule.space.basis.rows._chunks[0].dtype == torch.float32


def test_float16_parameters_never_overflow():
    x = torch.ones(2, dtype=torch.float16, requires_grad=True)

    def loss_of():
        assert x.isfinite().all()
        return -x.float().sum()

    run(LQNSSO([x]), loss_of, 3)
    assert x.isfinite().all() and x.min() > 1e3


@pytest.mark.parametrize("name", [name for name in DESCENT if "projected" not in name and name != "reduced"])
def test_frozen_unused_and_zero_rate_parameters_hold_still(name):
    free, held, frozen, unused = (torch.randn(3, requires_grad=True) for _ in range(4))
    frozen.requires_grad_(False)
    before = flat([free, held, frozen, unused])
    optimizer = DESCENT[name]([{"params": [frozen, free, unused]}, {"params": [held], "lr": 0}])
    run(optimizer, lambda: (free + held + frozen).square().sum(), 2)
    assert torch.equal(flat([held, frozen, unused]), before[3:]) and not torch.equal(free, before[:3])


def test_a_group_can_be_held_and_released_mid_run():
    model = Regression(torch.float64)
    optimizer = LQNSSO([{"params": layer.parameters()} for layer in model.net[::2]], max_iter=5)
    run(optimizer, model)
    before = flat(model.net[0].parameters())
    for rate in (0.0, 1.0):
        optimizer.param_groups[0]["lr"], loss = rate, model().item()
        run(optimizer, model)
        assert torch.equal(flat(model.net[0].parameters()), before) == (rate == 0) and model().item() < loss


def test_a_groups_rate_scales_its_first_move_but_not_the_answer():
    a, b = (torch.ones(1, dtype=torch.float64, requires_grad=True) for _ in range(2))
    optimizer = LQNSSO([{"params": [a]}, {"params": [b], "lr": 0.1}], max_iter=1)
    run(optimizer, lambda: (a**2 + b**2).sum())
    assert ((1 - b) / (1 - a)).item() == pytest.approx(0.1)
    run(optimizer, lambda: (a**2 + b**2).sum(), 20)
    assert flat([a, b]).abs().max() < 1e-8


def test_schedulers_work_from_a_rate_of_zero():
    problem = Quadratic()
    optimizer, start = LQNSSO([problem.x]), problem.error()
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: step / 3)
    run(optimizer, problem)
    assert problem.error() == start and optimizer.report.reason == "zero_lr"
    for _ in range(3):
        scheduler.step()
        run(optimizer, problem)
    assert problem.error() < 1e-8


def test_add_param_group_freezing_and_a_change_of_dtype_mid_run():
    model = Regression()
    optimizer = LQNSSO(model.net[0].parameters(), max_iter=5)
    run(optimizer, model)
    for change in (
        lambda: optimizer.add_param_group({"params": model.net[2].parameters()}),
        model.double,
        lambda: model.net[0].requires_grad_(False),
    ):
        change()
        before, loss = flat(model.net[2].parameters()), model().item()
        run(optimizer, model)
        assert model().item() < loss and not torch.equal(flat(model.net[2].parameters()), before)


def test_float_losses_and_gradients_written_by_hand():
    x = torch.zeros(3)

    def closure():
        x.grad = 2 * (x - 1)
        return (x - 1).square().sum().item()

    assert LQNSSO([x]).step(closure) == 3.0
    torch.testing.assert_close(x, torch.ones(3))


@pytest.mark.parametrize(
    "argument",
    [
        {"lr": -1},
        {"lr": float("nan")},
        {"max_iter": 0},
        {"max_iter": 1.5},
        {"max_eval": -1},
        {"tolerance_grad": float("nan")},
        {"minibatch": "yes"},
        {"callback": 3},
        {"tolerance_change": "small"},
        {"history_size": 0},
        {"line_search_fn": "wolf"},
        {"variant": "other"},
        {"process_group": "world"},
    ],
    ids=str,
)
def test_bad_arguments_are_named(argument):
    with pytest.raises((ValueError, TypeError), match=next(iter(argument))):
        LQNSSO([torch.zeros(1, requires_grad=True)], **argument)


@pytest.mark.parametrize("option", [{"history_size": 3}, {"weight_decay": -0.1}, {"lr": -1}], ids=str)
def test_bad_group_options_are_named(option):
    optimizer = LQNSSO([torch.zeros(1, requires_grad=True)])
    with pytest.raises(ValueError, match=next(iter(option))):
        optimizer.add_param_group({"params": [torch.zeros(1, requires_grad=True)], **option})
    assert len(optimizer.param_groups) == 1


def backward_then(loss, result):
    loss.backward()
    return result


BAD_CLOSURES = {
    "needs a closure.*max_iter=3": lambda problem: None,
    "without calling": lambda problem: problem(),
    r"backward\(\)": lambda problem: problem,
    "must return the loss": lambda problem: lambda: backward_then(problem(), None),
    "real scalar": lambda problem: lambda: backward_then(problem(), problem.x * 2),
    r"loss \(nan\) is not finite": lambda problem: (
        lambda: backward_then(problem(), torch.tensor(float("nan")))
    ),
    "gradient is not finite": lambda problem: lambda: backward_then((problem.x * 0).sum().sqrt(), 1.0),
}


@pytest.mark.parametrize("message", BAD_CLOSURES)
def test_a_bad_closure_is_explained_and_loses_nothing(message):
    problem, twin = Quadratic(), Quadratic()
    optimizer, other = (LQNSSO([p.x], max_iter=3) for p in (problem, twin))
    run(optimizer, problem)
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        optimizer.step(BAD_CLOSURES[message](problem))
    run(optimizer, problem)
    run(other, twin, 2)
    assert torch.equal(problem.x, twin.x)


def test_several_devices_are_refused_by_name():
    params = [torch.zeros(2, device=device, requires_grad=True) for device in ("cpu", "meta")]
    optimizer = LQNSSO(params)
    with pytest.raises(ValueError, match="several devices .cpu, meta"):
        optimizer.step(closure_of(optimizer, params[0].sum))
