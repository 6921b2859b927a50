"""When the wrapper pauses, objects, warns and reads, each at the edge of its rule."""

import functools
import warnings
from unittest import mock

import pytest
import torch
from helpers import Quadratic, run
from torch import optim

from torch_sso import ProjectiveGD
from torch_sso.projective_gd import _histories
from torch_sso.projective_gd._change_monitor import ChangeMonitor
from torch_sso.projective_gd._gradient_reader import GradientReader
from torch_sso.projective_gd._inner import is_private, layers, name_of, searches
from torch_sso.projective_gd._judge import Pause, judge
from torch_sso.projective_gd._persistence import Persistence
from torch_sso.projective_gd._space import Space


def test_the_judge_passes_over_what_is_no_evidence_and_stays_within_one():
    help = torch.tensor([0, torch.nan, torch.inf, -torch.inf, 2.0, 0])
    earned, typical = judge(torch.tensor([0.5] * 4 + [0.9, 0.5]), torch.tensor([1.0] * 5 + [0]), help)
    assert earned.tolist() == [0.5] * 4 + [1, 0.5] and typical.tolist() == pytest.approx([1] * 4 + [1.2, 0])


def test_pauses_double_until_a_probe_finds_something():
    pause, lengths = Pause(), []
    for weight in (0, 0.019, 0, 0, 0.021, 0):
        for _ in range(5):
            assert not pause.left
            pause.count()
            pause.review(weight)
        lengths.append(0)
        while pause.left:
            pause.count()
            lengths[-1] += 1
    assert lengths == [10, 20, 40, 40, 0, 10]


def test_persistence_starts_with_nothing_earned_and_no_rest():
    assert (persistence := Persistence()).follow([]) == 0 and persistence == Persistence(1, False, 0)


def shaken(count, scale, steps, period=25, straight=0):
    """Matrices on noisy gradients. The last `straight` ones go one way, and so earn nothing."""
    torch.manual_seed(0)
    params = [torch.zeros(6, 6).double().requires_grad_() for _ in range(count + straight)]
    optimizer, pull = ProjectiveGD(optim.SGD(params, scale), period=period, max_jump=1e-30), torch.randn(6, 6)
    for _ in range(steps):
        noise = [torch.randn(6, 6)] * count + [pull] * straight
        for param, gradient in zip(params, noise):
            param.grad = gradient.double()
        optimizer.step()
    return params, optimizer


@pytest.mark.parametrize("count, scale", [(2, 1.0), (1, 1e-6)])
def test_the_reported_weights_are_means_whatever_the_scale(count, scale):
    one, other = (shaken(*case, 150, period=150)[1].report for case in ((1, 1.0), (count, scale)))
    assert one.balanced * one.earned > 0 and (other.balanced, other.earned) == pytest.approx(
        (one.balanced, one.earned)
    )


def test_neither_the_windows_nor_a_pausing_neighbour_change_a_matrixs_balancing():
    (alone, *_), _ = shaken(1, 1.0, 90)
    (beside, _), optimizer = shaken(1, 1.0, 90, period=7, straight=1)
    torch.testing.assert_close(beside, alone)
    assert [pause.next for pause in optimizer._run.histories.all[0].balancer._pauses] == [10, 20]


def test_a_matrix_that_pauses_between_two_others_takes_the_path_that_it_takes_alone():
    def end(order):
        torch.manual_seed(0)
        params, pull = [torch.zeros(6, 6).double().requires_grad_() for _ in order], torch.randn(6, 6)
        optimizer = ProjectiveGD(optim.SGD([params[index] for index in order], 1.0), period=7, max_jump=1e-30)
        for step in range(140):
            for index, param in enumerate(params):
                param.grad = (torch.randn(6, 6) * (index != 1 or step > 40) + pull * (index == 1)).double()
            optimizer.step()
        return params

    torch.testing.assert_close(end([0, 1, 2]), end([1, 0, 2]))


