"""Two gloo processes on loopback, against one process on the joined data."""

import copy
import math
import warnings
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from helpers import BOUNDED, Regression, always_settled, flat, run
from ranks import gathered, load_folder, on_ranks, parallel, save_folder
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

from torch_sso import LQNSSO, ProjectiveGD

OPTIMIZERS = {
    "adaptive": lambda p, **o: LQNSSO(p, max_iter=2, history_size=6, tolerance_grad=1e-9, **o),
    "bounded": lambda p, **o: LQNSSO(p, max_iter=2, history_size=12, bounds=(-0.3, 0.4), **o),
    "published": lambda p, **o: LQNSSO(p, max_iter=1, history_size=3, variant="published", **o),
    "wrapped": lambda p, **o: ProjectiveGD(torch.optim.AdamW(p, 0.003), 3, 2, **o),
    "wrapped-published": lambda p, **o: ProjectiveGD(
        torch.optim.SGD(p, 0.1, weight_decay=0.1), variant="published", **o
    ),
}


def alone(make, steps):
    model = Regression(torch.float64)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        run(make(model.parameters()), model, steps)
    return flat(model.parameters())


def matches_one_process(rows, folder):
    for kind in ("ddp", "fsdp"):
        for name, make in OPTIMIZERS.items():
            model = parallel(kind)
            optimizer = make(model.parameters())
            run(optimizer, lambda model=model: model(rows), 13)
            torch.testing.assert_close(
                gathered(model), alone(make, 13), atol=1e-6, rtol=0, msg=f"{kind} {name}"
            )


def survives_nan_on_one_rank(rows, folder):
    for kind in ("ddp", "fsdp"):
        model, calls = parallel(kind), iter(range(10**6))
        optimizer = LQNSSO(model.parameters(), process_group=dist.group.WORLD)

        def loss_of(model=model, calls=calls):
            return model(rows) + (math.nan if next(calls) in (0, 2, 5, 6) and dist.get_rank() else 0)

        with pytest.raises(ValueError, match="not finite"):
            run(optimizer, loss_of)
        run(optimizer, loss_of)
        results = [None, None]
        dist.all_gather_object(results, (optimizer.report, gathered(model).tolist()))
        assert results[0] == results[1] and optimizer.report.loss < 0.2


def warns_once_without_a_group(rows, folder):
    model = Regression()
    for name in ("adaptive", "wrapped-published"):
        with pytest.warns(UserWarning, match="process_group") as caught:
            run(OPTIMIZERS[name](model.parameters()), model, 3)
        assert len(caught) == 1
    assert (
        copy.deepcopy(LQNSSO(model.parameters(), process_group=dist.group.WORLD))._group.group
        is dist.group.WORLD
    )


def keeps_its_shard_and_sends_little(rows, folder):
    for name in ("adaptive", "wrapped"):
        model = parallel("fsdp")
        optimizer = OPTIMIZERS[name](model.parameters())
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy:
            run(optimizer, lambda model=model: model(rows), 13)
        assert (
            0 < max(call.args[0].numel() for call in spy.call_args_list) <= (9 if name == "adaptive" else 25)
        )
        if name == "adaptive":
            held = optimizer._driver.view.length
        else:
            held = len(flat(optimizer._run.histories.all[0].jumper.directions[0].values()))
        assert held == (18, 8)[dist.get_rank()]
    mixed = [*model.parameters(), torch.zeros(1, dtype=torch.float64, requires_grad=True)]
    with pytest.raises(ValueError, match="mix plain tensors"):
        run(LQNSSO(mixed), model)


