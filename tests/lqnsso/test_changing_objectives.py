import statistics

import pytest
import torch
import torch.nn.functional as F
from helpers import Regression, flat, run
from sklearn.datasets import load_digits
from torch import nn

from torch_sso import LQNSSO


def iterations(optimizer, losses):
    return [run(optimizer, loss_of) and optimizer.report.iterations for loss_of in losses]


def digit_batches(model, size, count):
    x, y = (torch.tensor(array) for array in load_digits(return_X_y=True))
    for rows in torch.randint(len(x), (count, size)):
        yield lambda rows=rows: F.cross_entropy(model(x[rows].float() / 16), y[rows])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("steps", [4, 30])
@pytest.mark.parametrize("first, last", [(0, -3), (-4, 0)])
def test_a_regularisation_path_is_followed_to_its_end(first, last, steps):
    x = torch.randn(100, 15, dtype=torch.float64)
    y, w = x.sum(1) + torch.randn(100), torch.zeros(15, dtype=torch.float64, requires_grad=True)
    weights = torch.logspace(first, last, steps).tolist()
    iterations(LQNSSO([w]), (lambda c=c: (x @ w - y).square().mean() + c * w @ w for c in weights))
    torch.testing.assert_close(
        w.detach(), torch.linalg.solve(x.T @ x / 100 + weights[-1] * torch.eye(15), x.T @ y / 100)
    )


@pytest.mark.filterwarnings("error")
def test_an_augmented_lagrangian_meets_its_constraint():
    x, target = torch.zeros(6, dtype=torch.float64, requires_grad=True), torch.arange(6.0).double()
    optimizer, multiplier = LQNSSO([x]), 0.0
    for penalty in (0.01, *[1.0] * 12):
        run(
            optimizer,
            lambda m=multiplier, p=penalty: (x - target).square().sum() + m * x.sum() + p * x.sum() ** 2,
        )
        multiplier += 2 * penalty * x.sum().item()
    torch.testing.assert_close(x.detach(), target - 2.5)


@pytest.mark.filterwarnings("error")
def test_fresh_points_are_iterated_on_while_the_gain_carries_over():
    model = nn.Sequential(
        nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1)
    ).double()
    samples = 2 * torch.rand(5, 300, 1, dtype=torch.float64) - 1
    losses = [lambda x=x: F.mse_loss(model(x), (6 * x).sin()) for x in samples]
    assert iterations(LQNSSO(model.parameters()), losses[:4]) == [20] * 4 and losses[4]() < 1e-4


@pytest.mark.parametrize("size", [16, 256])
@pytest.mark.parametrize("hidden", [False, True])
def test_minibatches_are_recognised_soon_with_one_warning(hidden, size):
    """Whether one gain holds is a matter of chance, so this takes the median of several runs."""
    waits = []
    for _ in range(5):
        model = classifier() if hidden else nn.Linear(64, 10)
        with pytest.warns(UserWarning, match="minibatch=True") as caught:
            counts = iterations(LQNSSO(model.parameters()), digit_batches(model, size, 60))
        assert len(caught) == 1 and counts[0] > 1 and max(counts[-5:]) == 1
        waits.append(sum(count > 1 for count in counts))
    assert statistics.median(waits) <= (2 if (hidden, size) == (True, 16) else 12)


@pytest.mark.filterwarnings("ignore:.*for minibatches")
@pytest.mark.parametrize("seed", range(3))
def test_every_step_that_overfitted_a_large_batch_is_taken_back(seed):
    """The first gains hold, so several steps may learn their batches by heart before the credit is spent."""
    torch.manual_seed(seed)
    x, model = torch.randn(12, 2000, 64), classifier()
    y = (4 * x[..., :10] + torch.randn(12, 2000, 10)).argmax(-1)
    *losses, held_out = [lambda x=x, y=y: F.cross_entropy(model(x.cumsum(1) / 4), y) for x, y in zip(x, y)]
    optimizer, seen = LQNSSO(model.parameters()), [held_out().item()]
    while iterations(optimizer, [losses.pop(0)]) != [0]:
        seen.append(held_out().item())
    assert held_out() <= seen[0] < max(seen) / 1.5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
