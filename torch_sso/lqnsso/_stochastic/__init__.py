"""LQNSSO in a training loop: one gradient for each step, and no loss.

It is Adam along the axes of a block Kronecker preconditioner, as in Vyas et al., "SOAP: Improving and
Stabilizing Shampoo using Adam", at a rate that it finds. docs/training.md gives the reasons.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_sso._vector.box import Box
from torch_sso._vector.flat import FlatView, Groups
from torch_sso._vector.matrix_view import local_rows
from torch_sso._vector.transfer import upload
from torch_sso.lqnsso._stochastic.gate import Gate
from torch_sso.lqnsso._stochastic.rate import START, Rate
from torch_sso.lqnsso._stochastic.schedule import Schedule
from torch_sso.lqnsso._stochastic.stack import Form, Stack

BETAS = (0.9, 0.99)
_EARLY, _SETTLED = 20, 200  # steps
_NEWEST = 0.2  # the share of this batch's gradient in the move, beside the mean's
_NO_SCALE = 1e-6  # a tensor that starts below it says nothing of the weights' size. If all do, that is 1.
# The least size of a batch of stacks, and the most batches. Temporaries are a few times one of them.
_ON_HOST, _ON_ACCELERATOR = (2**18, 16), (2**24, 8)


class Stochastic:
    """`steps` counts the gradients that it has taken. On an accelerator, skipped ones count too.

    The `bounded` members have no axes, since only a diagonal preconditioner leaves a clamp unbiased.
    """

    def __init__(self, view: FlatView, schedule: Schedule, bounded: list[int]) -> None:
        if any(local_rows(param) is None for param in view.params):
            raise ValueError(
                "In a training loop, LQNSSO needs parameters that are whole, or sharded by rows as in FSDP2. "
                "For other layouts, use ProjectiveGD round AdamW."
            )
        self.view, self.schedule, self.steps = view, schedule, 0
        self.bounded, self._box = bounded, Box(view, bounded) if bounded else None
        self._batches = _batches(view, set(bounded))
        self.stacks = [stack for batch in self._batches for stack in batch]
        like = torch.zeros(0, dtype=view.dtype, device=view.device)
        self.sampled = [stack.shape.numel() // stack.form.stride for stack in self.stacks]
        self.rate, self.gate = Rate(sum(self.sampled), like, view.ranks), Gate(like)
        self.skipped, self.gradient_square, self.factor = like.new_zeros(()), like.new_zeros(()), 1.0
        self._weights: tuple[list[float], Tensor] = [], like

    def step(self, groups: Groups, rates: list[float], holds_still: bool = False) -> None:
        """Some parameter has a gradient, and some group has one of these `rates` above 0."""
        view, options = self.view, groups[0]
        gradients = [g if g is None or g.layout is torch.strided else g.to_dense() for g in view.gradients()]
        norms = torch._foreach_norm([g for g in gradients if g is not None], 2, view.dtype)
        square = view.ranks.total(torch.dot(norm := torch.stack(norms), norm))
        self.gradient_square = square
        if holds_still:
            return
        if view.device.type == "cpu" and not square < math.inf:
            self.skipped += 1
            return
        # An accelerator is not waited for. There a bad batch goes through as zeros, with a `mask` of 0.
        mask = None if view.device.type == "cpu" else torch.lt(square, math.inf, out=torch.empty_like(square))
        if mask is not None:
            self.skipped += 1 - mask
        let_in = self.gate.weigh(square, mask, self.steps < _EARLY or _refreshes(self.steps + 1))
        weight = None if mask is None and let_in == 1 else let_in
        if not self.steps:
            self.rate.start(self._first_rate().clamp_max(options["max_step"] or math.inf))
        self.steps += 1
        by_group = dict(zip(map(id, groups), self.schedule.factors(rates)))
        owners, self.factor = view.groups_of_params(groups), max(by_group.values())
        factors = [0.0 if g is None else by_group[id(group)] for g, group in zip(gradients, owners)]
        if _refreshes(self.steps):
            for stack in self.stacks:
                stack.refresh()
        rate = self.rate.value if mask is None else self.rate.value * mask
        self._decay(rate, factors, owners)
        self.clamp(groups)
        samples = [
            self._move(batch, gradients, rate, factors, options, weight, mask) for batch in self._batches
        ]
        gradient, move = map(_joined, zip(*samples))
        gradient.mul_(self._weights_for([factor / self.factor for factor in factors], options["maximize"]))
        self.rate.observe(gradient, self.steps, self.factor, self.schedule.decayed, options["max_step"], mask)
        self.rate.follow(move, self.steps, self.factor)
        self.clamp(groups)  # which rounding may have undone

    def clamp(self, groups: Groups) -> None:
        if box := self._box:
            box.refresh(groups)
            tensors = self.view.tensors()
            for member in self.bounded:
                tensors[member].copy_(box.clamped_piece(member, tensors[member]))

    def _move(
        self,
        batch: list[Stack],
        gradients: list[Tensor | None],
        rate: Tensor,
        factors: list[float],
        options: dict[str, Any],
        weight: Tensor | None,
        is_sound: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        """Return samples of the gradient and of the move, which is before the groups' factors."""
        matrices = self._gathered(batch, gradients, weight)
        gradient = _sample(batch, matrices)
        observes = self.steps <= _EARLY or not self.steps % 2
        turned = [stack.to_axes(each, observes) for stack, each in zip(batch, matrices)]
        del matrices
        directions = self._adam(batch, turned, options["betas"], is_sound)
        del turned
        torch._foreach_mul_(directions, -rate if options["maximize"] else rate)
        moves = [stack.from_axes(each) for stack, each in zip(batch, directions)]
        del directions
        if limit := options["max_step"]:
            torch._foreach_clamp_min_(moves, -limit)
            torch._foreach_clamp_max_(moves, limit)
        tensors, alike = self.view.tensors(), defaultdict(list)
        for stack, move in zip(batch, moves):
            like = tensors[stack.members[0]]
            for member, own in zip(stack.members, stack.cropped(move.to(like.dtype), like.shape)):
                if self._box and member in self.bounded and (factor := factors[member]):
                    # The search for the rate must not take pressure on a bound for progress.
                    end = self._box.clamped_piece(member, tensors[member].sub(own, alpha=factor))
                    own.copy_(end.sub_(tensors[member]).div_(-factor))
                alike[factors[member]].append((tensors[member], own))
        for factor in alike.keys() - {0.0}:
            torch._foreach_add_(*map(list, zip(*alike[factor])), alpha=-factor)  # type: ignore[call-overload]
        return gradient, _sample(batch, moves)

    def _gathered(
        self, batch: list[Stack], gradients: list[Tensor | None], weight: Tensor | None
    ) -> list[Tensor]:
        """They may be views of the gradients."""
        tensors, parts = self.view.tensors(), []
        for stack in batch:
            own = [gradients[member] for member in stack.members]
            like = tensors[stack.members[0]]
            zeros = like.new_zeros(()).expand(like.shape) if any(each is None for each in own) else like
            parts += stack.flat_parts([zeros if each is None else each for each in own])
        flat = _joined(parts).to(self.view.dtype)
        if weight is not None:
            flat = flat.mul(weight).nan_to_num_(0, 0, 0)
        parts = list(flat.split_with_sizes([stack.shape.numel() for stack in batch]))
        return [part.view(stack.shape) for part, stack in zip(parts, batch)]

    def _adam(
        self, batch: list[Stack], gradients: list[Tensor], betas: Any, is_sound: Tensor | None
    ) -> list[Tensor]:
        """Both moments are plain means at first."""
        means, squares = [stack.mean for stack in batch], [stack.square for stack in batch]
        first, second = (min(float(beta), 1 - 1 / self.steps) for beta in betas)
        if is_sound is None:
            torch._foreach_lerp_(means, gradients, 1 - first)
        else:
            torch._foreach_mul_(means, _kept(first, is_sound))
            torch._foreach_add_(means, gradients, alpha=1 - first)
        torch._foreach_mul_(squares, _kept(second, is_sound))
        torch._foreach_addcmul_(squares, gradients, gradients, 1 - second)
        scales, directions = torch._foreach_sqrt(squares), torch._foreach_lerp(means, gradients, _NEWEST)
        torch._foreach_add_(scales, self.view.limits.tiny**0.5)
        torch._foreach_div_(directions, scales)
        return list(directions)

    def _decay(self, rate: Tensor, factors: list[float], owners: Groups) -> None:
        alike = defaultdict(list)
        for tensor, factor, group in zip(self.view.tensors(), factors, owners):
            if strength := factor * float(group.get("weight_decay") or 0):
                alike[strength, tensor.dtype].append(tensor)
        for (strength, dtype), tensors in alike.items():
            share = torch.rsub(rate, 1, alpha=strength)
            torch._foreach_mul_(tensors, share.to(dtype))

    def _first_rate(self) -> Tensor:
        """By the matrices, if there are any."""
        view = self.view
        chosen = [
            index for index, param in enumerate(view.params) if param.dim() > 1 and param.numel()
        ] or range(len(view.params))
        norms = torch.stack(torch._foreach_norm([view.tensors()[index] for index in chosen], 2, view.dtype))
        squares = view.ranks.total(norms.square())
        counts = upload([view.params[index].numel() for index in chosen], view.device, view.dtype)
        has_scale = (squares > _NO_SCALE**2 * counts).to(view.dtype)
        return START * (squares @ has_scale / (counts @ has_scale)).sqrt().nan_to_num(1)

    def _weights_for(self, shares: list[float], maximize: bool) -> Tensor:
        """For each sampled entry: how many it stands for, times its group's share of the largest factor."""
        sign = -1 if maximize else 1
        weights = [
            sign * round(shares[m], 6) * stack.form.stride for stack in self.stacks for m in stack.members
        ]
        if weights != self._weights[0]:
            counts = [n // len(s.members) for n, s in zip(self.sampled, self.stacks) for _ in s.members]
            values = upload(weights, self.view.device, self.view.dtype)
            repeats = upload(counts, self.view.device)
            self._weights = weights, values.repeat_interleave(repeats, output_size=sum(counts))
        return self._weights[1]


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat(list(parts)) if len(parts) > 1 else parts[0]


def _kept(memory: float, is_sound: Tensor | None) -> Tensor | float:
    """The weight of the past, which is all of it if `is_sound` is 0. None stands for 1."""
    return memory if is_sound is None else torch.rsub(is_sound, 1, alpha=1 - memory)


def _refreshes(step: int) -> bool:
    return step in (2, 4, 8) or not step % (10 if step <= _SETTLED else 40)


def _sample(batch: list[Stack], matrices: list[Tensor]) -> Tensor:
    """The `matrices` are contiguous."""
    return torch.cat(
        [
            each.as_strided((each.numel() // stack.form.stride,), (stack.form.stride,))
            for stack, each in zip(batch, matrices)
        ]
    )


def _batches(view: FlatView, bounded: set[int]) -> list[list[Stack]]:
    """Each has one dtype. They set the order of sums over ranks, so they depend on no rank's own shapes."""
    least, most = _ON_HOST if view.device.type == "cpu" else _ON_ACCELERATOR
    room = max(least, view.dimension // most)
    batches: list[list[Stack]] = []
    kinds: dict[Any, dict[Any, list[int]]] = defaultdict(lambda: defaultdict(list))
    for member, param in enumerate(view.params):
        kinds[param.dtype][param.shape, member in bounded].append(member)
    for shapes in kinds.values():
        left = -1
        for (shape, is_bounded), members in shapes.items():
            count = max(room // max(shape.numel(), 1), 1)
            form = Form.of(view.params[members[0]], not is_bounded)
            for start in range(0, len(members), count):
                stack = Stack(view, members[start : start + count], form)
                if (size := len(stack.members) * shape.numel()) > left:
                    batches.append([])
                    left = room
                batches[-1].append(stack)
                left -= size
    return batches
