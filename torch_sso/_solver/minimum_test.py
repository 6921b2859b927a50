"""Decides whether a point at which the rule has got stuck is a minimum, or finds a way on.

The run's own steps are no evidence: they are also tiny at a kink, under a tiny rate, with a model gone wrong,
or where entries of very different sizes share one step. docs/stopping.md describes the method.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sso._solver import plateau
from torch_sso._solver.criteria import have_fallen, is_level, is_slight_gain
from torch_sso._solver.curvature_check import CurvatureCheck
from torch_sso._solver.objective import Outdated
from torch_sso._solver.path import PathRecord
from torch_sso._solver.probe import Prober
from torch_sso._solver.rule import Direction
from torch_sso.line_search import FixedStep, LineSearch, StrongWolfe


class Finding(NamedTuple):
    """There is a `way_on` unless the point `is_minimum`, or nothing can be said about it."""

    is_minimum: bool
    way_on: Direction | None = None
    least_gain: float = 0.0  # above which `way_on` has led somewhere
    is_complete: bool = False  # whether `way_on` is Newton's step in the whole space
    is_near: bool = False  # whether it counts as a minimum, should `way_on` bring nothing


def examine(prober: Prober, path: PathRecord) -> Finding:
    """At a minimum it ends with a call there, so that what the function keeps of its last call is right."""
    calls = prober.objective.function.calls
    finding = Finding(True) if _is_level(prober, path) else _by_curvature(prober, path.is_network)
    if finding.is_near or not finding.way_on:
        finding = _by_looking_back(prober, path) or finding
    has_left = prober.objective.function.calls > calls or prober.objective.last_loss != prober.point.loss
    return Finding(_loss_repeats(prober)) if finding.is_minimum and has_left else finding


def _is_level(prober: Prober, path: PathRecord) -> bool:
    point, epsilon = prober.point, prober.objective.epsilon
    if path.steepest is None or not point.gradient_norm:
        return not point.gradient_norm
    slopes = point.projected.abs()
    return bool(
        have_fallen(slopes, path.steepest, epsilon)
        & is_level(slopes, point.x.abs(), abs(point.loss), epsilon)
    )


def _by_curvature(prober: Prober, is_network: bool) -> Finding:
    downhill = prober.rule.steepest(prober.point, prober.setting)
    if not downhill.slope < 0:
        return Finding(True)
    check = CurvatureCheck(prober, downhill, may_go_far=not is_network)
    check.measure_noise()
    if _is_zero(prober):
        return Finding(True)
    if (found := check.fit()) is None:
        return Finding(False)
    hidden = prober.hidden
    is_slight = is_slight_gain(found.gain, abs(prober.point.loss), hidden)
    if is_slight and (found.most_gain <= hidden or _is_zero(prober)):
        return Finding(True)
    if not 0 < found.most_gain < math.inf:
        return Finding(False)
    move = check.move(found)
    # A flat loss can put a rough fit's minimum so far off that one call ruins BatchNorm's statistics.
    excess = 1.0 if check.is_complete else prober.rule.view.norm(move) / max(prober.setting.x_norm, 1.0)
    way_on = _direction(prober, move, 1 / max(excess, 1.0), StrongWolfe())
    is_near = is_slight and found.most_gain <= 4 * hidden
    return Finding(False, way_on, min(hidden / 4, found.most_gain / 2), check.is_complete, is_near)


def _is_zero(prober: Prober) -> bool:
    """Whether the loss is 0 to within its noise, and so flat that it cannot be on its way below."""
    point, epsilon, noise = prober.point, prober.objective.epsilon, prober.noise
    return abs(point.loss) <= 4 * noise <= 4 * epsilon and noise > 0 and point.gradient_norm <= epsilon


def _by_looking_back(prober: Prober, path: PathRecord) -> Finding | None:
    """Return None unless the point is on a plateau."""
    point, epsilon = prober.point, prober.spacing
    if path.start is None or path.steepest is None or prober.rule.constraint:
        return None

    def evaluate(move: Tensor) -> tuple[Tensor, Tensor]:
        found = prober(move)
        return point.x.new_full((1,), found.loss if found else math.nan), (found or point).gradient

    back, halfway = (
        prober.objective.unscaled(move.clamp_(-prober.limit, prober.limit))
        for move in (path.start - point.x, plateau.halfway_in(point.x, path.start, epsilon))
    )
    numbers = (point.x.new_full((1,), number) for number in (point.loss, prober.hidden))
    suspect = plateau.Suspect(back, point.gradient, path.steepest, *numbers)
    # The test has to fit into one run, beside the first call and the curvature check's.
    probes = min(plateau.PROBES, prober.max_calls // 4)
    if probes < 2 or not plateau.candidates(suspect).any():
        return None
    if torch.any(flat := plateau.flat_entries(suspect, epsilon, evaluate)):
        move, gains = plateau.way_down(suspect, flat, evaluate, int(probes))
        if gains:
            return Finding(False, _direction(prober, move, 1.0, FixedStep()))
    return (
        Finding(False) if halfway.any() and plateau.has_run_off(suspect, halfway, epsilon, evaluate) else None
    )


def _loss_repeats(prober: Prober) -> bool:
    """A loss that does not repeat has no minimum to speak of."""
    loss, objective = prober.point.loss, prober.objective
    if not objective.function.calls_left:
        return True
    difference = abs(prober.iterate.repeat_loss(objective) - loss)
    if difference <= math.sqrt(objective.epsilon) * max(abs(loss), objective.epsilon):
        return True
    if objective.may_start_again():
        raise Outdated
    return False


def _direction(prober: Prober, move: Tensor, share: float, search: LineSearch) -> Direction:
    direction = prober.rule.along(move, prober.point)
    direction.step, direction.search, direction.is_the_rules = share / prober.setting.lr, search, False
    return direction
