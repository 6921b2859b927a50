"""The history that LQNSSO chooses, and how it grows in a long run."""

import copy
import io
import pickle
from functools import partial

import pytest
import torch
from helpers import Quadratic, Regression, flat, run
from ranks import load_folder, save_folder
from torch import nn

from torch_sso import LQNSSO, SubspaceOptimizer
from torch_sso.lqnsso import _history_size
from torch_sso.lqnsso._preconditioner.kronecker import Kronecker

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")


class Valley(nn.Module):
    """A quadratic that takes hundreds of iterations."""

    def __init__(self, size=400, dtype=torch.float64):
        super().__init__()
        self.x, self.weights = (
            nn.Parameter(torch.ones(size, dtype=dtype)),
            torch.logspace(0, 6, size).to(dtype),
        )

    def forward(self):
        return self.weights @ self.x.square()


def shown(optimizer):
    groups = (*optimizer.param_groups, optimizer.defaults, *optimizer.state_dict()["param_groups"])
    (size,) = {group["history_size"] for group in groups}
    return size


def rows_in_use(optimizer):
    return len(optimizer._driver.rule.space.basis)


@pytest.mark.parametrize(
    "size, options, expected",
    [
        (3, {}, 1000),
        (2**15, {}, 512),
        (2**18, {}, 100),
        (3, {"variant": "published"}, 100),
        (3, {"history_size": 7}, 7),
    ],
)
def test_the_groups_show_the_number_chosen(size, options, expected):
    assert shown(LQNSSO([torch.zeros(size, requires_grad=True)], **options)) == expected


def test_the_choice_follows_the_trainable_parameters():
    model, more = (
        nn.LazyLinear(2**14 - 1, bias=False, dtype=torch.complex64),
        torch.ones(2, requires_grad=True),
    )
    optimizer = LQNSSO(model.parameters(), max_iter=1)
    optimizer.add_param_group({"params": [more]})

    def loss():
        return model(torch.ones(1, dtype=torch.complex64)).abs().sum() + more.square().sum()

    run(optimizer, loss)
    assert optimizer.param_groups[1]["history_size"] == 512
    model.requires_grad_(False)
    run(optimizer, loss)
    assert shown(optimizer) == 1000


@pytest.mark.parametrize("make, default", [(LQNSSO, 1000), (SubspaceOptimizer, 3)])
def test_an_edit_gives_a_number_or_leaves_it_to_us_again(make, default):
    problem = Quadratic()
    optimizer = make([problem.x], max_iter=2)
    for value, expected in ((5, 5), (None, default), (None, default)):
        optimizer.param_groups[0]["history_size"] = value
        run(optimizer, problem)
        assert shown(optimizer) == expected


def test_memory_grows_only_as_the_run_needs_it():
    model, held = Valley(1000), []
    optimizer = LQNSSO(model.parameters(), max_iter=70)
    for _ in range(3):
        run(optimizer, model)
        held.append(sum(map(len, optimizer._driver.rule.space.basis.rows._chunks)))
        assert len(optimizer.state_dict()["state"][0]["sso_rows"]) == 107
    assert held == [101, 202, 404] and rows_in_use(optimizer) > 200


def test_a_basis_that_spans_the_space_ends_a_hard_quadratic():
    losses = []
    for size in (None, 100):
        run(LQNSSO((model := Valley(200)).parameters(), max_iter=400, history_size=size), model)
        losses.append(model().item())
    assert losses[0] < 1e-6 * losses[1]


@pytest.mark.parametrize("given, expected", [(None, [121, 75, 95, 64, 84, 104]), (300, [121, 146, 166])])
def test_a_chosen_history_is_long_only_while_the_objective_holds(given, expected):
    model, sizes = Valley(), []
    optimizer = LQNSSO(model.parameters(), max_iter=120, history_size=given, minibatch=False)
    run(optimizer, model)
    sizes.append(rows_in_use(optimizer))
    for iterations in (25, 20, 20, 20, 20, 60)[: len(expected) - 1]:
        optimizer.param_groups[0]["max_iter"] = iterations
        run(optimizer, lambda: 2 * model())
        sizes.append(rows_in_use(optimizer))
    assert sizes == expected


