"""What the inner optimizer promises holds when it is wrapped."""

from functools import partial
from pathlib import Path

import geoopt
import pytest
import timm.optim
import torch
from helpers import Regression, flat, run
from opacus import GradSampleModule
from opacus.optimizers import DPOptimizer, DPPerLayerOptimizer
from pytorch_optimizer import SAM
from torch import nn, optim

from torch_sso import Projective, ProjectiveGD
from torch_sso.constrained import Ball, ProjectedGradient

pytestmark = pytest.mark.filterwarnings("ignore:Full backward hook")


def private(optimizer):
    return DPOptimizer(optimizer, noise_multiplier=0.5, max_grad_norm=1.0, expected_batch_size=32)


def per_layer(optimizer):
    return DPPerLayerOptimizer(
        optimizer, noise_multiplier=0.5, max_grad_norm=[1.0, 1.0], expected_batch_size=32
    )


def wrap(optimizer, **options):
    return ProjectiveGD(optimizer, 3, 5, **options)


ORDERS = {
    "outside": lambda sgd: wrap(private(sgd)),
    "inside": lambda sgd: private(wrap(sgd)),
    "outside, per layer": lambda sgd: wrap(per_layer(sgd)),
}


def train_privately(build, outlier, loop="plain"):
    """One record is so far off that its gradient is always clipped, so its size must leave no trace."""
    torch.manual_seed(0)
    x = torch.randn(32, 6, dtype=torch.float64)
    y, model = x[:, :3].clone(), GradSampleModule(nn.Linear(6, 3).double())
    y[0], optimizer = outlier, build(optim.SGD(model.parameters(), 0.02))

    def backward(rows=slice(None)):
        optimizer.zero_grad()
        (loss := (model(x[rows]) - y[rows]).abs().mul(y[rows].abs().amax(1, keepdim=True)).mean()).backward()
        return loss

    for _ in range(60):
        if loop == "closure":
            optimizer.step(backward)
            continue
        if loop == "in halves":
            optimizer.signal_skip_step(True)
            backward(slice(16))
            optimizer.step()
        backward(slice(16 * (loop == "in halves"), None))
        optimizer.step()
    return flat(model.parameters()), optimizer


@pytest.mark.parametrize("loop", ["plain", "closure", "in halves"])
@pytest.mark.parametrize("order", ORDERS)
def test_nothing_unclipped_reaches_the_weights_or_the_checkpoint(order, loop):
    (ours, optimizer), (theirs, other) = (train_privately(ORDERS[order], size, loop) for size in (1e3, 1e6))
    wrapper, twin = (each.original_optimizer if order == "inside" else each for each in (optimizer, other))
    assert wrapper.report.total_jumps and wrapper.report.step == 60
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(wrapper.state_dict()["state"], twin.state_dict()["state"])


def test_both_orders_take_one_path_and_draw_the_same_noise():
    torch.testing.assert_close(*(train_privately(ORDERS[order], 1e3)[0] for order in ("outside", "inside")))


def test_the_published_variant_steps_aside_because_the_loss_is_not_private():
    with pytest.warns(UserWarning, match="differential privacy"):
        end, _ = train_privately(lambda sgd: ProjectiveGD(private(sgd), variant="published"), 1e3, "closure")
    assert torch.equal(end, train_privately(private, 1e3, "closure")[0])


def test_a_subclass_that_clips_in_its_own_step_hides_the_gradients_size():
    class Clipping(optim.SGD):
        def step(self):
            for param in self.param_groups[0]["params"]:
                param.grad.sign_()
            super().step()

    def end(scale):
        model = Regression(torch.float64)
        optimizer = wrap(Clipping(model.parameters(), 1e-3))
        for step in range(40):
            optimizer.zero_grad()
            (model() * scale ** (step % 3)).backward()
            optimizer.step()
        assert optimizer.report.total_jumps
        return flat(model.parameters())

    assert torch.equal(end(1), end(100))