def saves_and_loads_shards(rows, folder):
    for name, make in OPTIMIZERS.items():
        pairs = [(model, make(model.parameters())) for model in (parallel("fsdp") for _ in range(3))]
        run(pairs[0][1], lambda model=pairs[0][0]: model(rows), 9)
        save_folder(*pairs[0], folder / name)
        load_folder(*pairs[1], folder / name)
        full = StateDictOptions(full_state_dict=True)
        weights, state = copy.deepcopy(get_state_dict(*pairs[0], options=full))
        single = Regression(torch.float64)
        unsharded = make(single.parameters(), process_group=dist.group.WORLD)
        set_state_dict(
            single, unsharded, model_state_dict=dict(weights), optim_state_dict=copy.deepcopy(state)
        )
        set_state_dict(*pairs[2], model_state_dict=weights, optim_state_dict=state, options=full)
        for model, optimizer in pairs:
            run(optimizer, lambda model=model: model(rows), 6)
        run(unsharded, single, 6)
        ends = [gathered(model) for model, _ in pairs]
        assert torch.equal(ends[0], ends[1]) and torch.equal(ends[0], ends[2]), name
        torch.testing.assert_close(gathered(single), ends[0], atol=1e-6, rtol=0)


def learns_a_metric(rows, folder):
    def make(model):
        return LQNSSO(model.parameters(), max_iter=4, history_size=20, process_group=dist.group.WORLD)

    model = parallel("ddp")
    run(make(model), lambda: model(rows), 6)
    single = Regression(torch.float64)
    whole = make(single)
    run(whole, single, 6)
    torch.testing.assert_close(gathered(model), flat(single.parameters()), atol=1e-6, rtol=0)

    # A sharded side is diagonal. One process that loads such a metric must go on as the shards do.
    sharded, resumed = parallel("fsdp"), parallel("fsdp")
    optimizer, other = make(sharded), make(resumed)
    run(optimizer, lambda: sharded(rows), 3)
    save_folder(sharded, optimizer, folder / "metric")
    load_folder(resumed, other, folder / "metric")
    full = StateDictOptions(full_state_dict=True)
    weights, state = copy.deepcopy(get_state_dict(sharded, optimizer, options=full))
    set_state_dict(single, whole, model_state_dict=weights, optim_state_dict=state)
    run(optimizer, lambda: sharded(rows), 4)
    run(other, lambda: resumed(rows), 4)
    run(whole, single, 4)
    assert optimizer._driver.rule.preconditioner.fits >= 4 and torch.equal(
        gathered(sharded), gathered(resumed)
    )
    torch.testing.assert_close(gathered(sharded), flat(single.parameters()), atol=1e-6, rtol=0)

    # A plain run's factors have blocks on both sides, and the shards go on with them as it does.
    plain = Regression(torch.float64)
    run(whole := make(plain), plain, 3)
    weights, state = copy.deepcopy(get_state_dict(plain, whole))
    set_state_dict(resumed, other, model_state_dict=weights, optim_state_dict=state, options=full)
    run(other, lambda: resumed(rows), 3)
    run(whole, plain, 3)
    torch.testing.assert_close(gathered(resumed), flat(plain.parameters()), atol=1e-6, rtol=0)


def finds_minibatches(rows, folder):
    def train(model, optimizer, steps, own=rows):
        for step in steps:
            run(optimizer, lambda step=step: model(torch.arange(step % 4, 32, 4)[own]))
        return gathered(model)

    warnings.filterwarnings("ignore", ".*for minibatches")
    for kind in ("ddp", "fsdp"):
        model, twin = parallel(kind), parallel(kind)
        optimizer, other = LQNSSO(model.parameters()), LQNSSO(twin.parameters())
        train(model, optimizer, range(19))
        weights, state = copy.deepcopy(get_state_dict(model, optimizer))
        set_state_dict(twin, other, model_state_dict=weights, optim_state_dict=state)
        assert torch.equal(train(model, optimizer, range(19, 40)), train(twin, other, range(19, 40)))
        assert optimizer.report.evaluations == 1 and optimizer.report.rate > 0


