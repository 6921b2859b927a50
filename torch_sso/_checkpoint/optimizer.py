"""The base class that connects our checkpoints to `torch.optim.Optimizer`'s hooks and to pickling."""

from typing import Any

import torch

from torch_sso._checkpoint.format import FORMAT_VERSION, StateDict
from torch_sso._checkpoint.snapshot import Build, M, Method, Snapshot


class Checkpointed(torch.optim.Optimizer):
    """Runs the standard hooks around a subclass's own saving and loading, and pickles its attributes.

    The stock `load_state_dict` would cast float64 matrices to the parameters' dtype.
    """

    _pickled: tuple[str, ...] = ()

    def _write_checkpoint(self) -> StateDict:
        raise NotImplementedError

    def _read_checkpoint(self, checkpoint: StateDict) -> None:
        raise NotImplementedError

    def state_dict(self) -> StateDict:
        """Return a copy of the state that `torch.load(..., weights_only=True)` can read."""
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        with torch.inference_mode(False), torch.no_grad():
            checkpoint = self._write_checkpoint()
        for after in self._optimizer_state_dict_post_hooks.values():
            checkpoint = after(self, checkpoint) or checkpoint
        return checkpoint

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Continue from a checkpoint, or raise ValueError and change nothing."""
        checkpoint = dict(state_dict)
        for before in self._optimizer_load_state_dict_pre_hooks.values():
            checkpoint = before(self, checkpoint) or checkpoint
        with torch.inference_mode(False), torch.no_grad():
            self._read_checkpoint(checkpoint)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def _write_pickle(self, method: Method | None) -> dict[str, Any]:
        """The attributes to pickle. Buffers are views of each other, so `method` goes as a snapshot."""
        state = {name: getattr(self, name) for name in self._pickled}
        if method is not None:
            with torch.no_grad():
                snapshot = Snapshot.encode(method)
            state["_frozen"] = (method.view.params, snapshot.tree, snapshot.rows)
        return {**state, "_format_version": FORMAT_VERSION}

    def _read_pickle(self, state: dict[str, Any], build: Build[M]) -> M | None:
        frozen = state.pop("_frozen", None)
        torch.optim.Optimizer.__setstate__(self, state)
        if frozen is None:
            return None
        params, tree, rows = frozen
        with torch.inference_mode(False), torch.no_grad():
            method = build(params)
            method.load(Snapshot(tree, rows).decode())
        return method