@torch.no_grad()
def private_step(optimizer, closure=None):
    """DP-SGD as a user would write it. `.grad` keeps the raw gradient."""
    if closure:
        torch.enable_grad()(closure)()
    for param in optimizer.param_groups[0]["params"]:
        records = param.records
        clipped = records / records.flatten(1).norm(dim=1).clamp_min(1).view(-1, 1, 1)
        param.mul_(1 - 0.02 * 0.1).sub_((clipped.sum(0) + torch.randn_like(param)) / len(records), alpha=0.02)


def patched(params):
    optimizer = optim.SGD(params, 0.02, weight_decay=0.1)
    optimizer.step = partial(private_step, optimizer)
    return optimizer


class NoiseAfterwards(optim.Optimizer):
    """The optimizer inside it gets clipped gradients with no noise."""

    def __init__(self, params):
        self.optimizer = optim.SGD(params, 0.02)
        super().__init__(params, {"lr": 0.02})

    def step(self, closure=None):
        before = [param.detach().clone() for param in self.param_groups[0]["params"]]
        self.optimizer.step(closure)
        for param, value in zip(self.param_groups[0]["params"], before):
            param.data.copy_(value)
        private_step(self)


OWN = {
    "a new class": lambda params: type("Own", (optim.Optimizer,), {"step": private_step})(
        params, {"lr": 0.02}
    ),
    "a subclass": lambda params: type("Own", (optim.SGD,), {"step": private_step})(
        params, 0.02, weight_decay=0.1
    ),
    "a patched step": patched,
    "a layer": NoiseAfterwards,
}


@pytest.mark.parametrize("with_closure", [False, True])
@pytest.mark.parametrize("kind", OWN)
def test_round_an_unknown_optimizer_only_its_moves_count(kind, with_closure):
    def train(outlier):
        torch.manual_seed(0)
        x, weights = torch.randn(32, 6).double(), torch.zeros(6, 3, dtype=torch.float64, requires_grad=True)
        y, optimizer = x[:, :3].clone(), wrap(OWN[kind]([weights]))
        y[0] = 20 * torch.ones(3)

        def backward():
            weights.records = x[:, :, None] * (x @ weights.detach() - y)[:, None]
            weights.grad = outlier * weights.records.mean(0) if outlier else None

        for _ in range(63):
            optimizer.step(backward) if with_closure else (backward(), optimizer.step())
        assert optimizer.report.total_jumps
        return (
            weights,
            optimizer.state_dict()["state"],
            optimizer.state_dict()["param_groups"][0]["torch_sso_wrapper"]["body"],
        )

    (*first, header), *others = (train(outlier) for outlier in (1, 1e6, 0)[: 2 if kind == "a layer" else 3])
    for *other, its_header in others:
        torch.testing.assert_close(first, other, rtol=0, atol=0)
        assert header == its_header


def test_gradients_that_were_read_are_dropped_once_the_step_is_patched():
    x = torch.ones(4, requires_grad=True)
    run(optimizer := wrap(optim.SGD([x], 0.01)), lambda: x @ x, 22)
    optimizer.inner.step = lambda closure: closure()
    run(optimizer, lambda: x @ x)
    saved = optimizer.state_dict()["state"][0]
    assert not any(saved[f"projective_{name}"].any() for name in ("gradient_sum", "last_gradient"))


@pytest.mark.parametrize("kind", [optim.AdamW, timm.optim.AdamWLegacy])
def test_rows_that_never_occur_decay_as_they_do_alone(kind):
    def train(wrap):
        torch.manual_seed(0)
        table, head = nn.Embedding(40, 8), nn.Linear(8, 4)
        optimizer = wrap(kind([table.weight, *head.parameters()], 5e-3, weight_decay=0.1))
        for rows in torch.randint(20, (200, 6)):
            run(optimizer, lambda rows=rows: nn.functional.cross_entropy(head(table(rows)), rows % 4))
        return table.weight[20:], optimizer

    (rows, optimizer), (alone, _) = (
        train(lambda inner: ProjectiveGD(inner, period=10)),
        train(lambda inner: inner),
    )
    assert optimizer.report.total_jumps and torch.equal(rows, alone)


