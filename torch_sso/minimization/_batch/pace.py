"""How far each problem's trial goes, and what its model learns: LQNSSO's `Fixed`, by masks."""

import torch
from torch import Tensor

from torch_sso.lqnsso._pace import LEAST_CURVATURE, TIMID, TIMID_STREAK, WOLFE
from torch_sso.minimization._batch.models import Model
from torch_sso.minimization._batch.points import Points, Trial
from torch_sso.minimization._batch.rows import Rowwise, choose, dot, fill, norm, unless

_WALL = 100  # sᵀy over -sᵀg, from which a rejected trial teaches nothing


class Pace(Rowwise):
    """There is no search to wait for. A rejected trial shortens the `cap` on the next one's length."""

    def __init__(self, points: Points, model: Model) -> None:
        self._model, self._spacing = model, torch.finfo(points.dtype).eps
        self.cap = self._first_length(points)
        self.is_calibrated = torch.zeros_like(self.cap, dtype=torch.bool)
        self.streak = torch.zeros_like(self.cap)
        self.last_shift, self.last_change = torch.zeros_like(points.x), torch.zeros_like(points.x)
        model.scale = self.cap / points.gradient_norm

    def start_afresh(self, rows: Tensor, points: Points) -> None:
        """`points` are those of the `rows`."""
        self._model.forget(rows)
        self._model.scale[rows] = self._first_length(points) / points.gradient_norm
        fill(rows, 0, self.is_calibrated, self.last_shift, self.last_change)

    def release(self, rows: Tensor, lengths: Tensor) -> None:
        """After a survey, whose steps have these `lengths`."""
        self.cap[rows] = lengths
        fill(rows, 0, self.last_shift, self.last_change)

    def share(self, move: Tensor, limit: float | None) -> Tensor:
        share = (self.cap / norm(move)).clamp_max_(1)
        return share.minimum(limit / move.abs().amax(1)) if limit else share

    def adjust(self, trial: Trial, is_accepted: Tensor, is_rejected: Tensor) -> None:
        length = norm(trial.shift)
        longer = self.cap.maximum(4 * length)
        retreat = (trial.descent / (trial.descent + trial.rise)).nan_to_num_(0).mul_(trial.is_finite)
        shorter = retreat.clamp_(0.2, 1).mul_(length).div_(2)
        self.cap = torch.where(is_accepted, longer, torch.where(is_rejected, shorter, self.cap))

    def learn(
        self, trial: Trial, expected: Tensor, is_accepted: Tensor, is_rejected: Tensor, is_sound: Tensor
    ) -> None:
        """`expected` is the y of the model. The fall in loss `is_sound` where rounding does not blur it."""
        model, shift, descent, observed = self._model, trial.shift, trial.descent, trial.bend
        predicted = dot(shift, expected)
        is_convex, bent = observed > 0, observed / descent
        learns = (is_accepted | (is_rejected & is_convex & (observed < _WALL * descent))) & (predicted > 0)
        at_end = torch.rsub((trial.rise + descent).div_(observed), 4, alpha=6).clamp_(0.3, 3)
        factor = choose(is_accepted & is_sound & is_convex, at_end, 1)
        change, share = trial.change * factor[:, None], (observed * factor).div_(predicted)
        is_first = unless(learns, self.is_calibrated) & (bent > LEAST_CURVATURE)
        # Powell's damping, to a fifth of the predicted curvature.
        damping = ((share - 0.2) / (share - 1)).masked_fill_(share >= 0.2, 0)
        change = change.lerp_(expected, choose(unless(bent <= WOLFE, is_first), damping, 0)[:, None])
        bend = dot(shift, change)
        root = bend.rsqrt()
        learns &= root * bend > 0  # only a finite, positive curvature passes
        self.is_calibrated = self.is_calibrated | is_first
        measured = bend / norm(change * (shift != 0)).square()
        self._steer(choose(unless(learns, is_first), predicted / bend, 1))
        model.scale = torch.where(is_first, measured, model.scale)
        root = root[:, None]
        shift, change = self._conjugated(choose(learns, shift * root, 0), choose(learns, change * root, 0))
        self.last_shift = choose(learns, shift, self.last_shift)
        self.last_change = choose(learns, change, self.last_change)
        model.update(shift, change, learns)

    def _steer(self, ratio: Tensor) -> None:
        model = self._model
        model.scale = model.scale * ratio.maximum(ratio.sqrt())
        self.streak = (self.streak + 1) * (ratio > TIMID)
        model.scale_learned(ratio.clamp(0.5, 2) ** (0.25 + (self.streak >= TIMID_STREAK)))

    def _conjugated(self, shift: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        """Both pairs have sᵀy = 1, and so has the result."""
        forward, backward = dot(shift, self.last_change), dot(self.last_shift, change)
        product = forward * backward
        fits = ((forward - backward).abs() < 0.3) & (product > 0) & (product < 0.95)
        root = (1 - product * fits).rsqrt()[:, None]
        return (
            torch.addcmul(shift, self.last_shift, (forward * fits)[:, None], value=-1).mul_(root),
            torch.addcmul(change, self.last_change, (backward * fits)[:, None], value=-1).mul_(root),
        )

    def _first_length(self, points: Points) -> Tensor:
        to_zero_loss = 2 * points.loss.abs() / points.gradient_norm
        return to_zero_loss.clamp_(1e-3, 1).maximum(16 * self._spacing * norm(points.x))
