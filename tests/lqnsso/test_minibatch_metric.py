import copy
import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import Regression, assert_same_vector, closure_of, flat, partly_bounded, run
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_digits
from torch import nn

from torch_sso import LQNSSO
from torch_sso._vector.flat import FlatView
from torch_sso._vector.ranks import GroupHandle
from torch_sso.lqnsso._coordinates.metric import Metric
from torch_sso.lqnsso._coordinates.noise import Noise


def batch(model, step):
    return lambda: model(slice(step % 8, None, 8))


def fed(noise, gradients):
    """The batches after which it fitted its factors."""
    scratch = torch.empty_like(gradients[0])
    return [
        k for k, gradient in enumerate(gradients, 1) if noise.add(gradient, gradient.norm().item(), scratch)
    ]


def test_the_scales_and_factors_match_the_plain_formulas():
    shapes = [(4, 3), (4,), (1, 5), (2, 2)]
    view = FlatView([torch.zeros(shape, dtype=torch.float64) for shape in shapes], GroupHandle())
    metric = Metric(view, 128)
    noise, gradients = Noise(view, metric), torch.randn(120, 25).double() * torch.arange(25).flip(0)
    gradients[:, -4:] = 0  # the last parameter never has a gradient, and keeps the identity
    assert fed(noise, gradients) == [1, 2, 4, 8, 16, 28, 40, 80, 120]
    squares, products, samples = 0, 0, 0
    for k, gradient in enumerate(5 * F.normalize(gradients), 1):
        squares += (weight := max(0.01, 1 / k)) * (gradient**2 - squares)
        if k <= 8 or k % 4 == 0:
            means = torch.cat([part.mean().expand_as(part) for part in squares.sqrt().split([12, 4, 5, 4])])
            squares += (4 if k > 8 else 1) * weight * ((0.2 * means) ** 2 + 1e-8)
            scaled, samples = gradient / squares.sqrt(), samples + 1
            products += max(0.08, 1 / samples) * (torch.outer(scaled, scaled) - products)

    def factor(mean, other_side):
        values, vectors = torch.linalg.eigh(mean)
        values = values / values.mean()
        values += 1e-3 * values.max() + 0.1 * len(mean) / samples / other_side
        return (vectors * values**-0.2 @ vectors.T).contiguous()

    matrix = products[:12, :12].reshape(4, 3, 4, 3)
    left, right = (torch.einsum(rule, matrix) for rule in ("ikjk->ij", "kikj->ij"))
    parts = torch.kron(factor(left, 3), factor(right, 4)), torch.eye(4), factor(products[16:21, 16:21], 1)
    moves = [noise.scale(move, move) for move in map(metric.move, torch.eye(25).double())]
    torch.testing.assert_close(torch.stack(moves), torch.block_diag(*parts, torch.eye(4)) * squares**-0.25)


def test_a_long_run_samples_and_fits_more_rarely():
    view = FlatView([torch.zeros(3, 2)], GroupHandle())
    noise = Noise(view, Metric(view, 128))
    assert fed(noise, torch.randn(1300, 6))[12:] == [280, *range(320, 961, 80), 1120, 1280]
    assert noise.state()["samples"] == 8 + 312 // 4 + 640 // 8 + 340 // 16


def test_parameters_of_one_shape_are_whitened_as_if_each_were_alone(monkeypatch):
    params, gradients = [torch.zeros(4, 3).double() for _ in range(3)], torch.randn(10, 36).double()
    gradients, moves = gradients * torch.arange(-11, 25).clamp_min(0), []
    for entries in (1000, 1):
        monkeypatch.setattr("torch_sso.lqnsso._coordinates.metric._STACK_ENTRIES", entries)
        metric = Metric(view := FlatView(params, GroupHandle()), 128)
        fed(Noise(view, metric), gradients)
        moves.append((len(metric.factors), metric.move(torch.ones(36).double())))
    assert (moves[0][0], moves[1][0]) == (1, 3)
    torch.testing.assert_close(moves[0][1], moves[1][1])


def test_a_large_matrix_is_multiplied_in_place_as_by_its_whole_factors():
    metric = Metric(FlatView([torch.zeros(128, 640).double()], GroupHandle()), 64)
    metric.replace([[torch.randn_like(factor) for factor in metric.factors[0]]])
    left, right = (torch.block_diag(*factor[0]) for factor in metric.factors[0])
    x = torch.randn(128, 640).double()
    torch.testing.assert_close(metric.move(x.flatten().clone()), (left @ x @ right.T).flatten())