@pytest.mark.parametrize("kind", [geoopt.optim.RiemannianAdam, geoopt.optim.RiemannianSGD])
def test_a_manifold_is_left_to_the_inner_optimizer_and_the_rest_is_not(kind):
    def train(wrap):
        torch.manual_seed(0)
        frame = geoopt.ManifoldParameter(geoopt.Stiefel().random(8, 3))
        free = nn.Parameter(torch.ones(4))
        optimizer = wrap(kind([frame, free], lr=0.01))
        run(
            optimizer, lambda: free @ free - (torch.randn(9, 8) * torch.arange(8) @ frame).square().mean(), 60
        )
        return frame, free

    with pytest.warns(UserWarning, match="manifold") as caught:
        frame, free = train(wrap)
    alone = train(lambda inner: inner)
    assert torch.equal(frame, alone[0]) and free.norm() < alone[1].norm() and len(caught) == 1


def test_a_manifold_holds_with_the_wrapper_inside_another_layer():
    point = geoopt.ManifoldParameter(geoopt.Sphere().random(6))
    optimizer = SAM([point], Projective, lr=0.01, inner=geoopt.optim.RiemannianAdam, period=4)
    with pytest.warns(UserWarning, match="manifold"):
        for _ in range(40):
            for half in (optimizer.first_step, optimizer.second_step):
                point.sum().backward()
                half(zero_grad=True)
    assert point.norm().item() == pytest.approx(1)


def test_sams_two_halves_are_one_step_in_either_order(monkeypatch):
    monkeypatch.setattr("torch_sso.projective_gd._source._COASTING", 0)  # smooth moves can pass for that
    ends = []
    for is_outside in (True, False):
        model = Regression(torch.float64)
        if is_outside:
            optimizer = wrapper = wrap(SAM(model.parameters(), optim.Adam, lr=1e-3))
        else:
            optimizer = SAM(model.parameters(), Projective, lr=1e-3, inner="Adam", subspace_dim=3, period=5)
            wrapper = optimizer.base_optimizer
        for _ in range(50):
            for half in (optimizer.first_step, optimizer.second_step):
                model().backward()
                half(zero_grad=True)
        assert wrapper.report.step == 50 and wrapper.report.total_jumps > 3
        ends.append(flat(model.parameters()))
    start = flat(Regression(torch.float64).parameters())
    assert (ends[0] - ends[1]).norm() < 0.1 * (
        ends[0] - start
    ).norm()  # outside, moves stand in for gradients


@pytest.mark.parametrize("held_from", [40, 43])
def test_entries_that_the_inner_optimizer_stops_moving_stay_still(held_from):
    x = torch.ones(6, 6, requires_grad=True)
    optimizer, mask = wrap(optim.SGD([x], 3e-3)), torch.rand(6, 6) < 0.5
    run(optimizer, lambda: (x + torch.randn(6, 6)).square().sum(), held_from)
    run(optimizer, lambda: (x + torch.randn(6, 6))[mask].square().sum(), -held_from % 5)
    before, jumps = x.detach().clone(), optimizer.report.total_jumps
    run(optimizer, lambda: (x + torch.randn(6, 6))[mask].square().sum(), 30)
    assert torch.equal(x != before, mask) and optimizer.report.total_jumps > jumps


def test_a_constraint_holds_after_every_step():
    x = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    optimizer = wrap(ProjectedGradient([x], Ball(1.0), lr=0.002, max_iter=1))
    for _ in range(100):
        run(optimizer, lambda: (x - torch.arange(4)).square().sum())
        assert x.norm() <= 1 + 1e-12
    assert optimizer.report.total_jumps and x.norm() > 0.999


def test_a_history_that_read_raw_gradients_is_dropped_round_a_private_optimizer():
    stored = torch.load(Path(__file__).parents[1] / "data" / "checkpoints-v2.pt")["wrapped-sgd"]
    optimizer = wrap(private(optim.SGD(Regression(torch.float64).parameters())))
    with pytest.warns(UserWarning, match="before they were clipped"):
        optimizer.load_state_dict(stored["optimizer"])
    assert optimizer.param_groups[0]["lr"] == 0.02 and not optimizer._run.histories.all
