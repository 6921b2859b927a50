"""GaussNewton as its users call it."""

import copy
import io
import math
import pickle

import pytest
import torch
from helpers import flat
from ranks import load_folder, on_ranks, parallel, save_folder
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions
from torch.utils.tensorboard import SummaryWriter

from harness.memory import peak_bytes
from torch_sso import GaussNewton, least_squares
from torch_sso.tensorboard import ReportLogger


class Spring(nn.Module):
    """u'' + k u = 0 with k = 9, which is an unknown beside the network, from five measurements."""

    def __init__(self, dtype=torch.float64):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(1, 10), nn.Tanh(), nn.Linear(10, 10), nn.Tanh(), nn.Linear(10, 1))
        self.k = nn.Parameter(torch.tensor(5.0))
        self.to(dtype)

    def forward(self, t=None):
        t = (torch.linspace(0, 1, 40)[:, None] if t is None else t).to(self.k).detach().requires_grad_()
        (slope,) = torch.autograd.grad((u := self.net(t)).sum(), t, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), t, create_graph=True)
        seen_at = torch.linspace(0, 1, 5)[:, None].to(t)
        return (bend + self.k * u) / 9, self.net(seen_at) - (3 * seen_at).sin()

    def loss(self):
        return sum(each.square().sum() for each in self()).item()


def trained(steps, **options):
    model = Spring()
    optimizer = GaussNewton(model.parameters(), **{"warm_up": 20, **options})
    for _ in range(steps):
        optimizer.step(model)
    return model, optimizer


@pytest.mark.parametrize("dtype, error", [(torch.float64, 1e-6), (torch.float32, 2e-3)])
@pytest.mark.parametrize("resamples", [False, True])
def test_an_inverse_problem(resamples, dtype, error):
    model = Spring(dtype)
    optimizer = GaussNewton(model.parameters())
    for _ in range(35):
        optimizer.step(lambda: model(torch.rand(60, 1) if resamples else None))
    assert model.k.item() == pytest.approx(9, abs=error) and all(p.grad is None for p in model.parameters())
    assert optimizer.report.objective_changed == resamples


def test_no_step_raises_the_loss_and_the_report_tells_it():
    model, calls = Spring(), []
    optimizer = GaussNewton(model.parameters(), warm_up=0)
    for step in range(1, 9):
        before = model.loss()
        assert optimizer.step(lambda: calls.append(1) or model()).item() == pytest.approx(before)
        assert optimizer.report.loss == pytest.approx(model.loss()) and optimizer.report.loss < before
        assert (optimizer.report.total_iterations, optimizer.report.total_evaluations) == (step, len(calls))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_a_curve_fit_converges_where_least_squares_does_and_then_costs_one_call(unit, dtype):
    t = torch.linspace(0, 3, 20, dtype=dtype)
    seen, p = (
        2 * (-t).exp() + 0.05 * torch.randn(20),
        torch.tensor([unit, 0.5], dtype=dtype, requires_grad=True),
    )

    def residuals(p=p):
        return p[0] / unit * (-p[1] * t).exp() - seen

    optimizer, best = GaussNewton([p]), least_squares(residuals, p)
    for _ in range(30):
        optimizer.step(residuals)
    assert optimizer.report.converged and optimizer.report.evaluations == 1
    assert ((p - best.x).abs() < 0.02 * best.stderr).all()


def test_a_kink_has_not_converged():
    optimizer = GaussNewton([p := torch.tensor([2.0]).double().requires_grad_()], warm_up=0)
    for _ in range(90):
        optimizer.step(lambda: [(p - 0.3).abs() + 1, p / 9])
    assert optimizer.report.reason == "stalled" and p.item() == pytest.approx(0.3)


@pytest.mark.parametrize("fault", ["NaN", "numerical error"])
def test_a_trial_outside_the_domain_is_too_long_a_step(fault):
    p = torch.tensor([1e-3]).double().requires_grad_()

    def residuals():
        return p.log() + 20 if fault == "NaN" else 2 * torch.linalg.cholesky(p[None]).log() + 20

    optimizer = GaussNewton([p], warm_up=0)
    for _ in range(40):
        optimizer.step(residuals)
    assert optimizer.report.converged and p.item() == pytest.approx(math.exp(-20))


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
@pytest.mark.parametrize("steps, call", [(0, 5), (3, 1), (3, 3)])
def test_an_exception_loses_nothing(steps, call, error):
    (model, optimizer), calls = trained(steps), iter(range(1, 99))
    before = model.loss()

    def failing():
        if next(calls) == call:
            raise error
        return model()

    with pytest.raises(error):
        optimizer.step(failing)
    assert optimizer.report.reason == "interrupted" and model.loss() <= before and torch.is_grad_enabled()
    optimizer.step(model)
    assert model.loss() < before


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda model: lambda: model()[0] * math.nan, "residuals are not finite"),
        (lambda model: lambda: (model.k - 5).sqrt() + 1, "Jacobian is not finite"),
        (lambda model: lambda: model.loss(), "with their graph"),
        (lambda model: lambda: torch.ones(2, requires_grad=True) * 2, "do not depend"),
        (lambda model: model(), "without calling it"),
        (
            lambda model: lambda: model()[0][: 9 + int(model.k != 5)],
            "shapes have changed",
        ),
    ],
)
def test_a_bad_function_gets_an_error_and_changes_nothing(make, message):
    model, optimizer = trained(0)
    before = flat(model.parameters())
    with pytest.raises((ValueError, TypeError), match=message):
        optimizer.step(make(model))
    assert torch.equal(flat(model.parameters()), before)


