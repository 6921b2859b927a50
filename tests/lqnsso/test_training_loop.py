"""LQNSSO with no closure, in an ordinary training loop."""

import copy
import io
import math
import pickle

import pytest
import torch
from helpers import closure_of, flat, run
from sklearn.datasets import load_digits
from torch import nn, optim
from torch.optim import lr_scheduler

from torch_sso import LQNSSO, ProjectiveGD
from torch_sso.lqnsso._stochastic import rate

DRAW = torch.Generator().manual_seed(0)
X = torch.randn(6000, 10, generator=DRAW)
Y = torch.multinomial(
    (3 * (X @ torch.randn(10, 12, generator=DRAW)).tanh() @ torch.randn(12, 5, generator=DRAW)).softmax(1),
    1,
    generator=DRAW,
)[:, 0]


def network(width=24):
    torch.manual_seed(1)
    return nn.Sequential(
        nn.Linear(10, width), nn.GELU(), nn.Linear(width, width), nn.GELU(), nn.Linear(width, 5)
    )


def loss_of(model, step=None):
    rows = slice(5000, None) if step is None else slice(step * 32 % 4992, step * 32 % 4992 + 32)
    return nn.functional.cross_entropy(model(X[rows].to(next(model.parameters()).dtype)), Y[rows])


def train(model, optimizer, steps, scheduler=None, first=0, scale=1.0):
    for step in range(first, first + steps):
        optimizer.zero_grad()
        (scale * loss_of(model, step)).backward()
        optimizer.step()
        if scheduler:
            scheduler.step()
    return loss_of(model).item()


def trained(steps=30, scale=1.0, dtype=torch.float32, **options):
    model = network().to(dtype)
    train(model, optimizer := LQNSSO(model.parameters(), **options), steps, scale=scale)
    return model, optimizer


@pytest.fixture(scope="module")
def tuned_adamw():
    losses = []
    for lr in (0.003, 0.01, 0.03):
        optimizer = optim.AdamW((model := network()).parameters(), lr)
        losses.append(train(model, optimizer, 150, lr_scheduler.CosineAnnealingLR(optimizer, 150)))
    return min(losses)


SCHEDULERS = {
    "none": lambda optimizer: None,
    "cosine": lambda optimizer: lr_scheduler.CosineAnnealingLR(optimizer, 150),
    "one cycle": lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 1e-3, total_steps=151),
    "steps": lambda optimizer: lr_scheduler.StepLR(optimizer, 50, 0.3),
    "warm-up from 0": lambda optimizer: lr_scheduler.LambdaLR(optimizer, lambda t: min(t / 10, 1 - t / 150)),
}


@pytest.mark.parametrize("schedule", SCHEDULERS)
def test_it_keeps_up_with_tuned_adamw(schedule, tuned_adamw):
    optimizer = LQNSSO((model := network()).parameters())
    assert (
        train(model, optimizer, 150, SCHEDULERS[schedule](optimizer))
        < (1.25 if schedule == "none" else 1.05) * tuned_adamw
    )


def soap(gradients, size):
    """The directions for one matrix, with whole factors and explicit eigenvectors."""
    identities = [torch.eye(side, dtype=torch.float64) for side in gradients[0].shape]
    factors, (left, right), mean, square = [0 * each for each in identities], identities, 0, 0
    for step, gradient in enumerate(gradients, 1):
        if step in (2, 4, 8, 10, 20, 30):
            new = [
                torch.block_diag(
                    *(torch.linalg.eigh(f[i : i + size, i : i + size])[1] for i in range(0, len(f), size))
                )
                for f in factors
            ]
            square = (new[0].T @ left).square() @ square @ (right.T @ new[1]).square()
            (left, right), square = new, square.clamp_min(1e-8 * square.mean())
        if step <= 20 or not step % 2:
            factors = [f.lerp(g @ g.T, 0.05) for f, g in zip(factors, (gradient, gradient.T))]
        mean = mean + max(0.1, 1 / step) * (gradient - mean)
        square = square + max(0.01, 1 / step) * ((left.T @ gradient @ right).square() - square)
        yield left @ ((left.T @ (0.8 * mean + 0.2 * gradient) @ right) / square.sqrt()) @ right.T


@pytest.mark.parametrize("shape, size", [((6, 6), 6), ((128, 192), 64)])
def test_the_direction_is_soaps(shape, size):
    params = [torch.randn(shape, dtype=torch.float64) for _ in range(2)]
    optimizer, gradients = LQNSSO(params), torch.randn(24, 2, *shape, dtype=torch.float64)
    for pair, expected in zip(gradients, soap(gradients[:, 1], size)):
        before, (params[0].grad, params[1].grad) = params[1].clone(), pair
        optimizer.step()
        move = before - params[1]
        torch.testing.assert_close(move / move.norm(), expected / expected.norm(), atol=1e-7, rtol=1e-4)


