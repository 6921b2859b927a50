"""One side's Kronecker factor: block-diagonal, batched over matrices of one shape, and its fit."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_sso._vector.transfer import can_write_product, upload

_DAMPING = 1e-4  # times the mean diagonal; float32 sums are not definite with much less
_SHRINKAGE = 0.03
_LARGE = 2**16  # entries


class Blocks:
    """A block-diagonal matrix for each of several parameters, in the shape (count, blocks, size, size).

    Where the blocks overhang the side, they act on zeros.
    """

    def __init__(self, blocks: Tensor, like: Tensor, rows: slice | None) -> None:
        self.size, blocks = blocks.shape[-1], upload(blocks.contiguous(), like.device, like.dtype)
        self._blocks = blocks[:, rows or slice(None), 0] if self.size == 1 else blocks.flatten(0, 1)

    def times(self, matrices: Tensor) -> Tensor:
        """The product with `matrices`, of shape (vectors, count, side, other side)."""
        if self.size == 1:
            return self._blocks * matrices
        (vectors, _, side, other), whole = matrices.shape, padded(matrices, self.size)
        shape = self._blocks.shape[0], self.size, other
        if vectors == 1:  # as in every iteration, where the broadcasting would cost as much as the product
            product = torch.bmm(self._blocks, whole.reshape(shape)).view(whole.shape)
        else:
            product = (self._blocks @ whole.reshape(vectors, *shape)).view(whole.shape)
        return product if whole is matrices else product[:, :, :side]

    def write_from_right(self, matrices: Tensor, out: Tensor) -> bool:
        """Write `times(matrices.mT).mT` with no copies, if it is one large matrix that allows that."""
        (vectors, count, rows, side), size = matrices.shape, self.size
        is_plain = vectors == count == 1 and size > 1 and not side % size and matrices.is_contiguous()
        if (
            fits := is_plain
            and rows * side > _LARGE
            and matrices is not out
            and can_write_product(out.device)
        ):
            source, target = (each.view(rows, -1, size).transpose(0, 1) for each in (matrices, out))
            torch.bmm(source, self._blocks.mT, out=target)
        return fits


def block_squares(matrices: Tensor, size: int) -> Tensor:
    """The diagonal blocks of X Xᵀ, summed over the vectors, for `matrices` as in `Blocks.times`."""
    blocks = padded(matrices, size).contiguous().unflatten(2, (-1, size))
    return (blocks @ blocks.mT).sum(0)


def padded(matrices: Tensor, size: int) -> Tensor:
    """With rows of zeros added, up to a whole number of blocks of `size`."""
    overhang = -matrices.shape[2] % size
    return F.pad(matrices, (0, 0, 0, overhang)) if overhang else matrices


def correction(factor: Tensor, moves: Tensor, changes: Tensor, samples: int, power: float) -> Tensor:
    """The triangular T that turns the `factor` L into L T, or the identity where the fit fails.

    `moves` and `changes` are Cs and Cy in today's coordinates, each a sum over `samples` vectors. With
    a `power` of 1, P = T Tᵀ solves P Cy P = Cs. All are float64 blocks on the host, and the sums are
    overwritten.
    """
    result = _solution(*_regularised(factor, moves, changes, samples), power)
    # Both the factor and its inverse have to stay far inside float32's range.
    sizes = (factor.diagonal(dim1=2, dim2=3) * result.diagonal(dim1=2, dim2=3)).log().abs()
    sound = (sizes < math.log(1e8)).flatten(1).all(1) & result.isfinite().flatten(1).all(1)
    return torch.where(sound.view(-1, 1, 1, 1), result, _identity(factor))


def _regularised(factor: Tensor, moves: Tensor, changes: Tensor, samples: int) -> tuple[Tensor, Tensor]:
    """In place: beside a small model's history, every copy of the blocks counts."""
    size, identity = factor.shape[-1], _identity(factor)

    def mean(blocks: Tensor) -> Tensor:
        return blocks.sum((1, 2, 3), keepdim=True) / (factor.shape[1] * size)

    # The damping is a multiple of the identity in the parameters' own coordinates, which bounds L's range.
    squeeze = inverted(factor)
    stretch, squeeze = factor.mT @ factor, squeeze @ squeeze.mT
    moves += _DAMPING * mean(moves * stretch) * squeeze
    changes += _DAMPING * mean(changes * squeeze) * stretch
    shrinkage = (_SHRINKAGE * size / samples + 1e-6) * identity
    for sums in (moves, changes):
        sums += mean(sums * identity) * shrinkage
    return moves, changes


def _solution(moves: Tensor, changes: Tensor, power: float) -> Tensor:
    if moves.shape[-1] == 1:
        return (moves / changes) ** (power / 4)
    root = changes.mT.copy_(_cholesky(changes))
    values, half = eigh(moves.copy_(root.mT @ moves @ root))
    half = torch.linalg.solve_triangular(root.mT, half.mul_(values[..., None, :] ** 0.25), upper=True)
    if power < 1:
        values, half = eigh(moves.copy_(half @ half.mT))
        half.mul_(values[..., None, :] ** (power / 2))
    return _cholesky(half @ half.mT)


def _identity(blocks: Tensor) -> Tensor:
    return torch.eye(blocks.shape[-1], dtype=blocks.dtype, device=blocks.device)


def inverted(triangles: Tensor) -> Tensor:
    if triangles.shape[-1] == 1:
        return 1 / triangles
    return torch.linalg.solve_triangular(triangles, _identity(triangles), upper=False)


def _cholesky(blocks: Tensor) -> Tensor:
    """NaN for a block that is not definite."""
    root, failures = torch.linalg.cholesky_ex(blocks)
    return root.masked_fill_(failures.bool()[..., None, None], math.nan)


def eigh(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """NaN eigenvalues for a block that is not finite, on which torch would raise."""
    spoiled = 0 * blocks.sum((2, 3))[..., None]
    try:
        values, vectors = torch.linalg.eigh(torch.where(spoiled[..., None] == 0, blocks, 0))
    except torch.linalg.LinAlgError:
        return math.nan * blocks[..., 0], blocks
    return values + spoiled, vectors
