"""What the wrapper takes for a step's gradient: `.grad`, or the move that the inner optimizer makes."""

import math
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sso._vector.flat import Groups, learning_rates
from torch_sso._vector.transfer import upload
from torch_sso.projective_gd._inner import is_named, state_of
from torch_sso.projective_gd._layout import Piece, Vector
from torch_sso.projective_gd._space import Space, dot
from torch_sso.projective_gd._weight_decay import complete_gradient

_USUAL_MOMENTUM, _MOST_MOMENTUM = 0.9, 0.99
_WINDOWS_MOMENTUM = 0.96  # it remembers 25 steps, which is the default window
_COASTING = 0.1  # below this share of all moves' relative change, an entry's move counts as constant
Steered = Callable[[Piece, Tensor], Tensor]


class Gradients:
    """For an optimizer that is known to use `.grad` as it stands. `Run` reads it."""

    name = "gradients"

    def __init__(self, space: Space) -> None:
        self._space = space

    def sign(self, group: dict[str, Any]) -> float:
        """-1 where the gradient is that of a gain."""
        return -1.0 if group.get("maximize") else 1.0

    def shows_slopes(self, inner: Optimizer) -> bool:
        """Whether a window's total is near enough to its gradients to go by."""
        return True

    def steering(self, mean: Vector, last: Vector, rate_change: float) -> Steered:
        """What clears a piece's mask where this window's `mean` and the `last` show nothing of the loss."""
        return lambda piece, mask: mask

    def before_step(self, inner: Optimizer, total: Vector) -> None:
        """With `after_step`, it may add to the `total` of the window's gradients."""

    def after_step(self, total: Vector) -> None: ...

    def carry_over(self, total: Vector) -> None:
        """Once this step's `total` has been used, add what the next owes to it. No other state is left."""

    def pulled(self, total: Tensor, x: Tensor, steps: int) -> Tensor:
        """0 for an entry that has had no gradient in so many `steps`, so that only weight decay moves it."""
        return total

    def complete(self, inner: Optimizer, mean: Vector, x: Vector, steps: int, active: list[bool]) -> None:
        """Turn a window's `mean` into that of the whole objective, and leave 0 where nothing has pulled."""
        complete_gradient(inner, self._space, mean, x, active)


