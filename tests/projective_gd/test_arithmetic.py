"""The wrapper's sums, samples, polar factors and surfaces, against plain formulas."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torch_sso.projective_gd import _layout, _polar
from torch_sso.projective_gd._balance import can_balance
from torch_sso.projective_gd._jump import take
from torch_sso.projective_gd._sample import Samples
from torch_sso.projective_gd._space import Space, row_dots
from torch_sso.projective_gd._storage import default_subspace_dim
from torch_sso.projective_gd._surfaces import fit_quadratic, principal_coordinates


def vector_of(space, tensors, dtype=None):
    vector = space.zeros(dtype and [dtype] * len(tensors))
    for member, tensor in enumerate(tensors):
        vector[member].copy_(tensor)
    return vector


@pytest.mark.parametrize("size", [1e-30, 1e-21, 1.0, 1e30])
def test_a_norm_survives_a_square_that_is_out_of_range(size):
    vector = [torch.full((9,), size), torch.full((7,), size)]
    assert (space := Space(vector)).norm(vector_of(space, vector)) / size == pytest.approx(4, 1e-5)


@pytest.mark.parametrize("piece_size", [1, 12, 70, 10**6])
def test_pieces_cover_each_parameter_once_and_their_sums_add_up(piece_size, monkeypatch):
    monkeypatch.setattr(_layout, "_ON_HOST", (piece_size, 10**9))
    params = [torch.rand(shape) for shape in [(7, 5), (2, 3, 10), (), (7, 5), (0, 3), (7, 5), (4,)]]
    params += [torch.rand(3, dtype=torch.complex64), torch.rand(5, 7).T, torch.rand(4).bfloat16()]
    params.append(torch.rand(2, 3, 4, 2).to(memory_format=torch.channels_last))
    space = Space(params)
    tensors, sums = space.tensors(), []
    vector = vector_of(space, tensors)
    for piece in space.pieces:
        assert piece.length <= piece_size
        assert torch.equal(piece.of(vector), space.read(piece, tensors.__getitem__).float())
        sums.append([row_dots(*[piece.rows(piece.of(vector))] * 2)])
    members = dict.fromkeys(member for piece in space.pieces for member in piece.members)
    expected = [tensors[member].float().square().sum().item() for member in members]
    assert len(members) == len(params) and space.by_member(space.pieces, sums)[0].tolist() == pytest.approx(
        expected
    )
    assert vector[len(params) - 1].stride() == params[-1].stride()
    for piece in space.pieces:
        space.write(piece, -piece.of(vector))
    assert all(torch.equal(tensor.float(), -vector[member]) for member, tensor in enumerate(tensors))


def polar(matrices, dtype=None):
    space = Space(list(matrices))
    targets = space.zeros([dtype or space.dtype] * len(matrices))
    _polar.Polar(space, space.layout.stacks(targets), vector_of(space, matrices), targets, 4)()
    return [targets[member] for member in range(len(matrices))]


def polar_by_blocks(wide):
    def plain(block):
        block = block / block.norm()
        for _ in range(3):
            gram = block @ block.T
            block = 3.4445 * block + (2.0315 * gram @ gram - 4.7750 * gram) @ block
        return block

    return torch.cat(list(map(plain, wide.split(4))))


@pytest.mark.parametrize("shape", [(2, 2), (3, 7), (7, 3), (11, 12), (13, 11)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("count", [1, 3])
def test_polar_factors_are_those_of_each_block_of_the_shorter_side(shape, dtype, count):
    sources = torch.randn(count, *shape).double()
    for source, target in zip(sources, polar(sources, dtype)):
        wide, found = (each.T if shape[0] > shape[1] else each for each in (source, target))
        torch.testing.assert_close(found, polar_by_blocks(wide).to(dtype))
    assert can_balance(source) and not can_balance(source[:1])


@pytest.mark.parametrize("shape, sharded", [((8, 12), 0), ((12, 8), 1)])
def test_a_shard_is_cut_along_its_whole_side_even_if_that_is_the_longer(shape, sharded, monkeypatch):
    monkeypatch.setattr(_polar, "sharded_sides", lambda param: {sharded})
    (target,) = polar([source := torch.randn(shape).double()])
    whole, found = (each if sharded else each.T for each in (source, target))
    torch.testing.assert_close(found, polar_by_blocks(whole))


@pytest.mark.parametrize("dims, sides", [((0,), {0}), ((2,), {1}), ((0, 1), {0, 1})])
def test_a_matrix_can_be_balanced_while_one_side_is_whole(dims, sides, monkeypatch):
    monkeypatch.setattr("torch_sso._vector.matrix_view.is_sharded", lambda param: True)
    param = torch.zeros(4, 3, 2)
    param.placements = [SimpleNamespace(dim=dim) for dim in dims]
    assert _polar.sharded_sides(param) == sides and can_balance(param) == (len(sides) == 1)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("layout", ["plain", "transposed", "with gaps"])
def test_samples_give_each_parameters_squared_distances(count, layout):
    small = {
        "plain": torch.zeros(4, 6),
        "transposed": torch.zeros(6, 4).T,
        "with gaps": torch.zeros(4, 9)[:, :6],
    }
    params = [small[layout], torch.zeros(4096), torch.zeros(4097), torch.zeros(61_000)]
    samples, sizes = Samples(Space(params)), torch.tensor([24.0, 4096, 456, 1000])
    for _ in range(2):
        for move in range(1, count + 1):
            torch._foreach_add_(params, move)
            samples.add()
        torch.testing.assert_close(samples.distances(), torch.arange(1, count + 1)[:, None] ** 2 * sizes)
    torch._foreach_add_(params, 5)
    torch.testing.assert_close(samples.distance_from_last(), 25 * sizes)


@pytest.mark.parametrize(
    "start, full, limit, reason",
    [
        (6e4, 9e3, 8e3, "non_finite"),
        (6e4, 9e3, 5e3, "jumped"),
        (65504, 40, 40, "non_finite"),
        (1, 0, 1, "no_descent"),
    ],
)
def test_a_jump_is_taken_only_if_it_stays_finite(start, full, limit, reason):
    x = torch.tensor([start], dtype=torch.float16)
    result = take(space := Space([x]), vector_of(space, [torch.tensor([full])]), full, [True], limit)
    assert result.reason == reason and x.item() == pytest.approx(start + result.length, 1e-3)
    assert result[1:] == ((0, limit, True, 0) if reason == "jumped" else (0, 0, False, 0))


@pytest.mark.parametrize(
    "sizes, expected",
    [
        ([10**6 - 1], 8),
        ([10**6], 6),
        ([4000] * 125 + [500_000], 4),
        ([4000] * 250, 2),
        ([10**7 - 1], 6),
        ([10**7], 2),
    ],
)
def test_the_default_number_of_directions(sizes, expected):
    assert default_subspace_dim(SimpleNamespace(sizes=sizes)) == expected


def test_a_surface_is_fitted_only_where_the_points_determine_it():
    points = np.random.default_rng(0).normal(size=(9, 2))
    slope, hessian = fit_quadratic(points, 7 + points @ [1, 2] + points.prod(1))
    np.testing.assert_allclose([slope, *hessian], [[1, 2], [0, 1], [1, 0]], atol=1e-9)
    assert fit_quadratic(np.sign(points), points[:, 0]) is None
    points = np.stack([np.resize([-1, 1], 100), np.resize([-0.1, -0.1, 0.1, 0.1], 100)], 1)
    assert [len(principal_coordinates(points, spread)[1]) for spread in (0.05, 0.2, math.e)] == [2, 1, 0]
