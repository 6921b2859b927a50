"""Each problem's inverse Hessian: a dense matrix, or its last secant pairs."""

import torch
from torch import Tensor

from torch_sso._vector.allocation import allocate
from torch_sso._vector.transfer import can_write_product, on_any_device
from torch_sso.lqnsso._update import typical_sizes
from torch_sso.minimization._batch.rows import Rowwise, choose, constant, dot, fill, times


class Dense(Rowwise):
    """H = κK + γA, as in LQNSSO. `parts` has K and A side by side, `scale` is γ, and `weight` is κ."""

    def __init__(self, x: Tensor) -> None:
        count, self._size = x.shape
        self.parts = allocate((count, self._size, 2 * self._size), x.dtype, x.device, "history_size")
        self.scale, self.weight = x.new_ones(count), x.new_ones(count)

    def scale_learned(self, factors: Tensor) -> None:
        self.weight = self.weight * factors

    def forget(self, rows: Tensor) -> None:
        fill(rows, 0, self.parts)
        fill(rows, 1, self.weight)

    def start(self, rows: Tensor | slice, x: Tensor) -> Tensor:
        """Give these empty models their first A, and return the typical sizes that it is made of."""
        sizes = typical_sizes(x)
        self.parts.diagonal(self._size, 1, 2)[rows] = sizes.square()
        return sizes

    def adopt(self, rows: Tensor, is_new: Tensor, matrices: Tensor) -> None:
        """Where it `is_new`, a measured matrix becomes H, except for the entries for which it is 0."""
        unexplored = (matrices.diagonal(0, 1, 2) == 0).to(matrices.dtype).diag_embed()
        parts = torch.cat([matrices / self.weight[rows, None, None], unexplored], 2)
        self.parts[rows] = torch.where(is_new[:, None, None], parts, self.parts[rows])

    def times(self, vectors: Tensor) -> Tensor:
        learned, unexplored = times(vectors, self.parts).chunk(2, 1)
        return torch.addcmul(learned * self.weight[:, None], unexplored, self.scale[:, None])

    def update(self, shift: Tensor, change: Tensor, learns: Tensor) -> None:
        """Each pair has sᵀy = 1, or is 0."""
        products = times(change, self.parts).view(len(shift), 2, -1)
        bends = dot(products, change[:, None])
        bends[:, 0].add_(self.weight.reciprocal())
        for_k, for_a = torch.addcmul(products.neg(), shift[:, None], bends[:, :, None], value=0.5).unbind(1)
        zeros = constant(0, shift.dtype, shift.device).expand_as(shift)
        right = torch.cat([for_k, for_a, shift, zeros, zeros, shift], 1).view(len(shift), 3, -1)
        left = torch.stack([shift, for_k, for_a], 1).mT
        if can_write_product(shift.device):
            self.parts.baddbmm_(left, right)
        else:
            self.parts += left @ right

    def pinned(self) -> "_Matrices":
        learned, unexplored = self.parts.chunk(2, 2)
        return _Matrices(
            torch.addcmul(learned * self.weight[:, None, None], unexplored, self.scale[:, None, None])
        )