def test_every_window_reports_the_mean_weight_of_its_own_balancings():
    weights = [shaken(1, 1.0, steps, period=5)[1].report.balanced for steps in (45, 50)]
    assert min(weights) > 0 and shaken(1, 1.0, 50, period=10)[1].report.balanced == pytest.approx(
        sum(weights) / 2
    )


def test_a_matrix_that_pauses_forgets_its_last_move_and_keeps_its_scores():
    def balancer(steps):
        return shaken(0, 1.0, steps, period=7, straight=1)[1]._run.histories.all[0].balancer

    awake, paused, woken = balancer(27), balancer(28), balancer(75)
    assert [each._pauses[0].left for each in (awake, paused, woken)] == [0, 10, 0]
    for name in ("last_move", "correction"):
        assert awake.vectors()[name][0].any() and not woken.vectors()[name][0].any()
    before, after = awake.numbers(), paused.numbers()
    assert before["slope"] and not after["slope"] and before["typical"] == after["typical"] != 0


def test_a_direction_that_overflows_its_dtype_is_dropped_and_the_jumps_come_back():
    x, reasons = torch.full((2,), 1e6, dtype=torch.float64, requires_grad=True), []
    optimizer = ProjectiveGD(optim.SGD([x], 0.05), 1, 3, history_dtype=torch.float16)
    for _ in range(12):
        run(optimizer, lambda: x @ x / 2, 3)
        reasons.append(optimizer.report.reason.value)
    assert reasons[2] == "non_finite" and "jumped" in reasons[3:] and x.abs().max() < 1e5


def test_a_window_that_is_not_finite_leaves_the_older_directions():
    x = torch.ones(2, requires_grad=True)
    optimizer = ProjectiveGD(optim.SGD([x], 1e-3), 2, 3)
    run(optimizer, lambda: x @ x, 11)
    jumper = optimizer._run.histories.all[0].jumper
    jumper.gradient_sum[0][0] = torch.inf
    run(optimizer, lambda: x @ x)
    assert optimizer.report.reason == "non_finite" and len(jumper.directions) == 2


def test_a_window_without_a_move_is_in_line_with_nothing_and_short_jumps_count_their_directions():
    x = torch.ones(2).double().requires_grad_()
    optimizer = ProjectiveGD(optim.SGD([x], 0.2), 1, 3)
    run(optimizer, lambda: 0 * x.sum(), 12)
    assert optimizer.report.persistence == 0
    optimizer = ProjectiveGD(optim.SGD([x], 0.2), 1, 3)
    run(optimizer, lambda: x @ x, 9)
    assert (optimizer.report.reason, optimizer.report.directions) == ("jumped", 1)


def watched(edits, last_edit=0.0, step=0.1):
    """After a window of eight steps with `last_edit`, and one with these edits, in units of a step."""
    x = torch.zeros(1).double()
    monitor = ChangeMonitor(Space([x]), 3, 8)
    for window in ([0, last_edit, *[0] * 6], edits):
        monitor.objection([1.0])
        monitor.end_window([1.0], forget=False)
        for edit in window:
            x += edit * step
            monitor.before_step()
            x += step
            monitor.after_step()
    return monitor, x


@pytest.mark.parametrize(
    "edits, last_edit, is_outdated",
    [
        ([3.9, 0, 0, 0], 0, False),
        ([4.1, 0, 0, 0], 0, True),
        ([5, 5, 5, 0], 0, True),
        ([5, 5, 5, 5], 0, False),
        ([5.9, 0, 0, 0], 2, False),
        ([6.1, 0, 0, 0], 2, True),
        ([7.9, 0, 0, 0], 7, False),
        ([8.1, 0, 0, 0], 7, True),
    ],
)
def test_an_edit_outdates_the_history_if_it_is_large_isolated_and_new(edits, last_edit, is_outdated):
    monitor, _ = watched(edits, last_edit)
    assert bool(monitor.undisturbed()) == (max(edits) < 4) and bool(monitor.objection([1.0])) == is_outdated


