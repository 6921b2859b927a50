"""Balancing: evens a weight matrix's recent move out over its singular directions, and keeps its length."""

import math
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from torch_sso._vector.matrix_view import matrix_shape
from torch_sso._vector.transfer import copy_each
from torch_sso.projective_gd._judge import Pause, judge
from torch_sso.projective_gd._polar import Polar, sharded_sides
from torch_sso.projective_gd._space import Piece, Space, Vector, differs, dot
from torch_sso.projective_gd._storage import Storage, is_large

PERIOD = 5
_STRAIGHT, _RAMP = 0.95, 0.15  # no balancing above this cosine between moves, and all of it this far below
_BLOCK, _LARGE_MODELS_BLOCK = 128, 64
# What is known of each matrix. The last is the correction's product with the gradients since it was made.
_SCORES = ("earned", "typical", "gate", "weight_sum", "slope")


def is_matrix(param: Tensor) -> bool:
    return param.dim() > 1 and min(matrix_shape(param)[0], math.prod(param.shape[1:])) > 1


def can_balance(param: Tensor) -> bool:
    return is_matrix(param) and len(sharded_sides(param)) < 2


class Balancer:
    """A matrix's move is its distance from the `anchor`, which is read every five steps.

    Before the fifth, the move so far is noted as `last_move`. That gives the cosine with the one before, and
    shows which entries the fifth step moves: no others are touched, whatever edits are part of the move.
    Weights are decided on the device, so only `end_window` synchronises with the host.

    `gradient_sum` is the jumper's. The gradients that judge a correction are its growth in five steps.
    """

    def __init__(self, space: Space, members: list[int], gradient_sum: Vector, storage: Storage) -> None:
        self._space, self.members, self._gradient_sum = space, members, gradient_sum
        self._anchor, self._last_move, self._correction = (
            dict(zip(members, space.zeros(dtypes, members=members)))
            for dtypes in (space.dtypes, storage.for_moves(space), storage.for_moves(space))
        )
        self._steps = self._chances = 0
        self._pauses = [Pause() for _ in members]
        self._scores = torch.zeros(len(_SCORES), len(members), dtype=space.dtype, device=space.device)
        self._awake: _Awake | None = None

    def before_step(self) -> None:
        awake = self._awake_ones() if self._steps in (0, PERIOD - 1) else None
        if awake and self._steps:
            self._note_move(awake)
        elif awake:
            tensors = self._space.tensors()
            copy_each([self._anchor[m] for m in awake.members], [tensors[m] for m in awake.members])

    def count_step(self) -> bool:
        """Return whether it is time to `balance`."""
        self._steps += 1
        return self._steps >= PERIOD

    def has_work(self) -> bool:
        return not all(pause.left for pause in self._pauses)

    def balance(self, signs: list[float], is_undisturbed: Tensor | None) -> None:
        """Both arguments cover all parameters. A sign is -1 where the gradient is that of a gain."""
        try:
            if awake := self._awake_ones():
                assert is_undisturbed is not None
                self._correct(awake, signs, is_undisturbed[awake.indices])
        finally:
            self._steps, self._chances = 0, self._chances + 1
            for pause in self._pauses:
                pause.count()

    def end_window(self) -> tuple[float, float]:
        """Call before `gradient_sum` is cleared. Return the mean weights, as applied and as earned."""
        if awake := self._awake_ones():
            slopes = self._scores[-1]
            if self._steps:
                slopes[awake.places] += self._space.by_member(awake.pieces, map(self._slope, awake.pieces))
            else:  # no gradient has come since, and this spares a pass
                slopes.zero_()
        earned, _, _, weights, _ = self._scores.tolist()
        self._scores[_SCORES.index("weight_sum")].zero_()
        for member, pause, weight in zip(self.members, self._pauses, weights):
            was_awake = not pause.left
            pause.review(weight)
            if was_awake and pause.left:  # when it wakes, these will be too old to judge by
                torch._foreach_zero_([self._last_move[member], self._correction[member]])
                self._scores[-1, self.members.index(member)].zero_()
        chances, self._chances = self._chances, 0
        return sum(weights) / max(chances * len(weights), 1), sum(earned) / len(earned)

    def vectors(self) -> dict[str, dict[int, Tensor]]:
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

    def _awake_ones(self) -> "_Awake | None":
        members = [member for member, pause in zip(self.members, self._pauses) if not pause.left]
        if members and (self._awake is None or self._awake.members != members):
            self._awake = _Awake(self._space, members, self._anchor, self._correction)
        return self._awake if members else None

    def _slope(self, piece: Piece) -> Tensor:
        return dot(piece.of(self._correction), piece.of(self._gradient_sum))

    def _note_move(self, awake: "_Awake") -> None:
        tensors, sums = self._space.tensors(), []
        for piece in awake.pieces:
            anchor, stored = piece.of(self._anchor), piece.of(self._last_move)
            move = torch.sub(piece.of(tensors), anchor, out=torch.empty_like(anchor)).view(-1)
            last = stored.to(anchor.dtype).view(-1)
            sums.append(torch.stack([move.dot(last), move.dot(move), last.dot(last)]))
            stored.view(-1).copy_(move)
        overlap, square, last_square = self._space.by_member(awake.pieces, sums).unbind(1)
        cosine = overlap / (square.sqrt() * last_square.sqrt())
        gate = ((_STRAIGHT - cosine) / _RAMP).clamp_(0, 1).nan_to_num_(0)
        self._scores[_SCORES.index("gate"), awake.places] = gate

    def _correct(self, awake: "_Awake", signs: list[float], is_undisturbed: Tensor) -> None:
        """Judge the last correction, and add weight × (even move − move). The anchors become the moves."""
        space, tensors, pieces = self._space, self._space.tensors(), awake.pieces
        measured = [self._measure_move(piece, tensors) for piece in pieces]
        awake.polar()
        sums = [torch.stack([*own, self._mask_even_move(piece)]) for piece, own in zip(pieces, measured)]
        totals = space.by_member(pieces, sums)
        size, length, even_length = totals[:, 1:].sqrt().unbind(1)
        earned, typical, gate, weight_sum, slope = self._scores[:, awake.places].unbind()
        earned, typical = judge(earned, typical, (slope + totals[:, 0]) * awake.descents(signs))
        # A move near the parameters' resolution is mostly rounding, and so would its correction be.
        is_sound = (length > 2 * awake.epsilon * size) & (size + 2 * length < awake.largest)
        is_sound &= (even_length > 0) & is_undisturbed
        weight = earned * gate * is_sound
        scale = torch.where(is_sound, length / even_length, torch.nan)  # which clears the correction
        factors = dict(zip(awake.members, zip(scale.unbind(), weight.unbind())))
        slopes = [self._add_correction(piece, tensors, *factors[piece.member]) for piece in pieces]
        slope = -space.by_member(pieces, slopes)
        self._scores[:, awake.places] = torch.stack([earned, typical, gate, weight_sum + weight, slope])

    def _measure_move(self, piece: Piece, tensors: Vector) -> list[Tensor]:
        """The last correction's slope, and the squares of the matrix and of its move."""
        anchor, noted = piece.of(self._anchor), piece.of(self._last_move)
        entries = anchor.view(-1)
        sums = [self._slope(piece), entries.dot(entries)]
        torch.sub(piece.of(tensors), anchor, out=anchor)
        anchor.mul_(differs(anchor.to(noted.dtype), noted))
        return [*sums, entries.dot(entries)]

    def _mask_even_move(self, piece: Piece) -> Tensor:
        """Return its square."""
        move, stored = piece.of(self._anchor), piece.of(self._correction)
        even = stored.to(move.dtype).mul_(differs(move, 0))
        stored.copy_(even)
        return dot(even, even)

    def _add_correction(self, piece: Piece, tensors: Vector, scale: Tensor, weight: Tensor) -> Tensor:
        """Return its product with the gradients so far."""
        move, stored = piece.of(self._anchor), piece.of(self._correction)
        correction = stored.to(move.dtype).mul_(scale.to(move)).sub_(move).nan_to_num_(0, 0, 0)
        piece.of(tensors).addcmul_(correction, weight.to(move))
        stored.copy_(correction)
        return dot(correction, piece.of(self._gradient_sum))


class _Awake:
    """The matrices that are not pausing. `places` are among the balanced ones, and `indices` among all."""

    def __init__(
        self, space: Space, members: list[int], moves: dict[int, Tensor], even_moves: dict[int, Tensor]
    ) -> None:
        self._space, self.members, chosen = space, members, set(members)
        self.pieces = [piece for piece in space.pieces if piece.member in chosen]
        block = _LARGE_MODELS_BLOCK if is_large(space) else _BLOCK
        self.polar = Polar(space, {member: moves[member] for member in members}, even_moves, block)
        places = [place for place, member in enumerate(moves) if member in chosen]
        self.places, self.indices = torch.tensor([places, members], device="cpu").to(space.device)
        self.epsilon = self._on_device([space.limits[member].eps for member in members])
        self.largest = self._on_device([space.limits[member].max for member in members])
        self._signs: list[float] = []

    def descents(self, signs: list[float]) -> Tensor:
        """What turns a product with the gradient into the fall of the objective."""
        if signs != self._signs:
            self._signs, self._descents = signs, self._on_device([-signs[m] for m in self.members])
        return self._descents

    def _on_device(self, values: list[float]) -> Tensor:
        return torch.tensor(values, dtype=self._space.dtype, device="cpu").to(self._space.device)