class Moves:
    """For any other. It may clip and noise the gradients for privacy, so nothing of them is ever read.

    The reversed move u stands in, as in Anderson's "Iterative Procedures for Nonlinear Integral Equations".
    A momentum β would make each move look as if it were right to go on, so a step counts as
    (u - β u_before) / (1 - β). Weight decay is taken out and put back, to show what only it moves.
    """

    name = "moves"

    def __init__(self, space: Space) -> None:
        self._space, self._move = space, space.zeros()
        self._carries: list[float] = []
        self._owes = False

    def sign(self, group: dict[str, Any]) -> float:
        return 1.0

    def shows_slopes(self, inner: Optimizer) -> bool:
        """Taking out a long momentum leaves mostly noise. A schedule-free average remembers the whole run."""
        momenta = [_momentum(inner, group) for group in inner.param_groups if group["params"]]
        return max(momenta) <= _WINDOWS_MOMENTUM and not is_named(inner, ("schedulefree",))

    def steering(self, mean: Vector, last: Vector, rate_change: float) -> Steered:
        """The sign of a momentum keeps a dead unit coasting. That looks like a slope without an end."""

        def change(piece: Piece) -> Tensor:
            return torch.sub(now := piece.of(mean), piece.of(last).to(now), alpha=rate_change)

        def squares(piece: Piece) -> Tensor:
            return torch.stack([dot(each, each) for each in (change(piece), piece.of(mean))])

        def steered(piece: Piece, mask: Tensor) -> Tensor:
            own, share = change(piece).abs_(), max(least, torch.finfo(piece.of(last).dtype).eps)
            return mask.mul_(torch.ge(own, piece.of(mean).abs().mul_(share), out=own))

        changed, whole = self._space.total(self._space.pieces, map(squares, self._space.pieces)).tolist()
        least = _COASTING * math.sqrt(changed / whole) if whole else 0.0
        return steered

    def before_step(self, inner: Optimizer, total: Vector) -> None:
        self.carry_over(total)  # if the last step has raised
        groups = self._space.groups_of_params(inner.param_groups)
        carries = {id(group): _carry(inner, group) for group in inner.param_groups if group["params"]}
        self._carries = [carries[id(group)] for group in groups]
        self._space.copy(self._move)
        for decay, moves in self._alike(self._decays(inner), self._move):
            torch._foreach_mul_(moves, 1 - decay)

    def after_step(self, total: Vector) -> None:
        self._space.accumulate(self._move, self._space.tensors(), -1.0)
        for weight, totals, moves in self._alike([1 + carry for carry in self._carries], total, self._move):
            torch._foreach_add_(totals, moves, alpha=weight)
        self._owes = True

    def carry_over(self, total: Vector) -> None:
        for carry, totals, moves in self._alike(self._carries, total, self._move) if self._owes else ():
            torch._foreach_add_(totals, moves, alpha=-carry)
        self._owes = False

    def pulled(self, total: Tensor, x: Tensor, steps: int) -> Tensor:
        errors = 2 * steps + 4 * max(self._carries)
        rounding = x.abs().to(total.dtype).mul_(errors * torch.finfo(total.dtype).eps)
        return torch.gt(total.abs(), rounding, out=rounding)

    def complete(self, inner: Optimizer, mean: Vector, x: Vector, steps: int, active: list[bool]) -> None:
        space, decays = self._space, self._decays(inner)
        for piece in space.pieces if any(decays) else ():
            pulled = self.pulled(piece.of(mean) * steps, piece.of(x), steps)
            piece.of(mean).mul_(pulled)
            factors = piece.factors(upload([decays[m] for m in piece.members], pulled.device, pulled.dtype))
            for row, term, factor in zip(
                piece.rows(piece.of(mean)), piece.rows(pulled.mul_(piece.of(x))), factors
            ):
                row.addcmul_(term, factor)

    def _decays(self, inner: Optimizer) -> list[float]:
        """The share of each parameter that AdamW's kind of decay would take in a step."""
        groups = [group for group in inner.param_groups if has_decay([group])]
        rates = zip(groups, learning_rates(groups))
        shares = {id(group): rate * float(group["weight_decay"]) for group, rate in rates}
        return [shares.get(id(group), 0.0) for group in self._space.groups_of_params(inner.param_groups)]

    def _alike(self, factors: list[float], *vectors: Vector) -> Iterator[Any]:
        """Each factor but 0, with the parts of the `vectors` that have it, in lists of one kind."""
        for bank in self._space.layout.banks:
            for factor, members in groupby(sorted(bank, key=factors.__getitem__), factors.__getitem__):
                if factor:
                    yield factor, *map(list, zip(*([vector[m] for vector in vectors] for m in members)))


Source = Gradients | Moves
SOURCES: dict[str, type[Source]] = {"gradients": Gradients, "moves": Moves}


def has_decay(groups: Groups) -> bool:
    return any(isinstance(decay := group.get("weight_decay"), Tensor) or decay for group in groups)


def _carry(inner: Optimizer, group: dict[str, Any]) -> float:
    beta = min(_momentum(inner, group), _MOST_MOMENTUM)
    return beta / (1 - beta)


def _momentum(inner: Optimizer, group: dict[str, Any]) -> float:
    """The longest that the group may have. Too short a one would make jumps overshoot."""
    param = next((each for each in group["params"] if state_of(inner, each)), group["params"][0])
    state = state_of(inner, param).values()
    buffers = sum(isinstance(value, Tensor) and value.shape == param.shape for value in state)
    betas = list(group["betas"]) if isinstance(group.get("betas"), tuple | list) else []
    if buffers != 1:  # the second is then for the gradient's square, whereas Lion's is a momentum
        del betas[1:2]
    named = [
        each for each in (*betas, *map(group.get, ("momentum", "beta", "beta1"))) if isinstance(each, float)
    ]
    return max(named, default=_USUAL_MOMENTUM * bool(buffers))