@pytest.mark.parametrize(
    "values, size", [([3.0], 3), ([3.0, 0.0, 1e-9], 3), ([1.0, 7.0], 5), ([0.0, 1e-9], 1)], ids=str
)
def test_the_first_move_is_small_beside_the_weights_that_have_a_size(values, size):
    params = [torch.full((8, 8), value) for value in values]
    for param in params:
        param.grad = torch.randn(8, 8)
    LQNSSO(params).step()
    moves = (torch.stack(params) - torch.tensor(values)[:, None, None]).abs()
    torch.testing.assert_close(moves, torch.full_like(moves, size * rate.START), rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    "options",
    [{"lr": 3e-4}, {"scale": 2.0**-30}, {"scale": 2.0**30}, {"scale": -1, "maximize": True}],
    ids=str,
)
def test_the_sizes_of_lr_and_of_the_loss_do_not_matter(options):
    ends = [flat(trained(dtype=torch.float64, **each)[0].parameters()) for each in ({}, options)]
    torch.testing.assert_close(*ends)


def test_groups_keep_their_ratios_and_decays():
    params = [torch.ones(4, 4) for _ in range(4)]
    options = [
        {"lr": 1e-3},
        {"lr": 2.5e-4},
        {"lr": 0.0, "weight_decay": 9.0},
        {"lr": 1e-3, "weight_decay": 0.5},
    ]
    optimizer, gradient = (
        LQNSSO([{"params": [p], **o} for p, o in zip(params, options)]),
        torch.rand(4, 4) + 1,
    )
    for param in params:
        param.grad = gradient
    optimizer.step()
    moves = torch.tensor([1 - param[0, 0].item() for param in params]) / rate.START
    torch.testing.assert_close(moves, torch.tensor([1, 0.25, 0, 1.5]), rtol=1e-3, atol=0)


def test_max_step_caps_every_entrys_move():
    model, optimizer = trained(40, max_step=1e-3)
    before = flat(model.parameters())
    train(model, optimizer, 1)
    assert (
        5e-4 < (flat(model.parameters()) - before).abs().max() <= 1.001e-3 and optimizer.report.rate <= 1e-3
    )


@pytest.mark.parametrize("value", [math.nan, math.inf, 1e30])
@pytest.mark.parametrize("at", [0, 9, 25])
def test_a_bad_gradient_is_skipped_and_counted_and_changes_nothing(value, at):
    model, optimizer = trained(at, weight_decay=0.1)
    train(model, optimizer, 1, scale=value)
    assert (optimizer.report.reason, optimizer.report.skipped) == (
        "non_finite",
        1,
    ) and "skipped" in optimizer.report.advice
    train(model, optimizer, 30 - at, first=at)
    assert torch.equal(flat(model.parameters()), flat(trained(weight_decay=0.1)[0].parameters()))


def through_a_file(model, optimizer):
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    twin = copy.deepcopy(model)
    (other := LQNSSO(twin.parameters())).load_state_dict(
        torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    )
    return twin, other


@pytest.mark.parametrize(
    "copied",
    [through_a_file, lambda *pair: copy.deepcopy(pair), lambda *pair: pickle.loads(pickle.dumps(pair))],
)
@pytest.mark.parametrize("steps", [1, 9, 23])
def test_a_resumed_run_goes_on_bit_for_bit(steps, copied):
    model = network(67)
    train(model, optimizer := LQNSSO(model.parameters(), weight_decay=0.1, betas=(0.8, 0.95)), steps)
    twin, other = copied(model, optimizer)
    for pair in ((model, optimizer), (twin, other)):
        train(*pair, 12, first=steps)
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))
    assert (other.report.rate, other.report.total_iterations) == (optimizer.report.rate, steps + 12)


def test_a_damaged_checkpoint_changes_nothing():
    model, optimizer = trained(5)
    checkpoint = trained(9, minibatch=True)[1].state_dict()
    checkpoint["state"][2]["sso_square"] = torch.zeros(3, 3)
    with pytest.raises(ValueError, match="damaged"):
        optimizer.load_state_dict(checkpoint)
    train(model, optimizer, 25, first=5)
    assert torch.equal(flat(model.parameters()), flat(trained()[0].parameters()))


def test_a_checkpoint_is_under_three_copies():
    params = [torch.randn(512, 1024) for _ in range(2)]
    for param in params:
        param.grad = torch.randn_like(param)
    (optimizer := LQNSSO(params)).step()
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    assert file.tell() < 3 * sum(param.nbytes for param in params)


