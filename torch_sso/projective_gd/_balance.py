"""Balancing: evens a weight matrix's recent move out over its singular directions, and keeps its length."""

import math
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sso._vector.flat import Groups
from torch_sso._vector.matrix_view import matrix_shape, sharded_sides
from torch_sso._vector.transfer import upload
from torch_sso.projective_gd._gradient_jump import GradientJumper
from torch_sso.projective_gd._judge import Pause, judge
from torch_sso.projective_gd._layout import Piece, Stack, Vector
from torch_sso.projective_gd._polar import Polar
from torch_sso.projective_gd._source import has_decay
from torch_sso.projective_gd._space import Space, differs, row_dots
from torch_sso.projective_gd._storage import Storage, is_large

PERIOD = 5
_STRAIGHT, _RAMP = 0.95, 0.15  # no balancing above this cosine between moves, and all of it this far below
_BLOCK, _LARGE_MODELS_BLOCK = 128, 64
# What is known of each matrix. The last is the correction's product with the gradients since it was made.
_SCORES = ("earned", "typical", "gate", "weight_sum", "slope")
Pulled = Callable[[Piece, Tensor], Tensor]  # of a piece, and of the parameters there


def is_matrix(param: Tensor) -> bool:
    return param.dim() > 1 and min(matrix_shape(param)[0], math.prod(param.shape[1:])) > 1


def can_balance(param: Tensor) -> bool:
    return is_matrix(param) and len(sharded_sides(param)) < 2


