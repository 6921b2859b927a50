import copy
import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import Regression, assert_same_vector, closure_of, flat, partly_bounded, run
from hypothesis import given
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


def test_the_factors_match_the_plain_formulas():
    shapes = [(4, 3), (4,), (1, 5), (2, 2)]
    view = FlatView([torch.zeros(shape, dtype=torch.float64) for shape in shapes], GroupHandle())
    metric = Metric(view, 128)
    noise, gradients = Noise(metric), torch.randn(60, 25, dtype=torch.float64) * torch.arange(25).flip(0)
    gradients[:, -4:] = 0  # the last parameter never has a gradient, and keeps the identity
    gradients = F.normalize(gradients)
    changed = [count for count, gradient in enumerate(gradients, 1) if noise.add(gradient)]
    assert changed == [1, 2, 4, 7, 10, 20, 30, 40, 50, 60]
    weights = torch.tensor([0.02 * 0.98 ** (59 - max(i, 49)) for i in range(60)], dtype=torch.float64)
    products = gradients.T * weights @ gradients

    def factor(mean, power, samples, diagonal=False):
        values, vectors = torch.linalg.eigh(mean.diag().diag() if diagonal else mean)
        values = values / values.mean()
        values += 1e-3 * values.max() + 0.1 * (1 if diagonal else len(mean)) / samples
        return vectors * values**power @ vectors.T

    def scale(mean):
        return (mean.diag().mean() * 25 + 1e-6) ** -0.25

    matrix, bias, row = products[:12, :12], products[12:16, 12:16], products[16:21, 16:21]
    left, right = (torch.einsum(rule, matrix.view(4, 3, 4, 3)) for rule in ("ikjk->ij", "kikj->ij"))
    expected = torch.block_diag(
        scale(matrix)
        * torch.kron(factor(left, -0.2, 180).contiguous(), factor(right, -0.2, 240).contiguous()),
        scale(bias) * factor(bias, -0.25, 60, diagonal=True),
        scale(row) * factor(row, -0.25, 60),
        torch.eye(4),
    )
    torch.testing.assert_close(torch.stack([metric.move(unit) for unit in torch.eye(25).double()]), expected)


def test_parameters_of_one_shape_are_whitened_as_if_each_were_alone(monkeypatch):
    params, gradients = [torch.zeros(4, 3).double() for _ in range(3)], torch.randn(10, 36).double()
    gradients, moves = F.normalize(gradients * torch.arange(-11, 25).clamp_min(0)), []
    for entries in (1000, 1):
        monkeypatch.setattr("torch_sso.lqnsso._coordinates.metric._STACK_ENTRIES", entries)
        noise = Noise(metric := Metric(FlatView(params, GroupHandle()), 128))
        list(map(noise.add, gradients))
        moves.append((len(metric.factors), metric.move(torch.ones(36).double())))
    assert (moves[0][0], moves[1][0]) == (1, 3)
    torch.testing.assert_close(moves[0][1], moves[1][1])


def test_the_blocks_of_one_side_share_their_damping():
    view = FlatView([torch.zeros(2, 3).double() for _ in range(2)], GroupHandle())
    noise = Noise(metric := Metric(view, 128))
    metric.reset(1)
    noise._means = [[torch.zeros_like(factor) for factor in pair] for pair in metric.factors]
    noise.add(gradient := F.normalize(torch.rand(12).double(), dim=0))
    values = gradient.view(2, 2, 3).square().sum(1)
    values /= values.mean(1, keepdim=True)
    expected = (values + 1e-3 * values.amax(1, keepdim=True) + 0.1 / 2) ** -0.2
    torch.testing.assert_close(metric.factors[0][1][..., 0, 0], expected)


