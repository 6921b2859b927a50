"""Bounds as SciPy, BoTorch and plain lists give them."""

import math
import pickle

import numpy as np
import pytest
import torch
from helpers import flat, run
from scipy.optimize import Bounds

from torch_sso import LQNSSO

LOW, HIGH = [0.0, -math.inf, 1.0, -2.0], [1.0, 2.0, 3.0, math.inf]
PAIRS = [(0, 1), (None, 2), (1, 3), (-2, None)]
FORMS = {
    "Bounds": Bounds(LOW, HIGH),
    "lists": (LOW, HIGH),
    "lists with None": [[0, None, 1, -2], (1, 2, 3, None)],
    "a list and a tensor": (LOW, torch.tensor(HIGH)),
    "lists of tensors": (list(torch.tensor(LOW)), HIGH),
    "pairs": PAIRS,
    "pairs in an array": np.array([LOW, HIGH]).T,
    "pairs in an array with None": np.array(PAIRS),
    "pairs of tensors": list(torch.tensor([LOW, HIGH]).T),
    "2 × d": torch.tensor([LOW, HIGH]),
}


def pulled(optimizer, params, target):
    run(optimizer, lambda: (torch.cat([p.flatten() for p in params]) - target).square().sum())
    return flat(params).tolist()


@pytest.mark.parametrize("shapes", [[(4,)], [(2, 2)], [(), (1, 3)]], ids=str)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_box_also_after_saving(form, shapes):
    params = [torch.zeros(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
    optimizer, resumed = LQNSSO(params, bounds=FORMS[form]), LQNSSO(params)
    assert pulled(optimizer, params, 9) == pytest.approx([1, 2, 3, 9])
    resumed.load_state_dict(optimizer.state_dict())
    for its_params, each in (pickle.loads(pickle.dumps((params, optimizer))), (params, resumed)):
        assert pulled(each, its_params, -9) == pytest.approx([0, -9, 1, -2])


def test_a_2_by_d_tensor_bounds_each_candidate_of_a_batch():
    x = torch.zeros(3, 1, 4, requires_grad=True)
    assert pulled(LQNSSO([x], bounds=FORMS["2 × d"]), [x], 9) == pytest.approx([1, 2, 3, 9] * 3)


@pytest.mark.parametrize("bounds", [Bounds(0, 1), [0, 1], torch.tensor([0, 1]), (np.zeros(3), np.ones(3))])
def test_numbers_hold_for_every_entry(bounds):
    params = [torch.zeros(shape, requires_grad=True) for shape in ((), (2,))]
    assert pulled(LQNSSO(params, bounds=bounds), params, 9) == [1, 1, 1]


def test_two_tensors_of_two_entries_are_the_sides():
    x = torch.zeros(2, requires_grad=True)
    assert pulled(LQNSSO([x], bounds=[torch.tensor([0, 1]), torch.tensor([2, 3])]), [x], 9) == [2, 3]


def test_edits_in_place_take_effect():
    x = torch.zeros(3, requires_grad=True)
    for bounds in (box := Bounds(np.zeros(3), np.ones(3)), lists := ([0] * 3, [1] * 3)):
        optimizer = LQNSSO([x], bounds=bounds)
        assert pulled(optimizer, [x], 9) == [1, 1, 1]
        (box.ub if bounds is box else lists[1])[1] = 2
        assert pulled(optimizer, [x], 9) == [1, 2, 1]
