"""The active set, as the basis sees it."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_sso._solver.rule import Memory
from torch_sso._vector.flat import FlatView
from torch_sso.lqnsso._subspace.basis import Basis

_GATHERED = 2**19  # entries of the basis at a time


class ActiveSet(Memory):
    """A `mask` of entries, and the products of the basis's rows over them.

    The products follow the set through the columns that join or leave, and the basis through one pass for
    its new rows. Computing them afresh would cost as much as a compression, in every iteration.
    """

    def __init__(self, view: FlatView, basis: Basis) -> None:
        self._view, self._basis, self._revision = view, basis, basis.revision
        self.mask = torch.zeros_like(view.zeros(), dtype=torch.bool)
        self._products = torch.zeros(0, 0, dtype=torch.float64, device="cpu")

    def move_to(self, mask: Tensor) -> bool:
        """Return whether that is another set."""
        basis, size, known = self._basis, len(self._basis), len(self._products)
        places = (mask != self.mask).nonzero()[:, 0]
        changed = self._view.anywhere(places >= 0)
        if self._revision != basis.revision or not known:
            self._revision, self._products = basis.revision, self._products.new_zeros(size, size)
            self.mask.zero_()
            self.switch(mask.nonzero()[:, 0])
            return changed
        if known < size:
            products = self._products = F.pad(self._products, (0, size - known) * 2)
            new = basis.rows.masked_products(known, size, self.mask)
            products[known:] = self._view.ranks.total(new).cpu()
            products[:known, known:] = products[known:, :known].T
        if changed:
            self.switch(places)
        return changed

    def switch(self, places: Tensor, *vectors: Tensor) -> Tensor:
        """Activate these entries if they are free, and the reverse.

        Returns the coordinates of `vectors`, which have a value for each place and are zero elsewhere.
        """
        size, was_active = len(self._basis), self.mask[places]
        self.mask[places] = ~was_active
        values = torch.stack([1 - 2 * was_active.to(self._view.dtype), *vectors])
        sums, most = values.new_zeros(size + len(vectors), size), max(_GATHERED // size, 1)
        for part, own in zip(places.split(most), values.split(most, 1)):
            columns = self._basis.rows.columns(part, size)
            sums.addmm_(torch.cat([columns * own[0], own[1:]]), columns.T)
        sums = self._view.ranks.total(sums).cpu().double()
        self._products += sums[:size]
        return sums[size:] @ torch.from_numpy(self._basis.factor).T

    def gram(self) -> Tensor:
        """D Dᵀ over the active entries."""
        factor = torch.from_numpy(self._basis.factor)
        return factor @ self._products @ factor.T

    def state(self) -> dict[str, Any]:
        products = self._products if self._revision == self._basis.revision else self._products[:0, :0]
        return {"active_set": {"mask": self.mask.to(self._view.dtype), "products": products.numpy()}}

    def load(self, state: dict[str, Any]) -> None:
        """After the basis, which may have been rebuilt for another dtype or a shorter history."""
        mask, products = state["active_set"]["mask"], state["active_set"]["products"]
        self.mask.copy_(mask)
        if mask.dtype == self._view.dtype and len(state["basis"]["rows"]) == len(self._basis):
            self._revision, self._products = self._basis.revision, torch.from_numpy(products)
