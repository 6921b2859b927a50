"""Rewrites a distributed checkpoint's folder."""

import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save

from torch_sso._checkpoint.format import StateDict
from torch_sso.upgrade._migrate import is_outdated, migrated


def convert(old: str | os.PathLike[str], new: str | os.PathLike[str]) -> list[str]:
    """Write the folder `old` to `new` in today's format, and return a line about each optimizer in it.

    Call it in one process, with memory for the whole checkpoint. It needs no model, and leaves `old` alone.
    Like `dcp.load` it unpickles the folder, so convert only what you trust.
    """
    source, target = Path(old), Path(new)
    if not (source / ".metadata").is_file():
        raise ValueError(f"{source} is not a torch.distributed.checkpoint folder: it has no .metadata file.")
    if target.exists():
        raise ValueError(f"{target} exists already. Name a new folder.")
    if source.resolve() in target.resolve().parents:
        raise ValueError(f"{target} is inside {source}, which is to stay as it is.")
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "torch.distributed is")
        whole, lines = _read(source, Path(scratch, "whole.pt")), []
        for checkpoint in list(_older_optimizers(whole)):
            converted, described = migrated(checkpoint)
            checkpoint.update(converted)
            lines += described
        if not lines:
            raise ValueError(
                f"{source} has no torch_sso optimizer of an older format, so it can stay as it is."
            )
        unfinished = Path(scratch, "new")
        shutil.copytree(source, unfinished, ignore=shutil.ignore_patterns("*.distcp", ".metadata"))
        dcp.save(whole, checkpoint_id=unfinished, no_dist=True)
        unfinished.rename(target)
    return lines


def _read(folder: Path, scratch: Path) -> Any:
    try:
        dcp_to_torch_save(folder, scratch)
    except (Exception, dcp.CheckpointException) as error:
        cause = str(error).strip().splitlines()[-1:]
        raise ValueError(f"{folder} is incomplete or damaged: {' '.join(cause)}") from error
    return torch.load(scratch, weights_only=False)


def _older_optimizers(node: Any) -> Iterator[StateDict]:
    if isinstance(node, dict) and is_outdated(node):
        yield node
    elif isinstance(node, dict | list):
        for value in node.values() if isinstance(node, dict) else node:
            yield from _older_optimizers(value)