class _Matrices:
    def __init__(self, matrices: Tensor) -> None:
        self._matrices = matrices

    def respond(self, fixed: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """The forces on the `fixed` entries that move those as `wanted`, and the move of all."""
        weights = fixed.to(wanted.dtype)
        system = (self._matrices * weights[:, None]).mul_(weights[:, :, None])
        system.diagonal(0, 1, 2).add_(1 - weights)
        root, failure = on_any_device(torch.linalg.cholesky_ex, system.mT)
        half = torch.linalg.solve_triangular(root, wanted[:, :, None], upper=False)
        forces = choose(
            failure == 0, torch.linalg.solve_triangular(root.mT, half, upper=True)[:, :, 0], torch.nan
        )
        return forces, times(forces, self._matrices)


class Pairs(Rowwise):
    """H = γI + WᵀNW, in Byrd, Nocedal and Schnabel's compact form. `rows` (W) has the s and then the y."""

    def __init__(self, x: Tensor, history: int, dtype: torch.dtype) -> None:
        count, size = x.shape
        self._history, dtype = history, torch.promote_types(dtype, torch.float32)
        self.rows = allocate((count, 2 * history, size), dtype, x.device, "history_size")
        self.inverse, self.gram = x.new_zeros(2, count, history, history)  # of the upper part of SYᵀ, and YYᵀ
        self.slot = torch.zeros(count, dtype=torch.long, device=x.device)
        self.scale = x.new_ones(count)

    def scale_learned(self, factors: Tensor) -> None:
        """Stale pairs soon leave a short history anyway."""

    def forget(self, rows: Tensor) -> None:
        fill(rows, 0, self.rows, self.inverse, self.gram)

    def start(self, rows: Tensor | slice, x: Tensor) -> Tensor:
        return torch.ones_like(x[:, :1])

    def times(self, vectors: Tensor) -> Tensor:
        scale, (along_s, along_y) = self.scale[:, None], self.project(vectors).chunk(2, 1)
        u = times(along_s, self.inverse.mT)
        w = times(u + scale * (times(u, self.gram) - along_y), self.inverse)
        return torch.addcmul(self.combine(torch.cat([w, -scale * u], 1)), vectors, scale)

    def update(self, shift: Tensor, change: Tensor, learns: Tensor) -> None:
        """Each pair has sᵀy = 1, or is 0. It takes the place of its problem's oldest."""
        problems, history = torch.arange(len(shift), device=shift.device), self._history
        for slot, vector in ((self.slot, shift), (self.slot + history, change)):
            self.rows[problems, slot] = choose(learns, vector.to(self.rows.dtype), self.rows[problems, slot])
        is_new = (torch.arange(history, device=shift.device) == self.slot[:, None]) & learns[:, None]
        in_row, in_column = is_new[:, :, None], is_new[:, None]
        along_s, along_y = self.project(change).chunk(2, 1)
        self.inverse.masked_fill_(in_row | in_column, 0)
        column = is_new.to(along_s.dtype) - times(along_s, self.inverse.mT)
        self.inverse = torch.where(in_column, column[:, :, None], self.inverse)
        self.gram = torch.where(
            in_row, along_y[:, None], torch.where(in_column, along_y[:, :, None], self.gram)
        )
        self.slot = (self.slot + learns) % history

    def project(self, vectors: Tensor) -> Tensor:
        return times(vectors.to(self.rows.dtype), self.rows.mT).to(vectors.dtype)

    def combine(self, weights: Tensor) -> Tensor:
        return times(weights.to(self.rows.dtype), self.rows).to(weights.dtype)

    def pinned(self) -> "_Compact":
        scale, inverse = self.scale[:, None, None], self.inverse
        corner, side = inverse.mT @ (inverse + scale * self.gram @ inverse), -scale * inverse
        return _Compact(self, torch.cat([torch.cat([corner, side.mT], 2), torch.cat([side, 0 * side], 2)], 1))


class _Compact:
    def __init__(self, pairs: Pairs, middle: Tensor) -> None:
        self._pairs, self._middle = pairs, middle

    def respond(self, fixed: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """As for matrices, by Woodbury's identity."""
        pairs, scale = self._pairs, self._pairs.scale[:, None]
        system = self._middle @ ((pairs.rows * fixed[:, None]) @ pairs.rows.mT).to(wanted.dtype)
        system.diagonal(0, 1, 2).add_(scale)
        weights, _ = on_any_device(torch.linalg.solve_ex, system, times(pairs.project(wanted), self._middle))
        bulk = pairs.combine(weights)
        forces = (wanted - bulk) * fixed / scale
        return forces, torch.addcmul(bulk, forces, scale)


Model = Dense | Pairs
