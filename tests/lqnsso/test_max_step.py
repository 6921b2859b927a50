"""No trial moves an entry further than `max_step` from the last accepted point."""

import pytest
import torch
from helpers import Regression, always_settled, flat, run

from torch_sso import LQNSSO, ProjectiveGD

OPTIONS = {
    "metric": {"metric": True},
    "plain": {"metric": False, "lr": 30.0},
    "bounds": {"bounds": (-0.5, 0.6)},
    "published": {"variant": "published", "history_size": 3},
    "a search that ignores it": {"line_search_fn": lambda line: line(1e3 * line.first_step)},
    **{str(name): {"line_search_fn": name} for name in ("brent", "goldstein", None)},
}


def farthest_trial(model, optimizer, accepted, steps, rows=lambda step: slice(None)):
    reaches = []

    def loss(step):
        reaches.append((flat(model.parameters()) - accepted[-1]).abs().max().item())
        return model(rows(step))

    for step in range(steps):
        run(optimizer, lambda step=step: loss(step))
    return max(reaches[1:])  # bounds may move the start


@pytest.mark.filterwarnings("ignore:.*minibatches")
@pytest.mark.parametrize("on_batches", [False, True])
@pytest.mark.parametrize("name", OPTIONS)
def test_it_holds_in_every_trial_and_the_fit_goes_on(name, on_batches):
    model, accepted = Regression(torch.float64), []
    first, *others = model.parameters()
    groups = [{"params": [first], "lr": 0.3}, {"params": others}]
    note = lambda report=None: accepted.append(flat(model.parameters()))  # noqa: E731
    optimizer = LQNSSO(
        groups,
        max_step=0.01,
        minibatch=None if name == "published" else False,
        callback=note,
        **OPTIONS[name],
    )
    for param in model.parameters():
        param.data.clamp_(-0.5, 0.6)
    note()
    start, batches = model().item(), [lambda step: slice(step % 4, None, 4)] * on_batches
    assert farthest_trial(model, optimizer, accepted, 12 if on_batches else 2, *batches) == pytest.approx(
        0.01
    )
    assert model().item() < 0.9 * start


def test_a_wrappers_jump_keeps_to_it():
    x, accepted = torch.tensor([9.0, 5.0], dtype=torch.float64, requires_grad=True), []
    inner = LQNSSO([x], max_iter=1, max_step=0.01, callback=lambda _: accepted.append(x.detach().clone()))
    optimizer, jumps = ProjectiveGD(inner, 2, 3), []
    for _ in range(30):
        run(optimizer, lambda: x @ x)
        jumps.append((x - accepted[-1]).abs().max().item())
    last = x.detach().clone()
    with always_settled(), optimizer.averaged():  # which is no move
        assert max(jumps) == pytest.approx(0.01) and (x - last).abs().max() > 0.02


def test_a_complex_entry_counts_by_its_modulus_and_an_edit_takes_effect():
    z = torch.zeros(2, dtype=torch.complex128, requires_grad=True)
    optimizer = LQNSSO([z], max_iter=1, max_step=0.1)
    for limit, reached in ((0.1, 0.1), (0.3, 0.4)):
        optimizer.param_groups[0]["max_step"] = limit
        run(optimizer, lambda: (z - (30 + 40j)).abs().square().sum())
        assert z.abs().tolist() == pytest.approx([reached] * 2)


def test_a_limit_below_the_resolution_is_not_taken_for_convergence():
    x = torch.full((2,), 100.0, requires_grad=True)
    optimizer = LQNSSO([x], max_iter=100, max_step=1e-7)
    run(optimizer, lambda: x @ x, 2)
    assert not optimizer.report.converged


@pytest.mark.parametrize("limit", [0, -1, "1", float("nan")])
def test_a_bad_limit_is_refused(limit):
    with pytest.raises(ValueError, match="max_step must be"):
        LQNSSO([torch.zeros(1)], max_step=limit)