def test_a_pinn_whose_first_gain_holds_only_in_part_keeps_the_solver(seed):
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(2, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1))

    def helmholtz(points):
        u = model(points)[:, 0] * (1 - points**2).prod(1)
        (slopes,) = torch.autograd.grad(u.sum(), points, create_graph=True)
        bends = (torch.autograd.grad(slopes[:, k].sum(), points, create_graph=True)[0][:, k] for k in (0, 1))
        solution = (torch.pi * points * torch.tensor([1, 2])).sin().prod(1)
        return (sum(bends) + u - (1 - 5 * torch.pi**2) * solution).square().mean()

    samples = [(2 * torch.rand(128, 2) - 1).requires_grad_() for _ in range(7)]
    losses = [lambda points=points: helmholtz(points) for points in samples]
    first = losses[-1]()
    assert iterations(LQNSSO(model.parameters()), losses[:-1]) == [20] * 6 and losses[-1]() < first / 100


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("minibatch, expected", [(True, [1, 1, 1, 1]), (False, [20, 20, 20, 20])])
def test_minibatch_says_it_outright(minibatch, expected):
    model = Regression()
    losses = [lambda rows=rows: model(rows) for rows in (slice(16), slice(16, 32), slice(16), slice(16))]
    assert iterations(LQNSSO(model.parameters(), minibatch=minibatch), losses) == expected


def with_loss(value, loss_of):
    """Shifted, so that it starts at `value`."""
    offset = value - loss_of().detach()
    return lambda: loss_of() + offset


@pytest.mark.filterwarnings("ignore:.*for minibatches")
def test_batches_whose_losses_happen_to_be_equal_are_still_batches():
    model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    optimizer = LQNSSO(model.parameters(), variant="published", history_size=3)
    iterations(optimizer, digit_batches(model, 16, 10))
    ties = (with_loss(optimizer.report.loss, batch) for batch in digit_batches(model, 16, 8))
    assert max(iterations(optimizer, ties)) == 1 and optimizer.report.objective_changed
    (fixed,) = digit_batches(model, 500, 1)
    assert iterations(optimizer, [fixed] * 2)[1] == 20 and not optimizer.report.objective_changed


@pytest.mark.filterwarnings("ignore:.*for minibatches")
def test_batches_that_are_fitted_exactly_do_not_end_a_minibatch_loop():
    model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    optimizer = LQNSSO(model.parameters())
    iterations(optimizer, digit_batches(model, 16, 10))
    fitted = [lambda batch=batch: (batch() - 100).relu() for batch in digit_batches(model, 16, 3)]
    assert max(iterations(optimizer, [*fitted, *digit_batches(model, 16, 4)])) == 1


def test_a_clamping_closure_that_has_changed_once_is_then_seen_to_stay():
    x = torch.zeros(20, dtype=torch.float64, requires_grad=True)
    optimizer, weights = LQNSSO([x], max_iter=5), torch.logspace(0, 3, 20).double()

    def loss(target):
        x.data.clamp_(max=1)
        return weights @ (x - target * torch.linspace(0, 2, 20)).square()

    iterations(optimizer, [lambda target=target: loss(target) for target in (1, 1.1, 1.1)])
    assert not optimizer.report.objective_changed


def classifier():
    return nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))


@pytest.mark.filterwarnings("error")
def test_a_new_exact_problem_in_each_step_is_solved():
    matrix, x = torch.randn(30, 10).double(), torch.zeros(10, dtype=torch.float64, requires_grad=True)
    optimizer = LQNSSO([x])
    for solution in torch.randn(12, 10).double():
        run(optimizer, lambda solution=solution: (matrix @ (x - solution)).square().sum())
        torch.testing.assert_close(x.detach(), solution, atol=1e-5, rtol=0)


