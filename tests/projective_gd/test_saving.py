"""The parts of the wrapper's checkpoint, each at the edge of its rule."""

import copy
import json

import pytest
import torch
from helpers import Quadratic, run
from torch import optim

from torch_sso import ProjectiveGD
from torch_sso._checkpoint.migration import wrapper as migration
from torch_sso.projective_gd import _checkpoint, _inner_checkpoint
from torch_sso.projective_gd._inner_checkpoint import copied


def test_a_copy_of_a_checkpoint_has_no_graph_and_the_same_parameters():
    x = torch.ones(2, requires_grad=True)
    ((param, state),) = copied({"state": [(x, 2 * x)]}, [x])["state"]
    assert param is x and state.tolist() == [2, 2] and not state.requires_grad


def test_a_failed_load_is_undone():
    class Failing(optim.SGD):
        def load_state_dict(self, state_dict):
            super().load_state_dict(state_dict)
            raise KeyError

    x = [torch.zeros(1, requires_grad=True)]
    optimizer = ProjectiveGD(Failing(x, 0.1))
    with pytest.raises(ValueError, match="does not take it"):
        optimizer.load_state_dict(ProjectiveGD(Failing(x, 0.2)).state_dict())
    assert optimizer.param_groups[0]["lr"] == 0.1


def test_a_private_optimizers_own_checkpoint_keeps_its_history_and_its_empty_entries(recwarn):
    problem = Quadratic()
    optimizer = ProjectiveGD(optim.SGD([problem.x], 0.01), 1, 2)
    run(optimizer, problem, 5)
    optimizer.inner.defaults["noise_multiplier"], optimizer.state[problem.x] = 1.0, {}
    optimizer.load_state_dict(optimizer.state_dict())
    assert copy.deepcopy(optimizer)._run.histories.all and optimizer._run.histories.all and not recwarn
    assert dict(optimizer.state) == {problem.x: {}}
    with pytest.warns(UserWarning, match="before they were clipped"):
        copy.copy(optimizer).__setstate__({**optimizer.__getstate__(), "_format_version": 2})
    optimizer.load_state_dict(optimizer.inner.state_dict())
    assert optimizer._run.steps == 0


def test_a_trial_step_is_made_on_a_parameter_that_has_state_and_is_not_sharded(monkeypatch):
    unused, sharded, plain = params = [torch.ones(size, requires_grad=True) for size in (1, 2, 3)]
    inner, tried = optim.Adam(params), []
    run(inner, lambda: sharded.sum() + plain.sum())
    monkeypatch.setattr(_inner_checkpoint, "is_sharded", lambda param: param is sharded)
    monkeypatch.setattr(_inner_checkpoint, "_is_quantised", lambda tensor: False)
    monkeypatch.setattr(_inner_checkpoint, "_trial_step", lambda _, p, *rest: (tried.append(p), None))
    ProjectiveGD(inner).load_state_dict(inner.state_dict())
    assert len(tried) == 1 and tried[0] is plain and unused.grad is None


@pytest.mark.parametrize("directions", [0, 1])
def test_an_older_history_has_earned_its_jumps_and_shares_out_its_weights(directions):
    old = {"directions": [0] * directions, "count": 0, "curvature": [], "lengths": [], "started": True}
    assert migration._jump(old)["course"]["is_earned"] == bool(directions)
    saved = {"balance": {"steps": 1, "chances": 6, "weight_sum": 3.0}}
    balance = migration._balance(saved, [torch.zeros(2, 2), torch.zeros(2), torch.zeros(2, 3)])
    assert (balance["members"], balance["chances"], list(balance["weight_sum"])) == ([0, 2], 3, [1.5, 1.5])


@pytest.mark.parametrize("counts, most", [([3, torch.tensor(5.0)], 5), ([7.0, torch.ones(2), None], 7)])
def test_the_inner_optimizers_steps_are_read_from_plain_counts(counts, most):
    assert _checkpoint._inner_steps({"state": dict(enumerate({"step": each} for each in counts))}) == most


def test_only_entries_without_state_are_saved_as_empty():
    x, y = (torch.ones(2, requires_grad=True) for _ in range(2))
    optimizer = ProjectiveGD(optim.Adam([x, y]))
    run(optimizer, x.sum)
    optimizer.state[y] = {}
    header = optimizer.state_dict()["param_groups"][0]["torch_sso_wrapper"]
    assert json.loads(header["body"])["empty"] == [1]


@pytest.mark.parametrize("turns", [1, 2, 4])
def test_saving_starts_a_history_for_swapped_tensors_unless_parameters_take_turns(turns):
    params = [torch.ones(2, requires_grad=True) for _ in range(3)]
    optimizer = ProjectiveGD(optim.SGD(params[:1], 0.1))
    for step in range(turns):
        optimizer.param_groups[0]["params"] = [param := params[step % 2]]
        run(optimizer, param.sum)
    optimizer.param_groups[0]["params"] = params[2:]
    assert len(optimizer._run.histories.for_saving(optimizer.param_groups)) == (turns < 3)


def test_saving_leaves_an_entry_of_none_alone():
    """ZeroRedundancyOptimizer has one for each parameter of another rank, after a load."""

    class Sharing(optim.SGD):
        def state_dict(self):
            return {**super().state_dict(), "state": {}}

    x, y = (torch.ones(2, requires_grad=True) for _ in range(2))
    optimizer = ProjectiveGD(Sharing([x, y], 0.1))
    run(optimizer, lambda: x @ y)
    optimizer.state[y] = None
    assert "projective_seen" in optimizer.state_dict()["state"][1] and optimizer.state[y] is None