def test_a_problem_that_does_not_fit_is_refused_after_one_call():
    model, optimizer = trained(0, max_memory=50_000)
    with pytest.raises(torch.OutOfMemoryError, match="45 residuals and 142 parameters"):
        optimizer.step(model)
    assert optimizer.report.evaluations == 1


@pytest.mark.parametrize("count, width", [(300, 150), (3000, 16)])
def test_it_keeps_to_its_budget(count, width):
    net = nn.Sequential(
        nn.Linear(2, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
    ).double()
    x, budget = torch.randn(count, 2).double(), 16 * 2**20
    graph = peak_bytes(lambda: net(x))
    optimizer = GaussNewton(net.parameters(), max_memory=budget, warm_up=30)
    peak = peak_bytes(lambda: [optimizer.step(lambda: net(x) - x[:, :1].sin()) for _ in range(2)])
    assert budget / 4 < peak - 2 * graph < budget and optimizer.report.total_iterations == 2


def test_its_reports_reach_tensorboard(tmp_path):
    model, optimizer = trained(1)
    with SummaryWriter(tmp_path) as writer:
        ReportLogger(optimizer, writer).log(0)
    (event,) = EventAccumulator(str(tmp_path)).Reload().Scalars("optimizer/loss")
    assert event.value == pytest.approx(model.loss())


@pytest.mark.parametrize("way", ["state_dict", "pickle", "folder", "flattened"])
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_resumed_run_goes_on_bit_for_bit(way, tmp_path):
    (model, optimizer), (twin, resumed) = trained(4), trained(0)
    if way == "state_dict":
        torch.save([model.state_dict(), optimizer.state_dict()], file := io.BytesIO())
        for each, saved in zip((twin, resumed), torch.load(io.BytesIO(file.getvalue()), weights_only=True)):
            each.load_state_dict(saved)
    elif way == "pickle":
        twin, resumed = pickle.loads(pickle.dumps((model, optimizer)))
    else:
        options = StateDictOptions(flatten_optimizer_state_dict=way == "flattened")
        save_folder(model, optimizer, tmp_path, options)
        load_folder(twin, resumed, tmp_path, options=options)
    saved, kept = optimizer.state_dict(), copy.deepcopy(optimizer.state_dict())
    for _ in range(3):
        optimizer.step(model), resumed.step(twin)
    assert (
        torch.equal(flat(model.parameters()), flat(twin.parameters())) and optimizer.report == resumed.report
    )
    torch.testing.assert_close(saved, kept)


def test_anothers_checkpoint_is_refused():
    model, optimizer = trained(1)
    others = [torch.zeros(2) for _ in model.parameters()]
    for other, cause in (
        (torch.optim.Adam(model.parameters()), "not written by"),
        (GaussNewton(others), "another model"),
    ):
        with pytest.raises(ValueError, match=cause):
            optimizer.load_state_dict(other.state_dict())


def test_groups_may_be_held_added_and_cast_but_not_scheduled():
    model = Spring(torch.float32)
    optimizer = GaussNewton(
        [{"params": model.net[0].parameters(), "lr": 0}, {"params": model.net[2:].parameters()}]
    )
    held = flat(model.net[0].parameters())
    optimizer.step(model)
    optimizer.add_param_group({"params": [model.k]})
    optimizer.step(model.double())
    assert torch.equal(flat(model.net[0].parameters()).float(), held) and model.k != 5
    assert optimizer.report.total_iterations == 2
    optimizer.param_groups[1]["lr"] = 0.5
    with pytest.raises(ValueError, match="no rate"):
        optimizer.step(model)


def is_refused(rows, folder):
    for kind in ("ddp", "fsdp"):
        model = parallel(kind)
        with pytest.raises(ValueError, match="one process"):
            GaussNewton(model.parameters()).step(model)


def test_several_ranks_are_refused(tmp_path):
    on_ranks(is_refused, tmp_path)