@pytest.mark.parametrize("history, steps", [(8, 40), (100, 40), (400, 130)])
def test_each_direction_is_the_models_answer_to_the_mean_gradients(history, steps):
    model = Regression(torch.float64, width=30)
    optimizer = LQNSSO(model.parameters(), minibatch=True, metric=True, history_size=history)
    fast, slow, typical, corrected, waiting, counts = 0, 0, 0, 0, 0, set()
    for step in range(steps):
        start = flat(model.parameters())
        gradient = flat(torch.autograd.grad(batch(model, step)(), list(model.parameters())))
        seen = []

        def loss(step=step, seen=seen):
            if optimizer.state[model.net[0].weight].get("n_iter", 0) > step and not seen:  # the first trial
                rule = optimizer._descent.rule
                basis = torch.from_numpy(rule.space.basis.factor) @ torch.stack(
                    rule.space.basis.state()["rows"]
                )
                seen += [
                    basis.T @ torch.from_numpy(rule.space.model.matrix()) @ basis,
                    flat(model.parameters()),
                ]
            return batch(model, step)()

        calls, metric, k = run(optimizer, loss), optimizer._descent.rule.coordinates.metric, step + 1
        length = gradient.norm()
        typical = typical or length
        counted = min(length, 4 * typical)
        typical = (0.95 * typical**2 + 0.05 * counted**2) ** 0.5
        gradient = metric.gradient(gradient)
        tamed = gradient * counted / length
        fast = tamed if step < 2 else fast + max(0.1, 1 / k) * (tamed - fast)
        slow = 0.99 * slow + 0.01 * tamed * (k > 50)
        share = 0.15 * (1 + 2 / (1 + k / 50)) / (1 + 0.4 * (1 - 0.99 ** max(k - 50, 0)))
        waiting += 1
        if k > 50 and (waiting + 1) * share <= 0.8:
            assert (calls, optimizer.report.reason, optimizer.report.converged) == (1, "gathering", False)
            assert torch.equal(flat(model.parameters()), start)
            continue
        (inverse, trial), mean = seen, fast + slow
        square, own = mean @ inverse @ mean, gradient @ inverse @ gradient
        lack = max(0.3 * (square * min(square, own)) ** 0.5 - mean @ inverse @ gradient, 0)
        corrected += lack > 0
        direction = -metric.move(inverse @ (mean + lack / own * gradient))
        assert_same_vector(trial - start, waiting * share * direction)
        counts.add(waiting)
        waiting = 0
    assert 0 < corrected < 0.75 * steps and counts == ({1, 2, 3, 4} if steps > 50 else {1})


def test_a_low_rate_still_moves_at_every_eighth_batch():
    model = Regression(width=30)
    optimizer = LQNSSO(model.parameters(), 0.01, minibatch=True)
    moved = []
    for step in range(90):
        run(optimizer, batch(model, step))
        moved += [step + 1] * optimizer.report.iterations
    assert moved == [*range(1, 51), *range(58, 91, 8)]


def test_a_compression_keeps_both_means():
    model = Regression(torch.float64, width=30)
    optimizer = LQNSSO(model.parameters(), minibatch=True, history_size=20)
    for step in range(70):
        run(optimizer, batch(model, step))
    rule = optimizer._descent.rule

    def means():
        return [rule.space.basis.combine(rule.space.padded(mean)).clone() for mean in rule.space.means]

    before = means()
    rule.space.compress()
    assert len(rule.space.basis) == 10 and len(before) == 2
    for new, old in zip(means(), before):
        assert_same_vector(new, old)


def test_no_batch_is_gathered_while_a_bound_holds_an_entry():
    model = Regression()
    optimizer = partly_bounded(model.parameters(), minibatch=True)
    for step in range(80):
        run(optimizer, lambda step=step: batch(model, step)() + 10 * model.net[2].weight[0, 0])
        assert optimizer.report.iterations == 1
    assert model.net[2].weight[0, 0].item() == pytest.approx(-0.2)


@given(st.integers(0, 10**6), st.sampled_from([1e-20, 1.0, 1e20]), st.sampled_from([0.1, 1.0, 30.0]))
def test_no_step_raises_its_batchs_loss_and_the_model_only_shortens(seed, size, lr):
    model = Regression(seed=seed)
    optimizer = LQNSSO(model.parameters(), lr, minibatch=True, history_size=20)
    for step in range(70):
        before = optimizer.step(closure_of(optimizer, lambda step=step: size * batch(model, step)()))
        assert size * batch(model, step)() <= before * (1 + 1e-6)
        hessian = optimizer._descent.rule.space.model
        values = np.linalg.eigvalsh(hessian.matrix() / hessian.unexplored_scale)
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
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))


def test_empty_and_wild_batches_and_masked_entries_do_no_harm():
    model = Regression(width=30)
    weight = model.net[0].weight
    weight.register_hook(lambda gradient: gradient.tril())
    optimizer, still = LQNSSO(model.parameters(), minibatch=True), weight.detach().triu(1)
    for step in range(150):
        size = {0: 0.0, 30: 0.0, 40: 1e6}.get(step, 1.0)
        run(optimizer, lambda step=step, size=size: size * batch(model, step)())
    assert model() < 0.02 and torch.equal(weight.triu(1), still) and math.isfinite(optimizer.report.loss)