@pytest.mark.parametrize(
    "edits, since, is_outdated", [([], 3.9, False), ([], 4.1, True), ([5] * 3, 5, False)]
)
def test_an_edit_since_the_last_step_counts_too(edits, since, is_outdated):
    monitor, x = watched(edits)
    x += since * 0.1
    assert bool(monitor.objection([1.0])) == is_outdated


@pytest.mark.parametrize(
    "past, rate, is_cut",
    [([9, 9], 2.6, True), ([9, 9], 2.8, False), ([9, 9, 5], 0.4, True), ([9, 9, 5], 0.6, False)],
)
def test_a_cut_is_steep_and_large_beside_the_earlier_rates(past, rate, is_cut):
    monitor, _ = watched([0])
    for each in past:
        monitor.note_rates([each])
    assert bool(monitor.objection([rate])) == is_cut


@pytest.mark.parametrize("edit, is_outdated", [(1e-4, False), (0.02, True)])
def test_a_still_parameters_edit_counts_from_an_eighth_of_the_others_step(edit, is_outdated):
    moving, still = params = [torch.zeros(1).double() for _ in range(2)]
    monitor = ChangeMonitor(Space(params), 3, 8)
    for _ in range(4):
        monitor.before_step()
        monitor.undisturbed()  # which adds up in the middle of a step
        moving += 0.1
        monitor.after_step()
    assert monitor.numbers()["totals"].flatten().tolist() == pytest.approx([0, 0, 0.04, 0, 0, 0])
    still += edit
    assert bool(monitor.objection([1.0])) == is_outdated


@pytest.mark.parametrize("held", [0, 1])
def test_an_entry_is_balanced_only_if_the_fifth_step_moves_it(held):
    (x,), optimizer = shaken(1, 1.0, 45, period=999)
    optimizer._run.histories.all[0].balancer._scores[0] = 1  # as if it had earned all its weight
    for step in range(5):
        x.grad, before = torch.randn_like(x), x.detach().clone()
        x.grad[0] *= not (held and step == 4)
        optimizer.step()
    assert torch.equal(x[0], before[0]) == held and not torch.allclose(x[1], before[1] - x.grad[1])


