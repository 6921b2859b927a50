"""The history's rows, its basis and its small matrices, against dense ones."""

import numpy as np
import pytest
import torch
from helpers import Bumpy, assert_same_vector, run

from torch_sso import LQNSSO
from torch_sso.lqnsso._subspace.basis import Basis
from torch_sso.lqnsso._subspace.curvature import InverseHessian
from torch_sso.lqnsso._subspace.rows import Rows
from torch_sso.lqnsso._subspace.square import Square, times


def holding(rows, matrix):
    for index, vector in enumerate(matrix):
        rows[index].vector.copy_(vector)
    return rows


def dense(basis):
    return torch.from_numpy(basis.factor) @ torch.stack(basis.state()["rows"]).double()


def assert_orthonormal(basis, tolerance):
    assert (dense(basis) @ dense(basis).T - torch.eye(len(basis))).abs().max() < tolerance


@pytest.mark.parametrize("length", [7, 1500])
@pytest.mark.parametrize("count, chunks", [(2, 1), (5, 2), (9, 3)])
def test_every_pass_spans_the_chunks(length, count, chunks):
    matrix, weights = torch.randn(count, length).double(), torch.randn(count + 1, count).double()
    rows, places = holding(Rows(matrix[0], 10, usual=3), matrix), torch.tensor([4, 0, 6])
    assert len(rows._chunks) == chunks
    torch.testing.assert_close(rows.products(rows[1], count), matrix @ matrix[1])
    torch.testing.assert_close(rows.gram(count), matrix @ matrix.T)
    assert torch.equal(rows.columns(places, count), matrix[:, places])
    assert torch.equal(torch.cat(list(rows.between(1, count))), matrix[1:])
    for total, keep in enumerate((False, True), 1):
        rows.combine(weights[0].numpy(), rows.spare, keep)
        torch.testing.assert_close(rows.spare.vector, total * weights[0] @ matrix)
    mixed = weights @ matrix
    torch.testing.assert_close(rows.mix(weights, measure=True), mixed @ mixed.T)
    torch.testing.assert_close(torch.cat(list(rows.between(0, count + 1))), mixed)


def test_rows_end_at_their_capacity_and_a_mix_makes_its_own_room():
    rows = holding(Rows(torch.zeros(5), 4, usual=3), torch.eye(5)[:3])
    rows.mix(torch.ones(4, 3), measure=False)
    assert rows[3].vector.tolist() == [1, 1, 1, 0, 0]
    with pytest.raises(IndexError, match="room for 4"):
        rows[4]


@pytest.mark.parametrize("error", [1e-5, 1e5])
def test_a_vector_whose_norm_is_known_roughly_is_stored_at_unit_length(error):
    basis = Basis(torch.zeros(20), 5, 20)
    for vector in torch.randn(4, 20):
        coordinates = basis.extend(vector, error * vector.norm().item(), exact=False)
        assert_same_vector(basis.combine(coordinates), vector, 1e-5)
    assert [row.norm().item() for row in basis.state()["rows"]] == pytest.approx([1] * 4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_only_a_vector_that_leaves_the_span_by_more_than_rounding_extends_it(dtype):
    (*vectors, other), basis = torch.randn(4, 50, dtype=dtype), Basis(torch.zeros(50, dtype=dtype), 6, 50)
    inside, sizes = vectors[0] - vectors[1], []
    for vector in (*vectors, inside, inside + 1e3 * torch.finfo(dtype).eps * other):
        basis.extend(vector, vector.norm().item())
        sizes.append(len(basis))
    assert sizes == [1, 2, 3, 3, 4]


@pytest.mark.parametrize("dtype, tolerance", [(torch.float32, 5e-4), (torch.float64, 1e-9)])
@pytest.mark.parametrize("gap", [1.0, 1e-2, 1e-4])
@pytest.mark.parametrize("adopts", [False, True])
def test_rows_of_any_length_and_angle_become_a_basis(dtype, tolerance, gap, adopts):
    matrix = torch.randn(5, 40, dtype=dtype)
    matrix[4] = matrix[3] + gap * matrix[4]
    matrix *= torch.logspace(-6, 2, 5)[:, None]
    basis = Basis(matrix[0], 6, 40)
    if adopts:
        holding(basis.rows, matrix)
        found = basis.adopt(5)
    else:
        found = [basis.extend(vector, vector.norm().item()) for vector in matrix]
    assert_orthonormal(basis, tolerance)
    for coordinates, vector in zip(found, matrix):
        assert_same_vector(
            torch.from_numpy(coordinates) @ dense(basis)[: len(coordinates)], vector, tolerance
        )


def test_a_rotation_mends_a_basis_that_has_drifted():
    basis = Basis(torch.zeros(9).double(), 5, 9)
    basis.load({"factor": np.eye(1), "rows": list(torch.eye(9).double()[:1])})
    basis.load({"factor": np.eye(4), "rows": list(torch.eye(9).double()[:4] + 0.01)})
    basis.rotate(np.eye(4)[:, :3])
    assert_orthonormal(basis, 1e-12)


def test_square_matrices_keep_their_values_and_their_layout_as_they_grow():
    square, values = Square(np.zeros((2, 0, 0))), np.random.default_rng(0).normal(size=(2, 180, 180))
    for side in (1, 2, 56, 57, 129, 180):
        old = square.values.shape[-1]
        square.grow(side)
        assert np.array_equal(square.values, np.pad(values[:, :old, :old], [(0, 0), *[(0, side - old)] * 2]))
        square.values[:] = part = values[:, :side, :side]
        assert square.values.strides == Square(part).values.strides
        np.testing.assert_allclose(times(square.values, part[0, 0]), part @ part[0, 0], atol=1e-12)
        np.testing.assert_allclose(times(square.values[1].T, part[0, 0]), part[0, 0] @ part[1], atol=1e-12)


@pytest.mark.parametrize("side", [5, 129])
def test_small_and_large_matrices_are_updated_alike(side):
    values, pairs = np.split(np.random.default_rng(0).normal(size=(2, side + 2, side)), [side], 1)
    square, outer = Square(values), pairs[0, 0, :, None] * pairs[:, 1, None]
    square.multiply(0, 3)
    square.add_crossed(pairs[0, 0], pairs[:, 1])
    square.grow(side + 1)
    expected = values * [[[3]], [[1]]] + outer + outer.transpose(0, 2, 1)
    np.testing.assert_allclose(square.values, np.pad(expected, [(0, 0), (0, 1), (0, 1)]), atol=1e-12)


def test_eigenvalues_that_rounding_has_lost_are_raised_to_a_floor():
    model = InverseHessian(2.0, np.stack([np.diag([-1e-9, 6.0, 20.0, 2e3]), np.zeros((4, 4))]))
    np.testing.assert_allclose(model.most_unusual(3)[0], [1e-11, 1e3, 10])


@np.errstate(over="ignore")
def test_a_model_that_overflows_beside_its_scale_is_not_finite():
    assert not InverseHessian(1e-200, np.full((2, 1, 1), 1e200)).is_finite()


@pytest.mark.parametrize(
    "options, rows", [({"variant": "published"}, (17, 17)), ({}, (13, 12)), ({"bounds": (-9, 9)}, (17, 13))]
)
def test_a_checkpoints_stack_has_room_for_the_history_and_six_more_vectors(options, rows):
    for problem, expected in zip((Bumpy(30), Bumpy(5)), rows):
        optimizer = LQNSSO([problem.x], max_iter=9, history_size=6, **options)
        run(optimizer, problem)
        assert len(optimizer.state_dict()["state"][0]["sso_rows"]) == expected
