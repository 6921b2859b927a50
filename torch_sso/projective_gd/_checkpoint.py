"""Saving, loading and pickling the wrapper."""

import dataclasses
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_sso._checkpoint.format import (
    FORMAT_VERSION,
    WRAPPER,
    Layout,
    Lost,
    StateDict,
    find_header,
    has_usual_form,
    packed,
)
from torch_sso._checkpoint.migration import opened, update_pickle
from torch_sso.projective_gd._entries import read_histories, write_histories
from torch_sso.projective_gd._histories import Histories
from torch_sso.projective_gd._inner import is_private, layers, name_of
from torch_sso.projective_gd._inner_checkpoint import load_inner, save_inner
from torch_sso.projective_gd._jump import JumpSettings
from torch_sso.projective_gd._run import Run
from torch_sso.projective_gd._storage import Storage
from torch_sso.report import JumpOutcome, JumpReport

_OPAQUE = "torch_sso_inner"  # the key of an inner checkpoint that has a form of its own


def write(run: Run) -> StateDict:
    run.mend()
    groups = run.inner.param_groups
    checkpoint = save_inner(run.inner)
    if not has_usual_form(checkpoint, groups):
        bare = packed([{"params": group["params"]} for group in groups])
        checkpoint = {"state": {}, "param_groups": bare, _OPAQUE: checkpoint}
    # torch.distributed.checkpoint takes this for a template, which needs every entry once there is any.
    histories = run.histories.for_saving(groups) if run.histories.all or run.inner.state else []
    described, entries = write_histories(histories, groups)
    body = {
        "settings": run.histories.settings._asdict(),
        "steps": run.steps,
        "report": {**dataclasses.asdict(run.report), "reason": run.report.reason.value},
        "empty": [key for key, entry in checkpoint["state"].items() if isinstance(entry, dict) and not entry],
        "inner_steps": _inner_steps(checkpoint),
        "histories": described,
        "was_unprotected": False,
    }
    layout = _layout(run)
    checkpoint = layout.write(checkpoint, groups, body, entries, run.steps)
    run.show_names(layout.names(checkpoint, groups))
    return checkpoint


def read(run: Run, checkpoint: StateDict) -> None:
    run.mend()
    groups, header, present = run.inner.param_groups, find_header(checkpoint, WRAPPER), run.histories
    histories, steps, report = Histories(present.variant, present.settings, present.storage), 0, JumpReport()
    lost, layout = None, _layout(run, header)
    if saved := header and opened(layout, checkpoint, groups):
        body = saved.body
        histories.settings, steps = JumpSettings(**body["settings"]), body["steps"]
        report = JumpReport(**{**body["report"], "reason": JumpOutcome(body["report"]["reason"])})
        try:
            _check_privacy(run.inner, body["was_unprotected"])
            if not steps and body["inner_steps"] not in (None, _inner_steps(checkpoint)):
                raise Lost("the inner optimizer's state was loaded without one, as after a partial load")
            histories.all = read_histories(histories, saved)
        except Lost as error:
            lost = error
        checkpoint = layout.strip(checkpoint)
        checkpoint["state"].update({key: {} for key in body["empty"] if key not in checkpoint["state"]})
    load_inner(run.inner, checkpoint.get(_OPAQUE, checkpoint), is_its_own=header is not None)
    run.histories, run.steps, run.report = histories, steps, report
    if lost:
        lost.warn("ProjectiveGD")


def pickled(run: Run) -> dict[str, Any]:
    run.mend()
    histories = run.histories
    with torch.no_grad():
        frozen = [
            (history.space.params, history.numbers(), history.entries())
            for history in histories.present(run.inner.param_groups)
        ]
    return {
        "inner": run.inner,
        "report": run.report,
        "_variant": histories.variant,
        "_settings": histories.settings,
        "_storage": tuple(histories.storage),
        "_group": run.group,
        "_steps": run.steps,
        "_histories": frozen,
        "_was_unprotected": False,
        "_format_version": FORMAT_VERSION,
    }


def unpickled(state: dict[str, Any]) -> Run:
    update_pickle(state, "ProjectiveGD")
    histories = Histories(state["_variant"], state["_settings"], Storage(*state["_storage"]))
    run = Run(state["inner"], histories, state["_group"])
    run.steps, run.report = state["_steps"], state["report"]
    with torch.inference_mode(False), torch.no_grad():
        try:
            _check_privacy(run.inner, state["_was_unprotected"])
            histories.all = [histories.restored(*each) for each in state["_histories"]]
        except Lost as lost:
            lost.warn("ProjectiveGD")
    return run


def _layout(run: Run, header: dict[str, Any] | None = None) -> Layout:
    # A framework's proxy may be there when saving and not when loading, so any layer's name will do.
    names, saved = [type(layer).__name__ for layer in layers(run.inner)], (header or {}).get("inner")
    inner = saved if saved in names else name_of(run.inner)
    return Layout(WRAPPER, {"optimizer": "ProjectiveGD", "variant": run.histories.variant, "inner": inner})


def _check_privacy(inner: Optimizer, was_unprotected: bool) -> None:
    if was_unprotected and any(map(is_private, layers(inner))):
        raise Lost(
            "versions 0.1 and 0.2 read the gradients before they were clipped and noised. Neither that "
            "history nor, once the wrapper had jumped, the weights are differentially private"
        )


def _inner_steps(checkpoint: StateDict) -> float | None:
    """The most that the inner optimizer has counted for any parameter, if it counts on the host."""
    counts = [entry.get("step") for entry in checkpoint["state"].values() if isinstance(entry, dict)]
    on_host = [
        float(count)
        for count in counts
        if isinstance(count, int | float) or (type(count) is Tensor and count.is_cpu and count.numel() == 1)
    ]
    return max(on_host, default=None)