@pytest.mark.parametrize("history, steps", [(8, 70), (100, 130)])
def test_each_direction_is_the_models_answer_to_the_mean_gradients(history, steps):
    model = nn.Sequential(nn.Linear(20, 30), nn.Tanh(), nn.Linear(30, 5)).double()
    optimizer = LQNSSO(model.parameters(), minibatch=True, metric=True, history_size=history)
    fast, slow, corrected, waiting, counts = 0, 0, 0, 0, set()
    for k in range(1, steps):
        x, start, seen = torch.randn(64, 20).double(), flat(model.parameters()), []

        def plain(x=x, k=k):  # now and then a batch is against the others
            return F.cross_entropy(model(x), x[:, :5].argmax(1)) * (1 if k % 5 else -0.5)

        def loss(k=k, seen=seen):
            if optimizer.state[model[0].weight].get("n_iter", 0) == k and not seen:  # the first trial
                space = optimizer._descent.rule.space
                basis = torch.from_numpy(space.basis.factor) @ torch.stack(space.basis.state()["rows"])
                seen += [basis.T @ torch.from_numpy(space.model.matrix()) @ basis, flat(model.parameters())]
                seen.append(optimizer._descent.rule.longest_move or math.inf)
            return plain()

        gradient = flat(torch.autograd.grad(plain(), list(model.parameters())))
        calls, rule = run(optimizer, loss), optimizer._descent.rule
        tamed = gradient * rule.minibatch.in_steps
        fast, slow = fast + max(0.15, 1 / k) * (tamed - fast), 0.99 * slow + 0.01 * tamed * (k > 50)
        waiting += 1
        if not seen:
            assert (calls, optimizer.report.reason, optimizer.report.converged) == (1, "gathering", False)
            assert k > 5 and torch.equal(flat(model.parameters()), start)
            continue
        inverse, trial, longest = seen
        mean, gradient = map(rule.coordinates.as_row, (fast + 2.5 * slow, gradient))
        square, own = mean @ inverse @ mean, gradient @ inverse @ gradient
        lack = max(0.3 * (square * min(square, own)) ** 0.5 - mean @ inverse @ gradient, 0)
        corrected += lack > 0
        share = 0.15 * (1 + 2 / (1 + k / 50)) / (1 + 0.4 * (1 - 0.99 ** max(k - 50, 0)))
        move, length = rule.coordinates.as_move(-inverse @ (mean + lack / own * gradient), 0)
        growth = max(start.norm() / 2 / rule.momentum.first_norm, 1)
        limit = min(0.04 * waiting * start.norm() * growth, 10 * longest)
        assert_same_vector(
            trial - start, min(waiting * share * rule.momentum.boost.factor, limit / length) * move
        )
        counts.add(waiting)
        waiting = 0
    assert corrected and {1} < counts <= {1, 2, 3, 4}


def test_a_low_rate_still_moves_at_every_fourth_batch():
    model = Regression(width=30)
    optimizer, moves = LQNSSO(model.parameters(), 0.01, minibatch=True), ""
    for step in range(90):
        run(optimizer, batch(model, step))
        moves += str(optimizer.report.iterations)
    assert moves.startswith("11111") and "01" in moves and "0000" not in moves


def test_no_batch_is_gathered_while_a_bound_holds_an_entry():
    model = Regression()
    optimizer = partly_bounded(model.parameters(), minibatch=True)
    for step in range(80):
        model.net[2].weight.data[0, 0] = -0.2
        run(optimizer, lambda step=step: batch(model, step)() + 10 * model.net[2].weight[0, 0])
        assert optimizer.report.iterations == 1
    assert model.net[2].weight[0, 0].item() == pytest.approx(-0.2)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from([1e-20, 1.0, 1e20]), st.sampled_from([0.1, 1.0, 30.0]))
def test_no_step_raises_its_batchs_loss_and_the_model_only_shortens(seed, size, lr):
    model = Regression(seed=seed)
    optimizer = LQNSSO(model.parameters(), lr, minibatch=True, history_size=20)
    for step in range(70):
        before = optimizer.step(closure_of(optimizer, lambda step=step: size * batch(model, step)()))
        assert size * batch(model, step)() <= before * (1 + 1e-6)
        hessian = optimizer._descent.rule.space.model
        values = np.linalg.eigvalsh(hessian.matrix() / hessian.unexplored_scale)
        if optimizer.report.iterations and not optimizer._descent.rule.momentum.is_complete:
            assert values.min() > 0 and values.max() < 1 + 1e-9


def test_it_ends_lower_than_without_the_metric():
    x, y = (torch.tensor(array) for array in load_digits(return_X_y=True))

    def last_losses(metric):
        model, calls = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10)), 0
        optimizer = LQNSSO(model.parameters(), minibatch=True, metric=metric)
        while calls < 400:
            rows = torch.randint(len(x), (64,))
            calls += run(optimizer, lambda rows=rows: F.cross_entropy(model(x[rows].float() / 16), y[rows]))
            if calls > 340:
                yield F.cross_entropy(model(x.float() / 16), y).item()

    # A single loss on minibatches is luck, so this goes by the ends of two runs each.
    default, plain = (np.median([*last_losses(metric), *last_losses(metric)]) for metric in (None, False))
    assert default < plain / 3


def test_full_batch_steps_after_minibatches_start_afresh():
    model = Regression(torch.float64)
    optimizer = LQNSSO(model.parameters(), minibatch=True, history_size=20)
    for step in range(15):
        run(optimizer, batch(model, step))
    twin = copy.deepcopy(model)
    optimizer.param_groups[0]["minibatch"] = False
    run(optimizer, model, 2)
    run(LQNSSO(twin.parameters(), history_size=20), twin, 2)
    torch.testing.assert_close(flat(model.parameters()), flat(twin.parameters()))


def test_empty_and_wild_batches_and_masked_entries_do_no_harm():
    model = Regression(width=30)
    weight = model.net[0].weight
    weight.register_hook(lambda gradient: gradient.tril())
    optimizer, still = LQNSSO(model.parameters(), minibatch=True), weight.detach().triu(1)
    for step in range(150):
        size = {0: 0.0, 30: 0.0, 40: 1e6}.get(step, 1.0)
        run(optimizer, lambda step=step, size=size: size * batch(model, step)())
    assert model() < 0.02 and torch.equal(weight.triu(1), still) and math.isfinite(optimizer.report.loss)
