"""Putting the mean of the recent iterates in place, and taking it out again."""

import contextlib
from collections.abc import Iterator

import torch

from torch_sso._vector.transfer import copy_each
from torch_sso.projective_gd._history import History
from torch_sso.projective_gd._inner import keep_feasible, with_hooks
from torch_sso.projective_gd._run import Run


@contextlib.contextmanager
def averaged(run: Run) -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        if not run.is_averaged:
            run.is_averaged = True
            undo.callback(setattr, run, "is_averaged", False)
            for layer in with_hooks(run.inner):
                guard = layer.register_step_pre_hook(lambda *_: run.refuse_if_averaged("step"))
                undo.callback(guard.remove)
            with torch.inference_mode(False), torch.no_grad():
                # The parameters that were trained, even if all are frozen for the evaluation.
                for history in run.histories.present(run.inner.param_groups):
                    if history.has_average(run.inner):
                        _swap_in(history, undo)
                        keep_feasible(run.inner)
                        torch.clear_autocast_cache()
        yield


def _swap_in(history: History, undo: contextlib.ExitStack) -> None:
    space, tensors = history.space, history.space.tensors()
    originals = [tensor.clone() for tensor in tensors]
    undo.callback(torch.clear_autocast_cache)
    undo.callback(torch.no_grad()(lambda: copy_each(space.tensors(), originals)))
    for piece in space.pieces:
        space.write(piece, history.jumper.average(piece))