class Balancer:
    """A matrix's move is its distance from the `anchor`, which is read every five steps.

    Before the fifth, the move so far is noted as `last_move`. That gives the cosine with the one before, and
    shows which entries the fifth step moves: no others are touched, whatever edits are part of the move.
    Weights are decided on the device, so only `end_window` synchronises with the host.

    The gradients that judge a correction are the growth of the jumper's `gradient_sum` in five steps.
    Under weight decay, only the entries that it knows to have been `pulled` by a gradient are touched.
    """

    def __init__(self, space: Space, members: list[int], jumper: GradientJumper, storage: Storage) -> None:
        self._space, self.members, self._jumper = space, members, jumper
        self._anchor, self._last_move, self._correction = (
            space.zeros(dtypes, members=members)
            for dtypes in (space.dtypes, storage.for_moves(space), storage.for_moves(space))
        )
        self._steps = self._chances = 0
        self._pauses = [Pause() for _ in members]
        self._scores = torch.zeros(len(_SCORES), len(members), dtype=space.dtype, device=space.device)
        self._plan: _Plan | None = None

    def before_step(self) -> None:
        plan = self._current_plan() if self._steps in (0, PERIOD - 1) else None
        if plan and self._steps:
            self._note_move(plan)
        elif plan:
            self._space.copy(self._anchor, plan.members)

    def count_step(self) -> bool:
        """Return whether it is time to `balance`."""
        self._steps += 1
        return self._steps >= PERIOD

    def has_work(self) -> bool:
        return not all(pause.left for pause in self._pauses)

    def balance(self, groups: Groups, is_undisturbed: Tensor | None) -> None:
        """Both have an item for every parameter."""
        if plan := self._current_plan():
            assert is_undisturbed is not None
            signs = list(map(self._jumper.source.sign, groups))
            pulled = self._jumper.pulled if has_decay(groups) else None
            self._correct(plan, signs, is_undisturbed[plan.indices], pulled)
        self._steps, self._chances = 0, self._chances + 1
        # What a matrix did before its pause is too old to judge by.
        if waking := [member for member, pause in zip(self.members, self._pauses) if pause.left == 1]:
            torch._foreach_zero_([own[m] for m in waking for own in (self._last_move, self._correction)])
        for pause in self._pauses:
            pause.count()

    def end_window(self) -> tuple[float, float]:
        """Call before `gradient_sum` is cleared. Return the mean weights, as applied and as earned."""
        slopes = self._scores[-1]
        if not self._steps:  # no gradient has come since, and this spares a pass
            slopes.zero_()
        elif plan := self._current_plan():
            later = self._space.by_member(plan.pieces, ([views.slopes()] for views in plan.views))
            slopes[plan.places] += later[0]
        earned, _, _, weights, _ = self._scores.tolist()
        self._scores[_SCORES.index("weight_sum")].zero_()
        for pause, weight in zip(self._pauses, weights):
            pause.review(weight)
        if self._steps:
            slopes.masked_fill_(upload([pause.left > 0 for pause in self._pauses], slopes.device), 0)
        chances, self._chances = self._chances, 0
        return sum(weights) / max(chances * len(weights), 1), sum(earned) / len(earned)

    def vectors(self) -> dict[str, Vector]:
        return {"anchor": self._anchor, "last_move": self._last_move, "correction": self._correction}

    def numbers(self) -> dict[str, Any]:
        scores = dict(zip(_SCORES, self._scores.cpu().double().numpy().copy()))
        counts = {"steps": self._steps, "chances": self._chances, "pauses": list(map(asdict, self._pauses))}
        return {"members": self.members, **counts, **scores}

    def restore(self, numbers: dict[str, Any]) -> None:
        self._steps, self._chances = numbers["steps"], numbers["chances"]
        self._pauses = [Pause(**pause) for pause in numbers["pauses"]]
        for row, name in zip(self._scores, _SCORES):
            row.copy_(torch.from_numpy(numbers[name]).to(row.dtype))

    def _current_plan(self) -> "_Plan | None":
        awake = [member for member, pause in zip(self.members, self._pauses) if not pause.left]
        if awake and (self._plan is None or self._plan.awake != awake):
            vectors = self._anchor, self._last_move, self._correction, self._jumper.gradient_sum
            self._plan = _Plan(self._space, self.members, awake, *vectors)
        return self._plan if awake else None

    def _note_move(self, plan: "_Plan") -> None:
        space, tensors, sums = self._space, self._space.tensors(), []
        for views in plan.views:
            move = space.read(views.piece, tensors.__getitem__) - views.anchor
            moves, lasts = views.piece.rows(move), views.piece.rows(views.last_move.to(move.dtype))
            sums.append([row_dots(moves, lasts), row_dots(moves, moves), row_dots(lasts, lasts)])
            views.last_move.copy_(move)
        table = space.by_member(plan.pieces, sums)
        cosine = table[0] / table[1:].sqrt().prod(0)
        gate = cosine.sub_(_STRAIGHT).div_(-_RAMP).clamp_(0, 1).nan_to_num_(0)
        self._scores[_SCORES.index("gate"), plan.places] = gate

    def _correct(
        self, plan: "_Plan", signs: list[float], is_undisturbed: Tensor, pulled: Pulled | None
    ) -> None:
        """Judge the last correction, and add weight × (even move − move)."""
        space, tensors = self._space, self._space.tensors()
        measured = [
            views.measure_move(space.read(views.piece, tensors.__getitem__), pulled) for views in plan.views
        ]
        plan.polar()
        sums = [[*own, views.mask_even_move()] for views, own in zip(plan.views, measured)]
        table = space.by_member(plan.pieces, sums)
        size, length, even_length = table[1:].sqrt().unbind()
        earned, typical, gate, weight_sum, slope = self._scores[:, plan.places].unbind()
        earned, typical = judge(earned, typical, (slope + table[0]) * plan.descents(signs))
        # A move near the parameters' resolution is mostly rounding, and so would its correction be.
        is_sound = (length > plan.resolution * size) & (size.add(length, alpha=2) < plan.largest)
        is_sound &= (even_length > 0) & is_undisturbed
        weight = earned * gate * is_sound
        scale = (length / even_length).masked_fill_(~is_sound, torch.nan)  # which clears the correction
        slopes = ([views.correct(scale[views.columns], weight[views.columns])] for views in plan.views)
        slope = space.by_member(plan.pieces, slopes)[0]
        space.move(self._anchor, plan.pieces, plan.is_awake, -1.0)
        self._scores[:, plan.places] = torch.stack([earned, typical, gate, weight_sum + weight, slope])