def keeps_to_tensor_bounds(rows, folder):
    def make(params):
        first, second, *others = params
        low = -torch.arange(1, 16).view(5, 3) / 50
        own = second.detach().clone()  # sharded, if the parameter is
        groups = [
            {"params": [first], "bounds": (low, 0.3)},
            {"params": [second], "bounds": (own - 0.1, None)},
        ]
        return LQNSSO([*groups, {"params": others}], max_iter=3, process_group=dist.group.WORLD)

    model, resumed = parallel("fsdp"), parallel("fsdp")
    optimizer, other = make(model.parameters()), make(resumed.parameters())
    run(optimizer, lambda: model(rows), 2)
    resumed.load_state_dict(model.state_dict())
    other.load_state_dict(optimizer.state_dict())
    run(other, lambda: resumed(rows), 3)
    torch.testing.assert_close(gathered(resumed), alone(make, 5), atol=1e-6, rtol=0)

    model = parallel("fsdp")
    optimizer = BOUNDED["bounded-metric"](model.parameters())
    run(optimizer, lambda: model(rows), 2)
    optimizer.load_state_dict(optimizer.state_dict())
    assert optimizer._driver.rule.preconditioner.fits and 0.199 < gathered(model)[-6:-1].abs().max() <= 0.2


def balances_alike_on_every_rank(rows, folder):
    def make(params):
        return ProjectiveGD(torch.optim.Adam(params, 0.3), 2, 10)

    for kind in ("ddp", "fsdp"):
        model = parallel(kind)
        optimizer = make(model.parameters())
        run(optimizer, lambda model=model: model(rows), 40)
        torch.testing.assert_close(gathered(model), alone(make, 40), atol=1e-6, rtol=0)
        ends = [None, None]
        dist.all_gather_object(ends, (optimizer.report, gathered(model).tolist()))
        assert ends[0] == ends[1] and optimizer.report.balanced > 0


def notices_an_edit_of_one_ranks_shard(rows, folder):
    model = parallel("fsdp")
    optimizer = OPTIMIZERS["wrapped"](model.parameters())
    run(optimizer, lambda: model(rows), 9)
    next(model.parameters()).data.to_local().add_(dist.get_rank())
    run(optimizer, lambda: model(rows))
    assert optimizer.report.reason == "outdated"


def limits_steps_and_resamples_in_step(rows, folder):
    def make(params):
        return LQNSSO(params, max_iter=5, max_step=0.01)

    def loss():
        calls.append(torch.rand(1 + (len(calls) == 3 + dist.get_rank())))
        return model(rows)

    model, calls = parallel("fsdp"), []
    with pytest.warns(UserWarning, match="own torch.Generator"):
        run(make(model.parameters()), loss, 2)
    torch.testing.assert_close(gathered(model), alone(make, 2))


def resumes_around_zero(rows, folder):
    from torch.distributed.optim import ZeroRedundancyOptimizer

    def make(model):
        return ProjectiveGD(ZeroRedundancyOptimizer(model.parameters(), torch.optim.AdamW, lr=0.01), 2, 3)

    model, twin = parallel("ddp"), parallel("ddp")
    optimizer, other = make(model), make(twin)
    run(optimizer, lambda: model(rows), 10)
    optimizer.consolidate_state_dict()
    saved = [None if dist.get_rank() else optimizer.state_dict()]
    dist.broadcast_object_list(saved)
    twin.load_state_dict(model.state_dict())
    other.load_state_dict(saved[0])
    run(optimizer, lambda: model(rows), 12)
    run(other, lambda: twin(rows), 12)
    assert other.report.total_jumps > 2 and torch.equal(gathered(model), gathered(twin))


def averages_shards(rows, folder):
    model, single = parallel("fsdp"), Regression(torch.float64)
    optimizer, other = (OPTIMIZERS["wrapped"](m.parameters()) for m in (model, single))
    run(optimizer, lambda: model(rows), 9)
    run(other, single, 9)
    with always_settled(), optimizer.averaged(), other.averaged(), torch.no_grad():
        torch.testing.assert_close(model(), single())
        model.reshard()
    torch.testing.assert_close(model(), single())


@pytest.mark.parametrize(
    "scenario",
    [
        matches_one_process,
        survives_nan_on_one_rank,
        warns_once_without_a_group,
        keeps_its_shard_and_sends_little,
        saves_and_loads_shards,
        learns_a_metric,
        finds_minibatches,
        keeps_to_tensor_bounds,
        balances_alike_on_every_rank,
        notices_an_edit_of_one_ranks_shard,
        limits_steps_and_resamples_in_step,
        resumes_around_zero,
        averages_shards,
    ],
)
def test_on_two_ranks(scenario, tmp_path):
    on_ranks(scenario, tmp_path)