@pytest.mark.parametrize("shape", [(), (1,), (5000,), (0, 3), (1, 70), (67, 3), (8, 3, 3, 3), (700, 2)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.complex64])
def test_any_shape_and_dtype_descends_and_resumes(shape, dtype):
    x, other = torch.randn(shape, dtype=dtype, requires_grad=True), torch.ones(3, requires_grad=True)
    optimizer, start = LQNSSO([x, other]), x.detach().abs().square().sum() + 3
    for step in range(90):
        optimizer.zero_grad()
        (loss := x.abs().square().sum() + other @ other).backward()
        optimizer.step()
        if step == 11:
            optimizer.load_state_dict(optimizer.state_dict())
    assert loss < 0.05 * start


def test_frozen_tied_sparse_and_unused_parameters():
    table, frozen, unused = (
        nn.Embedding(30, 8, sparse=True),
        nn.Linear(8, 8).requires_grad_(False),
        nn.Linear(8, 8),
    )
    head = nn.Linear(8, 4)
    params = [table.weight, *frozen.parameters(), *unused.parameters(), *head.parameters()]
    with pytest.warns(UserWarning, match="duplicate"):
        optimizer = LQNSSO([*params, head.weight], weight_decay=0.01)
    before = flat([*frozen.parameters(), *unused.parameters()])
    for rows in torch.randint(30, (120, 16)):
        optimizer.zero_grad()
        (loss := nn.functional.cross_entropy(head(frozen(table(rows))), rows % 4)).backward()
        optimizer.step()
    assert loss < 0.05 and torch.equal(flat([*frozen.parameters(), *unused.parameters()]), before)


def test_freezing_and_a_new_dtype_keep_the_state_and_a_new_parameter_starts_afresh():
    model, optimizer = trained()
    model[0].requires_grad_(False)
    train(model.double(), optimizer, 1)
    found = optimizer.report.rate
    assert found > 10 * rate.START
    optimizer.add_param_group({"params": [torch.ones(2, requires_grad=True)]})
    train(model, optimizer, 1)
    assert optimizer.report.rate < rate.START and optimizer.report.total_iterations == 32


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_with_a_scaler_accumulation_and_clipping(dtype, tuned_adamw):
    optimizer = LQNSSO((model := network()).parameters())
    scaler, scheduler = (
        torch.amp.GradScaler("cpu", enabled=dtype == torch.float16),
        SCHEDULERS["cosine"](optimizer),
    )
    for step in range(150):
        optimizer.zero_grad()
        with torch.autocast("cpu", dtype):
            for part in range(2):
                scaler.scale(loss_of(model, 2 * step + part)).backward()
            scaler.unscale_(optimizer)
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            scaler.step(optimizer)
        scaler.update()
        scheduler.step()
    assert loss_of(model) < 1.05 * tuned_adamw


def test_inside_the_wrapper_and_with_a_compiled_model(tuned_adamw):
    model = torch.compile(network(), backend="aot_eager")
    optimizer = ProjectiveGD(LQNSSO(model.parameters(), weight_decay=0.01), period=10)
    assert train(model, optimizer, 150, SCHEDULERS["cosine"](optimizer)) < 1.05 * tuned_adamw
    optimizer.load_state_dict(optimizer.state_dict())
    assert optimizer.report.step == 150 and optimizer.inner.state_dict()["state"][0]["n_iter"] == 150


def test_with_a_weight_decay_a_closure_is_called_once():
    model, seen = network(), []
    optimizer = LQNSSO(model.parameters(), weight_decay=0, callback=seen.append)
    for step in range(30):

        def closure(step=step):
            optimizer.zero_grad()
            (loss := loss_of(model, step)).backward()
            return loss

        assert optimizer.step(closure).item() == seen[-1].loss
    assert optimizer.report.total_evaluations == 30 and torch.equal(
        flat(model.parameters()), flat(trained()[0].parameters())
    )


@pytest.mark.parametrize("option", [{"minibatch": False}, {"max_iter": 5}, {"variant": "published"}], ids=str)
def test_options_of_the_solver_are_named_when_they_stand_in_the_way(option):
    with pytest.raises(TypeError, match=f"needs a closure.*{next(iter(option))}"):
        trained(1, **option)
    with pytest.raises(ValueError, match=f"weight_decay.*{next(iter(option))}"):
        trained(0, weight_decay=0.1, **option)


@pytest.mark.parametrize("option", [{"weight_decay": -1}, {"betas": (0.9, 1.0)}, {"betas": 0.9}], ids=str)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        trained(0, **option)