def test_a_bound_in_the_way_brings_the_usual_history_back():
    model, low = Valley(), torch.full((400,), -9.0)
    optimizer = LQNSSO(model.parameters(), max_iter=130, bounds=(low, None))
    run(optimizer, model)
    assert rows_in_use(optimizer) > 130
    low[:50] = 1.0
    optimizer.param_groups[0]["max_iter"] = 3
    run(optimizer, model)
    assert rows_in_use(optimizer) < 100 and (model.x[:50] == 1).all()


def test_fits_grow_rarer_and_use_more_pairs(monkeypatch):
    model, fit, fits = Regression(torch.float64, width=90), Kronecker.fit, []
    model.inputs = 2 * torch.randn(400, 3).double()
    optimizer = LQNSSO(model.parameters(), max_iter=650)
    note = lambda *given: fits.append((optimizer._driver.rule.space.age, *given[3:])) or fit(*given)  # noqa: E731
    monkeypatch.setattr(Kronecker, "fit", note)
    run(optimizer, model)
    assert fits[-6:] == [(age, 25 if age < 300 else 50, 1.0) for age in (200, 225, 250, 300, 400, 600)]
    assert optimizer._driver.rule.space.age == 650


def by_state_dict(model, optimizer, twin, fresh, folder):
    torch.save(optimizer.state_dict(), stream := io.BytesIO())
    twin.load_state_dict(model.state_dict())
    fresh.load_state_dict(torch.load(io.BytesIO(stream.getvalue()), weights_only=True))
    return twin, fresh


def by_folder(model, optimizer, twin, fresh, folder):
    save_folder(model, optimizer, folder)
    load_folder(twin, fresh, folder)
    return twin, fresh


def by_pickle(model, optimizer, *_):
    return pickle.loads(pickle.dumps((model, optimizer)))


@pytest.mark.parametrize("resume", [by_state_dict, by_folder, by_pickle])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_long_history_resumes_bit_for_bit_and_stays_a_chosen_one(resume, dtype, tmp_path):
    model, twin, make = (
        Valley(dtype=dtype),
        Valley(dtype=dtype),
        partial(LQNSSO, max_iter=20, minibatch=False),
    )
    run(optimizer := make(model.parameters()), model, 8)
    twin, resumed = resume(model, optimizer, twin, make(twin.parameters(), history_size=100), tmp_path)
    assert rows_in_use(resumed) == rows_in_use(optimizer) > 150 and shown(resumed) == 1000
    for each, its in ((model, optimizer), (twin, resumed)):
        run(its, each)
        run(its, lambda each=each: 2 * each())
    assert torch.equal(model.x, twin.x) and rows_in_use(resumed) < 100


def test_a_network_resumes_between_two_late_fits():
    model = Regression(torch.float64, width=60)
    model.inputs = 2 * torch.randn(200, 3).double()
    run(optimizer := LQNSSO(model.parameters()), model, 16)
    twin = copy.deepcopy(model)
    (resumed := LQNSSO(twin.parameters())).load_state_dict(optimizer.state_dict())
    for pair in ((optimizer, model), (resumed, twin)):
        run(*pair, 5)
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))
    assert resumed._driver.rule.space.fitted_at >= 400


def test_sharded_parameters_compress_a_long_history(monkeypatch, recwarn):
    model = Valley()
    run(optimizer := LQNSSO(model.parameters(), max_iter=110), model)
    saved, start, twin = optimizer.state_dict(), model(), copy.deepcopy(model)
    assert len(optimizer._driver.rule.space.basis) > 101
    monkeypatch.setattr(_history_size, "is_sharded", lambda param: True)
    optimizer.load_state_dict(saved)
    assert len(optimizer._driver.rule.space.basis) <= 101 and shown(optimizer) == 100 and not recwarn
    optimizer.param_groups[0]["max_iter"] = 10
    run(optimizer, model)
    run(LQNSSO(twin.parameters(), max_iter=10), twin)
    assert model() < twin() < start


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_stop_says_whether_float64_would_go_further(dtype):
    problem = Quadratic(dtype=dtype)
    run(optimizer := LQNSSO([problem.x], tolerance_grad=-1), lambda: problem() + problem.x.sum(), 9)
    assert optimizer.report.reason == "precision"
    assert ("float64" in optimizer.report.advice) == (dtype == torch.float32)
