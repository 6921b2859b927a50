"""Whatever the constructor accepts never raises from inside, never leaves NaN, and resumes bit for bit."""

import copy
import warnings

import torch
import torch.nn.functional as F
from helpers import flat, run
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from torch_sso import LQNSSO

OPTIONS = {
    "lr": [1.0, 1.0, 1e-3, 30.0],
    "max_iter": [None, None, 1, 3, 20],
    "max_eval": [None, None, 1, 2, 7],
    "tolerance_grad": [None, 1e-3, -1],
    "tolerance_change": [None, 1e-4, 0],
    "tolerance_relative": [None, None, 1e-3],
    "max_step": [None, None, 0.05, 1e-9],
    "history_size": [1, 3, 8, 12, 20, 100],
    "line_search_fn": ["strong_wolfe", "strong_wolfe", None, "armijo", "goldstein", "brent"],
    "maximize": [False, True],
    "variant": ["adaptive"] * 5 + ["published"],
    "metric": [None, True, False],
    "minibatch": [None, True, False],
}
LAST_GROUP = [{}, {}, {"bounds": (-0.2, 0.3)}, {"bounds": (0, None), "lr": 0.1}, {"lr": 0.0}]
OBJECTIVES = {  # the rows and the factor of the loss, in a step
    "fixed": lambda step: (slice(None), 1.0),
    "batches": lambda step: (slice(step % 12, None, 12), 1.0),
    "rising": lambda step: (slice(None), 3.0**step),
    "in turn": lambda step: (slice(step % 12, None, 12) if step % 8 < 5 else slice(None), 1.0),
    "uneven": lambda step: (slice(step % 12, None, 12), [1.0, 0.0, 1e4, 1.0, 1e-4][step % 5]),
}
SETUPS = st.fixed_dictionaries(
    {
        "options": st.fixed_dictionaries({name: st.sampled_from(values) for name, values in OPTIONS.items()}),
        "bounds": st.sampled_from([None, None, None, (-0.5, 0.4)]),
        "last_group": st.sampled_from(LAST_GROUP),
        "dtype": st.sampled_from([torch.float32, torch.float32, torch.float64, torch.bfloat16]),
        "objective": st.sampled_from(list(OBJECTIVES)),
        "scale": st.sampled_from([1.0, 1.0, 1e-12, 1e12]),
        "saved_after": st.integers(1, 9),
        "seed": st.integers(0, 999),
    }
)


def check(options, bounds, last_group, dtype, objective, scale, saved_after, seed, steps=12):
    torch.manual_seed(seed)
    x, y = torch.randn(72, 6).to(dtype), torch.randint(3, (72,))  # a batch of 6 is separable
    model = nn.Sequential(nn.Linear(6, 10), nn.ReLU(), nn.Linear(10, 3)).to(dtype)
    scale *= -1 if options["maximize"] else 1

    def make(model):
        groups = [{"params": model[0].parameters()}, {"params": model[2].parameters(), **last_group}]
        return LQNSSO(groups, bounds=bounds, **options)

    def train(model, optimizer, steps):
        for rows, factor in map(OBJECTIVES[objective], steps):
            run(optimizer, lambda r=rows, f=factor: scale * f * F.cross_entropy(model(x[r]), y[r]))
            assert flat(model.parameters()).isfinite().all()

    optimizer = make(model)
    train(model, optimizer, range(saved_after))
    twin = copy.deepcopy(model)
    resumed = make(twin)
    resumed.load_state_dict(optimizer.state_dict())
    for pair in ((model, optimizer), (twin, resumed)):
        train(*pair, range(saved_after, steps))
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))


@settings(max_examples=50)
@given(SETUPS)
def test_any_combination(setup):
    if setup["options"]["variant"] == "published":  # which refuses a metric and bounds
        setup.update(options={**setup["options"], "metric": None}, bounds=None, last_group={})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        check(**setup)