def test_a_forgotten_backward_is_pointed_out():
    with pytest.warns(UserWarning, match="no gradients"):
        LQNSSO(network().parameters()).step()


def test_dead_units_whose_gradients_nearly_underflow_do_no_harm():
    params = [torch.ones(64, 640) for _ in range(4)]
    optimizer = LQNSSO(params)
    scales = [10 ** (-30 * torch.rand(64, 1)) * (torch.rand(640) < 0.3) for _ in params]
    for _ in range(21):
        for param, scale in zip(params, scales):
            param.grad = scale * torch.randn(64, 1) * torch.randn(640)
        optimizer.step()
    assert (flat(params) - 1).abs().max() < 20 and not optimizer.report.skipped


@pytest.mark.parametrize("with_closure", [False, True])
def test_bounds_hold_and_the_fit_is_the_bounded_one(with_closure):
    x, target = torch.randn(4096, 6) + torch.randn(4096, 1), 2 * torch.rand(6, 4) - 0.5
    weights = [nn.Parameter(torch.full((6, 4), 0.5)) for _ in range(2)]
    run(LQNSSO(weights[:1], bounds=(0, 1)), lambda: (x @ (weights[0] - target)).square().mean(), 5)
    optimizer = LQNSSO(weights[1:], bounds=(0, 1), minibatch=with_closure or None)
    scheduler = lr_scheduler.CosineAnnealingLR(optimizer, 400)
    for rows in x[torch.randint(4096, (400, 128))]:
        closure = closure_of(optimizer, lambda rows=rows: (rows @ (weights[1] - target)).square().mean())
        optimizer.step(closure) if with_closure else (closure(), optimizer.step())
        scheduler.step()
        assert weights[1].min() >= 0 and weights[1].max() <= 1
    torch.testing.assert_close(*weights, atol=0.03, rtol=0)


def test_in_a_game_the_generators_rate_does_not_keep_rising():
    images = torch.tensor(load_digits().data).float() / 16
    generator = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 64), nn.Sigmoid())
    critic = nn.Sequential(nn.Linear(64, 32), nn.LeakyReLU(0.2), nn.Linear(32, 1))
    players, rates = [LQNSSO(each.parameters(), betas=(0.5, 0.99)) for each in (critic, generator)], []
    for real in images[torch.randint(len(images), (700, 32))]:
        for player, sign in zip(players, (1, -1)):
            player.zero_grad()
            scores = torch.cat([-critic(real), sign * critic(generator(torch.randn(32, 8)))])
            nn.functional.softplus(scores).mean().backward()
            player.step()
        rates.append(players[1].report.rate)
    assert max(rates[500:]) < max(rates[:200])


def test_the_rate_stays_below_a_linear_warm_up_however_far_there_is_to_go():
    x = torch.ones(8, 8)
    optimizer = LQNSSO([x])
    for step in range(1, 101):
        x.grad = x - 1e4
        optimizer.step()
        assert optimizer.report.rate <= 3.001 * rate.START * step
    assert optimizer.report.rate > 2 * rate.START * step


def test_a_short_schedule_shortens_the_warm_up():
    def distance(steps):
        x = torch.ones(8, 8)
        scheduler = lr_scheduler.LambdaLR(optimizer := LQNSSO([x]), lambda step: 1 - step / steps)
        for _ in range(60):
            x.grad = x - 1e4
            optimizer.step()
            scheduler.step()
        return x.mean().item() - 1

    assert distance(80) > distance(8000)


def test_after_the_search_a_minimum_far_beyond_the_weights_is_still_reached():
    model, truth = nn.Linear(10, 1), 1e5 * torch.randn(10, 1)
    scheduler = lr_scheduler.CosineAnnealingLR(optimizer := LQNSSO(model.parameters()), 700)
    for x in torch.randn(700, 32, 10):
        optimizer.zero_grad()
        (model(x) - x @ truth).square().mean().backward()
        optimizer.step()
        scheduler.step()
    assert (model.weight.T - truth).norm() < 1e-3 * truth.norm()


def test_a_minimum_that_keeps_retreating_does_not_raise_the_rate_for_ever():
    """As a game's other player does, it renews a slope that is a small part of each gradient."""
    x, rates = torch.ones(200), []
    optimizer, slope = LQNSSO([x]), torch.zeros(200)
    for _ in range(900):
        slope = 0.95 * slope + 0.05 * torch.randn(200)
        x.grad = slope + torch.randn(200)
        optimizer.step()
        rates.append(optimizer.report.rate)
    assert max(rates[300:]) < max(rates[:200])
