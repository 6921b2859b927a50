"""Putting the mean of the recent iterates in place, and taking it out again."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torch_sso._vector.modules import live_modules
from torch_sso._vector.transfer import copy_each
from torch_sso._warn import warn
from torch_sso.projective_gd._history import History
from torch_sso.projective_gd._inner import keep_feasible, with_hooks
from torch_sso.projective_gd._modules import reshard, tracking_norms
from torch_sso.projective_gd._run import Run

_STALE = (
    "averaged() leaves the last weights in place, because BatchNorm's statistics do not suit the mean. To "
    "get the mean, pass a function that refreshes them: "
    "averaged(lambda: torch.optim.swa_utils.update_bn(loader, model))."
)


@contextlib.contextmanager
def averaged(run: Run, refresh: Callable[[], Any] | None) -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        if not run.is_averaged:
            run.mend()
            run.is_averaged = True
            undo.callback(setattr, run, "is_averaged", False)
            for layer in with_hooks(run.inner):
                guard = layer.register_step_pre_hook(lambda *_: run.refuse_if_averaged("step"))
                undo.callback(guard.remove)
            with torch.inference_mode(False), torch.no_grad():
                _enter(run, refresh, undo)
        yield


def _enter(run: Run, refresh: Callable[[], Any] | None, undo: contextlib.ExitStack) -> None:
    # The parameters that were trained, even if all are frozen for the evaluation.
    histories = run.histories.present(run.inner.param_groups)
    means = [(each, windows) for each in histories if (windows := each.windows_to_average(run.inner))]
    if not means:
        return
    modules = live_modules()
    reshard(modules)
    norms = tracking_norms(modules, [param for each, _ in means for param in each.space.params])
    if norms and refresh is None:
        return warn(_STALE)
    undo.callback(torch.clear_autocast_cache)
    _restore_on_exit(lambda: [buffer for norm in norms for buffer in norm.buffers()], undo)
    for history, windows in means:
        _swap_in(history, windows, undo)
    undo.callback(reshard, modules)
    keep_feasible(run.inner)
    torch.clear_autocast_cache()
    if refresh is not None:
        refresh()


def _swap_in(history: History, windows: int, undo: contextlib.ExitStack) -> None:
    _restore_on_exit(history.space.tensors, undo)
    for piece in history.space.pieces:
        history.space.write(piece, history.jumper.average(piece, windows))


def _restore_on_exit(tensors: Callable[[], list[Tensor]], undo: contextlib.ExitStack) -> None:
    originals = [tensor.clone() for tensor in tensors()]
    undo.callback(torch.no_grad()(lambda: copy_each(tensors(), originals)))