def test_a_wrapper_that_rests_has_no_warning_and_a_skipped_step_is_no_iterate(recwarn):
    x = torch.zeros(2, requires_grad=True)
    optimizer, reasons = ProjectiveGD(optim.SGD([x], 0.1), 1, 3), set()
    optimizer.step()
    assert optimizer._run.histories.all[0].numbers()["has_begun"]
    for step in range(300):
        x.grad = torch.full((2,), (-1.0) ** (step // 3))
        optimizer.step()
        reasons.add(optimizer.report.reason.value)
    assert "resting" in reasons and "jumped" not in reasons and not recwarn


def test_a_step_of_the_inner_optimizers_own_that_cannot_be_followed_warns_at_last():
    optimizer = ProjectiveGD(optim.SGD([torch.zeros(1, requires_grad=True)]))
    optimizer.inner.own_step = optimizer.inner.zero_grad
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(400):
            optimizer.own_step()
    with pytest.warns(UserWarning, match="such as own_step"):
        optimizer.own_step()


@pytest.mark.parametrize("variant, choice", [("adaptive", 0.5), ("published", True)])
def test_a_groups_choice_of_balancing_is_checked(variant, choice):
    x = torch.ones(2, 2, requires_grad=True)
    optimizer = ProjectiveGD(optim.SGD([{"params": [x], "balance": variant == "adaptive"}]), variant=variant)
    run(optimizer, x.sum)
    optimizer.param_groups[0]["balance"] = choice
    with pytest.raises(ValueError, match="balance"):
        run(optimizer, x.sum)


def test_a_report_without_balancing_counts_directions_and_a_held_group_stays_out_of_the_fit():
    problem, held = Quadratic(), torch.ones(2).double().requires_grad_()
    optimizer = ProjectiveGD(optim.SGD([{"params": [problem.x]}, {"params": [held]}], 1e-3), 1, 3)
    run(optimizer, lambda: problem() + 9 * held @ held, 8)
    optimizer.param_groups[1]["lr"], before = (
        0.0,
        problem.x.detach() - 1e-3 * problem.gradient(problem.x.detach()),
    )
    run(optimizer, lambda: problem() + 9 * held @ held)
    report = optimizer.report
    assert (report.directions, report.balanced, report.earned) == (1, 0, 0)
    assert report.length == pytest.approx((problem.x - before).norm().item())


@pytest.mark.parametrize("variant, windows", [("adaptive", 9), ("published", 4)])
def test_there_is_an_average_from_the_first_windows_until_the_history_is_dropped(variant, windows):
    x, found = torch.zeros(300, requires_grad=True), []
    optimizer = ProjectiveGD(optim.SGD([x], 0.5), 2 if variant == "adaptive" else 1, 3, variant)
    for steps, rate in ((windows - 1, 0.5), (1, 0.5), (4, 1e-4)):
        optimizer.param_groups[0]["lr"] = rate
        run(optimizer, lambda: (x - torch.randn(300)).square().sum(), steps)
        last = x.detach().clone()
        with optimizer.averaged():
            found.append(not torch.equal(x, last))
    assert found == [False, True, False]


@pytest.mark.parametrize("size, period, patience", [(2, 3, 200), (2, 15, 240), (12, 15, 300)])
def test_a_wrapper_that_never_jumps_says_when_and_why(size, period, patience):
    x = torch.zeros(2, requires_grad=True)
    optimizer = ProjectiveGD(optim.SGD([x], 0.1), size, period)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run(optimizer, lambda: x @ x, patience)
    with pytest.warns(UserWarning, match=f"not jumped in {patience} steps: no direction"):
        run(optimizer, lambda: x @ x)


def test_parameters_that_take_turns_keep_a_history_each_also_when_saved_or_converted():
    params = [torch.ones(2, requires_grad=True) for _ in range(2)]
    optimizer = ProjectiveGD(optim.SGD(params, 1e-3), 1, 2)
    for step in range(14):
        optimizer.param_groups[0]["params"] = [param := params[step % 2]]
        run(optimizer, lambda param=param: param @ param)
    assert [h.space.params[0] is p for h, p in zip(optimizer._run.histories.all, params[::-1])] == [True] * 2
    histories, optimizer.param_groups[0]["params"] = list(optimizer._run.histories.all), params
    optimizer.state_dict()
    assert optimizer.report.total_jumps == 2 and optimizer._run.histories.all == histories
    params[0].data = params[0].data.double()
    with optimizer.averaged():
        assert [h.space.dtype for h in optimizer._run.histories.all] == [torch.float32, torch.float64]
    params[1].data, optimizer.param_groups[0]["params"] = params[1].data.double(), params[1:]
    run(optimizer, lambda: params[1] @ params[1])
    assert optimizer._run.histories.all[0].space.dtype == torch.float64


class Holder(optim.Optimizer):
    def __init__(self, params, name, inside):
        super().__init__(params, {"lr": 0.1})
        setattr(self, name, inside)

    def step(self): ...


def test_which_optimizers_are_layers():
    a, b = ([torch.zeros(1, requires_grad=True)] for _ in range(2))
    cases = [(b, "base_optimizer", True), (a, "any", True), (b, "any", False)]
    for params, name, is_layer in cases:
        outer = Holder(a, name, inside := optim.SGD(params))
        assert layers(outer) == [outer, inside][: 1 + is_layer] and name_of(outer) == "Holder"
        assert not GradientReader(outer).shows_gradients()
    assert name_of(type("LightningProxy", (Holder,), {})(a, "optimizer", optim.SGD(a))) == "SGD"


def test_what_counts_as_private_searching_or_known():
    x = [torch.zeros(1, requires_grad=True)]
    assert is_private(Holder(x, "privacy_engine", 1)) and not is_private(optim.SGD(x))
    assert is_private(optim.Optimizer(x, {"noise_multiplier": 1.0}))
    assert searches(type("Own", (), {"step": lambda self, closure: None})()) and not searches(optim.SGD(x))
    scheduled, patched, bare = (optim.SGD(x) for _ in range(3))
    optim.lr_scheduler.StepLR(scheduled, 1)
    patched.step = lambda: None
    del bare._optimizer_step_pre_hooks
    disguised = functools.wraps(optim.SGD.step)(lambda self: None)
    preset, stepping, helping = (
        type("Own", (optim.SGD,), members)(x)
        for members in ({}, {"step": disguised}, {"_init_group": disguised})
    )
    own = [getattr(optim, name)(x) for name in ("SGD", "AdamW", "Adafactor", "LBFGS")]
    assert all(GradientReader(inner).shows_gradients() for inner in (*own, scheduled, bare, preset))
    assert not any(
        GradientReader(inner).shows_gradients()
        for inner in (patched, stepping, helping, Holder(x, "optimizer", bare))
    )


def test_a_fused_optimizers_gradient_scale_is_divided_out():
    x = torch.zeros(2, requires_grad=True)
    optimizer, x.grad = ProjectiveGD(optim.SGD([x], 0.1, fused=True)), torch.full((2,), 8.0)
    optimizer.inner.grad_scale, optimizer.inner.found_inf = torch.tensor(4.0), torch.tensor(0.0)
    optimizer.step()
    assert optimizer._run.histories.all[0].jumper.gradient_sum[0].tolist() == [2, 2]


def test_a_jump_is_computed_at_full_precision_and_the_users_comes_back(monkeypatch):
    x, seen, mv = torch.ones(2, requires_grad=True), set(), torch.mv
    monkeypatch.setattr(
        torch, "mv", lambda *args: seen.add(torch.get_float32_matmul_precision()) or mv(*args)
    )
    torch.set_float32_matmul_precision("medium")
    try:
        run(ProjectiveGD(optim.SGD([x], 0.01), 1, 2), lambda: x @ x, 4)
        assert seen == {"highest"} and torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_a_history_that_is_converted_for_an_average_in_inference_mode_can_go_on():
    x = torch.ones(2, requires_grad=True)
    optimizer = ProjectiveGD(optim.SGD([x], 0.01), 1, 2)
    run(optimizer, lambda: x @ x, 4)
    x.data, x.grad = x.data.double(), None
    with torch.inference_mode(), optimizer.averaged():
        assert x.dtype == torch.float64
    run(optimizer, lambda: x @ x, 2)
    assert optimizer.report.jumped


def test_only_methods_that_step_are_followed_and_zero_grad_passes_its_keyword_by_name():
    optimizer, seen = ProjectiveGD(optim.SGD([torch.zeros(1, requires_grad=True)])), []
    inner = optimizer.inner
    inner.step_size, inner.other = 0.5, inner.zero_grad
    assert optimizer.step_size == 0.5 and optimizer.other == inner.zero_grad
    inner.zero_grad = lambda first=None, set_to_none=True: seen.append((first, set_to_none))
    optimizer.zero_grad(False)
    assert seen == [(None, False)]


def test_a_manifold_is_warned_of_once():
    x, on_manifold = (torch.ones(2, requires_grad=True) for _ in range(2))
    optimizer = ProjectiveGD(optim.SGD([x, on_manifold], 0.1))
    with mock.patch.object(_histories, "has_manifold", lambda p: p is on_manifold), pytest.warns() as caught:
        run(optimizer, x.sum)
        optimizer.add_param_group({"params": [torch.ones(1, requires_grad=True)]})
        run(optimizer, x.sum)
    assert ["manifold" in str(each.message) for each in caught] == [True]
