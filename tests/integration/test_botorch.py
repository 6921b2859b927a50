"""The manual's two recipes, beside BoTorch's own optimizers."""

import copy
import re
from pathlib import Path

import pytest
import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import qLogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.optim.closures import get_loss_closure_with_grads
from gpytorch.mlls import ExactMarginalLogLikelihood

from torch_sso import minimize, scipy_method

pytestmark = pytest.mark.filterwarnings("ignore", "error:fun gives other")
CUBE = torch.tensor([[0.0] * 3, [1.0] * 3]).double()


def process(outputs=1):
    x = torch.rand(14, 3).double()
    return SingleTaskGP(x, (4 * x).sin().cumsum(1)[:, -outputs:] + 0.05 * torch.randn(14, outputs))


def recipe():
    page, names = (
        (Path(__file__).parents[2] / "docs/minimize.md").read_text(),
        {"torch": torch, "minimize": minimize},
    )
    exec(re.search(r"def gen_candidates.*?\n\n", page, re.DOTALL)[0], names)
    return names["gen_candidates"]


@pytest.mark.parametrize("outputs", [1, 2])
def test_a_fit_is_as_good_as_botorchs(outputs):
    values, start, calls = [], process(outputs), []
    for options in ({"method": lambda *args, **given: calls.append(1) or scipy_method(*args, **given)}, {}):
        model = copy.deepcopy(start)
        evidence = ExactMarginalLogLikelihood(model.likelihood, model)
        closure = get_loss_closure_with_grads(evidence, dict(evidence.named_parameters()))
        fit_gpytorch_mll(
            evidence, closure if options and outputs > 1 else None, optimizer_kwargs=options, max_attempts=1
        ).train()
        values.append(evidence(model(*model.train_inputs), model.train_targets).sum().item())
    assert calls and values[0] >= values[1] - 1e-6


@pytest.mark.parametrize("q, fixed", [(1, None), (2, {1: 0.25})])
def test_candidates_are_as_good_as_botorchs(q, fixed):
    model = process()
    improvement, starts = qLogExpectedImprovement(model, 2.0), torch.rand(6, q, 3).double()
    options = {
        "batch_initial_conditions": starts,
        "fixed_features": fixed,
        "retry_on_optimization_warning": False,
    }
    (ours, value), (_, theirs) = (
        optimize_acqf(improvement, CUBE, q, 6, **options, **own) for own in ({"gen_candidates": recipe()}, {})
    )
    assert value >= theirs - 1e-3 and value.item() == pytest.approx(improvement(ours).item())
    assert ours.min() >= 0 and ours.max() <= 1 and (not fixed or (ours[:, 1] == 0.25).all())


def test_the_recipe_refuses_constraints():
    sums = [(torch.tensor([0, 1]), torch.ones(2).double(), 0.5)]
    with pytest.raises(ValueError, match="no constraints"):
        optimize_acqf(
            qLogExpectedImprovement(process(), 2.0),
            CUBE,
            1,
            2,
            4,
            inequality_constraints=sums,
            gen_candidates=recipe(),
        )