@pytest.mark.parametrize("touch", [lambda p: p.clamp_(-0.5, 0.5), lambda p: p.mul_(0.999)])
def test_minibatches_are_seen_although_the_loop_touches_the_weights(touch):
    optimizer = LQNSSO((model := classifier()).parameters())
    with pytest.warns(UserWarning, match="for minibatches"):
        for batch in digit_batches(model, 16, 3):
            run(optimizer, batch)
            for param in model.parameters():
                touch(param.data)
    assert optimizer.report.evaluations == 1


@pytest.mark.filterwarnings("error")
def test_touching_the_weights_of_a_full_batch_costs_two_calls_in_all():
    model, starts, seen = Regression(torch.float64), [], []
    optimizer = LQNSSO(model.parameters())
    for _ in range(6):
        starts.append(flat(model.parameters()))
        run(optimizer, lambda: seen.append(flat(model.parameters())) or model())
        model.net[0].weight.data.mul_(1 - 1e-6)
    assert sum(torch.equal(x, start) for x in seen for start in starts) == 6 + 2
    assert optimizer.report.iterations == 20


@pytest.mark.parametrize("make", [classifier, lambda: nn.Linear(64, 10)])
def test_a_closure_that_draws_its_own_batch_is_seen_to(make):
    solved = []
    for _ in range(10):
        optimizer = LQNSSO((model := make()).parameters())
        batches = digit_batches(model, 32, 2000)
        with pytest.warns(UserWarning, match="for minibatches"):
            calls = [run(optimizer, lambda batches=batches: next(batches)()) for _ in range(15)]
        assert calls[-1] == 1
        solved.append(sum(count > 1 for count in calls))
    assert statistics.median(solved) <= 4


@pytest.mark.filterwarnings("ignore:.*for minibatches")
def test_the_solver_returns_when_the_batch_stays_the_same():
    optimizer = LQNSSO((model := classifier()).parameters())
    iterations(optimizer, digit_batches(model, 16, 12))
    counts = iterations(optimizer, [*digit_batches(model, 500, 1)] * 10)
    assert counts[:5] == [1] * 5 and counts[7] == 20 and not optimizer.report.objective_changed


@pytest.mark.filterwarnings("ignore:.*for minibatches")
@pytest.mark.parametrize("minibatch", [None, True])
def test_a_closure_need_not_clear_the_gradients(minibatch):
    ends = []
    for clears in (False, True):
        torch.manual_seed(0)
        optimizer = LQNSSO((model := classifier()).parameters(), minibatch=minibatch)
        for batch in digit_batches(model, 16, 12):

            def closure(optimizer=optimizer, clears=clears, batch=batch):
                if clears:
                    optimizer.zero_grad()
                (loss := batch()).backward()
                return loss

            optimizer.step(closure)
        ends.append(flat(model.parameters()))
    assert torch.equal(*ends)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("max_iter", [None, 1])
def test_a_closure_that_only_returns_the_loss_makes_the_ordinary_loop(max_iter):
    ends = []
    for passes_loss in (False, True):
        torch.manual_seed(0)
        optimizer = LQNSSO((model := classifier()).parameters(), max_iter=max_iter)
        for batch in digit_batches(model, 16, 12):
            optimizer.zero_grad()
            (loss := batch()).backward()
            optimizer.step((lambda loss=loss: loss) if passes_loss else None)
        ends.append(flat(model.parameters()))
    assert torch.equal(*ends) and optimizer.report.loss == loss.item()


def test_a_closure_after_an_ordinary_loop_gets_the_solver_at_once():
    optimizer = LQNSSO((model := Regression()).parameters())
    for _ in range(3):
        optimizer.zero_grad()
        model().backward()
        optimizer.step()
    assert iterations(optimizer, [model]) == [20] and optimizer.report.total_iterations == 23
