"""Keeps the parameters and the solver's iterate the same, whoever changes which."""

import math

import torch
from torch import Tensor

from torch_sso._solver.solver import Solver
from torch_sso._vector.flat import Buffer, FlatView, Groups, learning_rates


def read_parameters(view: FlatView, written: Buffer, out: Buffer) -> Tensor:
    """Read them as they were `written`, but for others' changes. Return 1 if any, else 0, without a sync."""
    view.read(out)
    if view.rounds:
        torch.where(view.are_alike(written.vector, out.vector), written.vector, out.vector, out=out.vector)
    return view.has_any(written.vector != out.vector)


def adopt(solver: Solver) -> Tensor:
    """Make them the iterate, and leave the last in its `trial`. Return 1 if that is a move, else 0."""
    iterate = solver.iterate
    moved = read_parameters(solver.view, iterate.x, iterate.trial)
    iterate.x, iterate.trial = iterate.trial, iterate.x
    return moved


def show_iterate(solver: Solver) -> None:
    """Set them to the iterate, if a trial has left them elsewhere."""
    if solver.iterate.away:
        solver.view.write(solver.iterate.x)
        solver.iterate.away = False


def make_feasible(solver: Solver, groups: Groups) -> None:
    """Put them within any bounds or constraint, before the closure sees them."""
    view, iterate, box, constraint = solver.view, solver.iterate, solver.rule.box, solver.rule.constraint
    given = iterate.trial
    if box:
        box.refresh(groups)
        view.read(given)
        box.clamp(given.vector)
        view.write(given)
    elif constraint:
        if len(set(learning_rates(groups))) > 1:
            raise ValueError("The constraint ties all groups together, so they need the same lr.")
        view.read(given)
        # Projecting again would move a feasible point by a rounding error.
        if constraint.refresh() or iterate.loss is None or not torch.equal(given.vector, iterate.x.vector):
            constraint.project(given.vector)
            if not given.vector.isfinite().all():
                raise ValueError("The projection of the starting point is not finite. Check both for NaN.")
            view.write(given)


def shorten_move(solver: Solver, limit: float) -> None:
    """Shorten another's move from the iterate, so that no entry goes further than `limit`."""
    view, iterate = solver.view, solver.iterate
    view.read(iterate.trial)
    move = iterate.trial.vector.sub_(iterate.x.vector)
    if limit < (largest := view.largest_entry(move)) < math.inf:
        move.mul_(limit / largest).add_(iterate.x.vector)
        view.write(iterate.trial)
