"""How far each problem's trial goes, and what its model learns: LQNSSO's update, by masks."""

import torch
from torch import Tensor

from torch_sso.lqnsso._update import LEAST_CURVATURE, TIMID, TIMID_STREAK, WOLFE
from torch_sso.minimization._batch.models import Model
from torch_sso.minimization._batch.points import Points, Trial
from torch_sso.minimization._batch.rows import Rowwise, choose, dot, fill, norm, unless

_WALL = 100  # sᵀy over -sᵀg, from which a rejected trial teaches nothing


class SecantUpdate(Rowwise):
    """There is no search to wait for. A rejected trial shortens the `cap` on the next one's length."""

    def __init__(self, points: Points, model: Model) -> None:
        self.model, self._spacing = model, torch.finfo(points.dtype).eps
        self.sizes = model.start(slice(None), points.x)
        model.scale, self.cap = self._first_step(points, self.sizes)
        self.is_calibrated = torch.zeros_like(self.cap, dtype=torch.bool)
        self.calibrates = True  # False once it is known that all are
        self.streak = torch.zeros_like(self.cap)
        self.last_pair = points.x.new_zeros(len(points.x), 2, points.x.shape[1])  # s and y

    def start_afresh(self, rows: Tensor, points: Points) -> None:
        """`points` are those of the `rows`."""
        self.model.forget(rows)
        self.sizes[rows] = sizes = self.model.start(rows, points.x)
        self.model.scale[rows] = self._first_step(points, sizes)[0]
        fill(rows, 0, self.is_calibrated, self.last_pair)
        self.calibrates = True

    def release(self, rows: Tensor, lengths: Tensor) -> None:
        """After a curvature check, whose steps have these `lengths`."""
        self.cap[rows] = lengths
        fill(rows, 0, self.last_pair)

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
        model, shift, descent, observed = self.model, trial.shift, trial.descent, trial.bend
        predicted = dot(shift, expected)
        is_convex, bent = observed > 0, observed / descent
        learns = (is_accepted | (is_rejected & is_convex & (observed < _WALL * descent))) & (predicted > 0)
        at_end = torch.rsub((trial.rise + descent).div_(observed), 4, alpha=6).clamp_(0.3, 3)
        factor = choose(is_accepted & is_sound & is_convex, at_end, 1)
        change, share = trial.change * factor[:, None], (observed * factor).div_(predicted)
        is_first = unless(learns, self.is_calibrated) & (bent > LEAST_CURVATURE) if self.calibrates else None
        is_damped = bent <= WOLFE if is_first is None else unless(bent <= WOLFE, is_first)
        # Powell's damping, to a fifth of the predicted curvature.
        damping = ((share - 0.2) / (share - 1)).masked_fill_(share >= 0.2, 0)
        change = change.lerp_(expected, choose(is_damped, damping, 0)[:, None])
        bend = dot(shift, change)
        root = bend.rsqrt()
        learns &= root * bend > 0  # only a finite, positive curvature passes
        self._rescale(choose(learns if is_first is None else unless(learns, is_first), predicted / bend, 1))
        if is_first is not None:
            self.is_calibrated = self.is_calibrated | is_first
            model.scale = torch.where(
                is_first, bend / norm(change * self.sizes * (shift != 0)).square(), model.scale
            )
        pair = self._conjugated(choose(learns, torch.stack([shift, change], 1).mul_(root[:, None, None]), 0))
        self.last_pair = choose(learns, pair, self.last_pair)
        model.update(pair[:, 0], pair[:, 1], learns)

    def _rescale(self, ratio: Tensor) -> None:
        model = self.model
        model.scale = model.scale * ratio.maximum(ratio.sqrt())
        self.streak = (self.streak + 1) * (ratio > TIMID)
        model.scale_learned(ratio.clamp(0.5, 2) ** (0.25 + (self.streak >= TIMID_STREAK)))

    def _conjugated(self, pair: Tensor) -> Tensor:
        """Both pairs have sᵀy = 1, and so has the result."""
        overlaps = dot(pair, self.last_pair.flip(1))
        forward, backward = overlaps.unbind(1)
        product = forward * backward
        fits = ((forward - backward).abs_() < 0.3) & (product > 0) & (product < 0.95)
        root = torch.rsub(product.mul_(fits), 1).rsqrt_()[:, None, None]
        return pair.addcmul_(self.last_pair, overlaps.mul_(fits[:, None])[:, :, None], value=-1).mul_(root)

    def _first_step(self, points: Points, sizes: Tensor) -> tuple[Tensor, Tensor]:
        """Return γ, and the step's length."""
        slope = norm(scaled := points.projected * sizes)
        length = (2 * points.loss.abs() / slope).clamp_(1e-3, 1).maximum(16 * self._spacing * norm(points.x))
        return length / slope, length * norm(scaled / slope[:, None] * sizes)