class _Views(NamedTuple):
    """One piece of each vector, and the stages of a correction. `columns` are its matrices in the plan."""

    piece: Piece
    columns: slice
    anchor: Tensor
    last_move: Tensor
    correction: Tensor
    anchors: list[Tensor]  # these three are rows
    corrections: list[Tensor]
    gradients: list[Tensor]

    def slopes(self) -> list[Tensor]:
        """The stored correction's products with the gradients so far."""
        if self.correction.dtype == self.anchor.dtype:
            return row_dots(self.corrections, self.gradients)
        return row_dots(self.piece.rows(self.correction.to(self.anchor.dtype)), self.gradients)

    def measure_move(self, now: Tensor, pulled: Pulled | None) -> list[list[Tensor]]:
        """The anchor becomes the move. Return the slopes, and the squares of the matrices and their moves."""
        move, sums = self.anchor, [self.slopes(), row_dots(self.anchors, self.anchors)]
        torch.sub(now, move, out=move)
        moved = differs(move.to(self.last_move.dtype), self.last_move)
        move.mul_(pulled(self.piece, now).mul_(moved).ne_(0) if pulled else moved)
        return [*sums, row_dots(self.anchors, self.anchors)]

    def mask_even_move(self) -> list[Tensor]:
        """It is in the place of the correction. Return its squares."""
        even = self.correction.to(self.anchor.dtype).mul_(differs(self.anchor, 0))
        self.correction.copy_(even)
        rows = self.corrections if even is self.correction else self.piece.rows(even)
        return row_dots(rows, rows)

    def correct(self, scales: Tensor, weights: Tensor) -> list[Tensor]:
        """The move becomes minus the weighted correction. Return minus the unweighted one's slopes."""
        for row, even, scale in zip(
            self.anchors, self.corrections, self.piece.factors(scales.to(self.anchor))
        ):
            row.addcmul_(even, scale, value=-1)
        self.correction.copy_(self.anchor.nan_to_num_(0, 0, 0)).neg_()
        slopes = row_dots(self.anchors, self.gradients)
        for row, weight in zip(self.anchors, self.piece.factors(weights.to(self.anchor))):
            row.mul_(weight)
        return slopes


class _Plan:
    """The work on the matrices that are `awake`. One that pauses between them is computed, but never moved.

    `members` are in the order of the buffers. `places` are theirs among the balanced, `indices` among all.
    """

    def __init__(self, space: Space, balanced: list[int], awake: list[int], *vectors: Vector) -> None:
        self.awake, chosen = awake, set(awake)
        self.is_awake = [member in chosen for member in range(len(space.params))]
        stacks = []
        for members, size in space.layout.stacks(balanced):
            if at := [place for place, member in enumerate(members) if member in chosen]:
                stacks.append(Stack(members[at[0] : at[-1] + 1], size))
        self.members = [member for stack in stacks for member in stack.members]
        self.pieces = space.layout.pieces(stacks)
        self.views = [self._views_of(piece, vectors) for piece in self.pieces]
        block = _LARGE_MODELS_BLOCK if is_large(space) else _BLOCK
        self.polar = Polar(space, stacks, vectors[0], vectors[2], block)
        places = {member: place for place, member in enumerate(balanced)}
        self.places, self.indices = upload([[places[m] for m in self.members], self.members], space.device)
        self._on_device = partial(upload, device=space.device, dtype=space.dtype)
        self.resolution = self._on_device([2 * space.limits[member].eps for member in self.members])
        self.largest = self._on_device([space.limits[m].max * self.is_awake[m] for m in self.members])
        self._signs: list[float] = []

    def descents(self, signs: list[float]) -> Tensor:
        """What turns a product with the gradient into the fall of the objective, or into no evidence."""
        if signs != self._signs:
            descents = [-signs[member] * self.is_awake[member] for member in self.members]
            self._signs, self._descents = signs, self._on_device(descents)
        return self._descents

    def _views_of(self, piece: Piece, vectors: tuple[Vector, ...]) -> _Views:
        anchor, last_move, correction, gradient = map(piece.of, vectors)
        first = self.members.index(piece.members[0])
        rows = map(piece.rows, (anchor, correction, gradient))
        return _Views(piece, slice(first, first + len(piece.members)), anchor, last_move, correction, *rows)
