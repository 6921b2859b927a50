"""An accelerator that is simulated on the CPU. It refuses what a real one would, and counts the cost.

Registering it cannot be undone, so it needs a process of its own, and torch 2.10 or newer.
"""

import contextlib
import weakref
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache
from types import SimpleNamespace
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors
from torch.utils._python_dispatch import TorchDispatchMode

from harness import device_costs
from torch_sso._vector import transfer

NAME = "simulated"
_PRODUCTS = {"mm", "bmm", "mv", "addmm", "addmm_", "baddbmm", "baddbmm_"}
_NOT_ON_MPS = {"index_copy", "index_copy_", "linalg_cholesky_ex", "_linalg_solve_ex", "_linalg_eigh"}
_FROM_DATA = (torch.tensor, torch.as_tensor, torch.asarray)


class Simulated(Tensor):
    """It claims to be on the device, and `held` has its values."""

    held: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __new__(cls, held: Tensor) -> "Simulated":
        layout: Any = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor: Any = Tensor._make_wrapper_subclass(cls, held.shape, device=torch.device(NAME, 0), **layout)
        tensor.held = held
        return tensor

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def data_ptr(self) -> int:
        return self.held.data_ptr()

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.detach().clone().requires_grad_(self.requires_grad)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().cpu().__reduce_ex__(protocol)

    def __repr__(self, **_: Any) -> str:  # type: ignore[override]
        return f"Simulated({self.held})"

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        return Simulator().__torch_dispatch__(func, types, args, kwargs)


class Simulator(TorchDispatchMode):
    """`launches` and `synchronisations` are counted by operator. `memory` and `peak` are in bytes.

    If it `is_limited`, it is like MPS with torch 2.6 on macOS 14: it lacks float64 and some operators, and
    cannot write a matrix product into a slice.
    """

    def __init__(self, is_limited: bool = False) -> None:
        super().__init__()
        self.device, self.is_limited = torch.device(NAME, 0), is_limited
        self.launches: Counter[str] = Counter()
        self.synchronisations: Counter[str] = Counter()
        self.memory = self.peak = 0
        self._storages: set[int] = set()

    def clear(self) -> None:
        self.launches.clear()
        self.synchronisations.clear()
        self.peak = self.memory

    @contextlib.contextmanager
    def uncounted(self) -> Iterator[None]:
        """For the user's own work."""
        counts = self.launches.copy(), self.synchronisations.copy()
        try:
            yield
        finally:
            self.launches, self.synchronisations = counts

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = dict(kwargs or {}), func.overloadpacket.__name__
        tensors = _tensors_in([*args, *kwargs.values()])
        reads_device, target = any(isinstance(each, Simulated) for each in tensors), kwargs.get("device")
        lands_there = target.type == NAME if target else reads_device
        if not (reads_device or lands_there):
            return func(*args, **kwargs)
        if name.startswith("_foreach_") and not device_costs.is_fused(name, args):
            return self._one_by_one(func, args, kwargs)
        self._check(name, args, kwargs, tensors)
        self.launches[name] += device_costs.launches(func, args)
        self.synchronisations[name] += device_costs.synchronisations(name, args, kwargs)
        held_args, held_kwargs = _each(_held, args), dict(zip(kwargs, _each(_held, [*kwargs.values()])))
        result = func(*held_args, **held_kwargs | ({"device": torch.device("cpu")} if target else {}))
        if func._schema.is_mutable and (result is None or "out" in kwargs or name.endswith("_")):
            return None if result is None else kwargs.get("out", args[0])
        return _each(self._adopt, result) if lands_there else result

    def _one_by_one(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """As torch does with lists that no fused kernel takes."""
        rows = zip(*(each if isinstance(each, list) else [each] * len(args[0]) for each in args))
        alone = ([[x] if isinstance(given, list) else x for x, given in zip(row, args)] for row in rows)
        results = [self.__torch_dispatch__(func, (), each, kwargs) for each in alone]
        return None if results[0] is None else [result[0] for result in results]

    def _check(self, name: str, args: Any, kwargs: dict[str, Any], tensors: list[Tensor]) -> None:
        strangers = [each for each in tensors if not isinstance(each, Simulated)]
        written = _tensors_in([kwargs.get("out", args[0] if name.endswith("_") else [])])
        indices = args[1] if name in device_costs.INDEXING and isinstance(args[0], Simulated) else []
        mixes = any(each.dim() and all(each is not index for index in indices) for each in strangers)
        mixes |= not all(isinstance(each, Simulated) for each in written)
        if mixes and name not in ("copy_", "_foreach_copy_", "_to_copy"):
            raise RuntimeError(f"{name} got tensors on two devices")
        if name == "_foreach_copy_" and len({each.dtype for each in args[0]}) > 1:
            raise AssertionError("CUDA's fused copy writes every target in the dtype of the first")
        if self.is_limited and name in _NOT_ON_MPS:
            raise NotImplementedError(f"{name} is not implemented for this device")
        if self.is_limited and name in _PRODUCTS and any(map(_is_slice, written)):
            raise AssertionError(f"on this device, {name} into a slice loses its result")

    def _adopt(self, held: Tensor) -> Tensor:
        if self.is_limited and held.dtype in (torch.float64, torch.complex128):
            raise TypeError("this device has no float64")
        if id(storage := held.untyped_storage()) not in self._storages:
            self._storages.add(id(storage))
            self.memory += storage.nbytes()
            self.peak = max(self.peak, self.memory)
            weakref.finalize(storage, self._free, id(storage), storage.nbytes())
        return Simulated(held)

    def _free(self, key: int, size: int) -> None:
        self._storages.discard(key)
        self.memory -= size


def _tensors_in(values: list[Any]) -> list[Tensor]:
    """Operators take tensors and flat lists of them. torch's pytrees would take most of a run's time."""
    parts = (value if isinstance(value, list | tuple) else [value] for value in values)
    return [each for part in parts for each in part if isinstance(each, Tensor)]


def _each(change: Callable[[Tensor], Tensor], value: Any) -> Any:
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)([_each(change, each) for each in value])
    return change(value) if isinstance(value, Tensor) else value


def _held(tensor: Tensor) -> Tensor:
    return tensor.held if isinstance(tensor, Simulated) else tensor


def _is_slice(tensor: Tensor) -> bool:
    return bool(tensor.storage_offset()) or not tensor.is_contiguous()


class _Constructors(TorchFunctionMode):
    """torch builds a tensor from Python's data where no mode sees it, so that is done on the CPU."""

    def __init__(self, default: str | None) -> None:
        super().__init__()
        self._default = default

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = dict(kwargs or {})
        if func is Tensor.new_tensor:
            func, args, kwargs = torch.tensor, args[1:], {"dtype": args[0].dtype, "device": args[0].device}
        if func is Tensor.__setitem__ and isinstance(args[0], Simulated) and not isinstance(args[2], Tensor):
            args = (*args[:2], torch.tensor(args[2], dtype=args[0].dtype, device="cpu"))  # as CUDA does
        if self._default and func in _device_constructors() and kwargs.get("device") is None:
            kwargs["device"] = self._default
        if func in _FROM_DATA and torch.device(kwargs.get("device") or "cpu").type == NAME:
            needs_gradient = kwargs.pop("requires_grad", False)
            made = func(*args, **kwargs | {"device": None if isinstance(args[0], Tensor) else "cpu"})
            return made.to(kwargs["device"]).requires_grad_() if needs_gradient else made.to(kwargs["device"])
        return func(*args, **kwargs)


@contextlib.contextmanager
def simulated(is_limited: bool = False) -> Iterator[Simulator]:
    _register()
    as_mps = mock.patch.object(transfer, "MPS", NAME if is_limited else transfer.MPS)
    with as_mps, _Constructors(None), Simulator(is_limited) as simulator:
        yield simulator


def as_default(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """What `torch.set_default_device` does, for a real device too."""
    return _Constructors(str(device)) if device.type == NAME else device


@cache
def _register() -> None:
    from torch.utils.backend_registration import _setup_privateuseone_for_python_backend as register

    answers: dict[str, Any] = {"is_initialized": True, "is_available": True, "_is_in_bad_fork": False}
    answers |= {"current_device": 0, "device_count": 1}
    answers |= dict.fromkeys(("manual_seed_all", "get_rng_state", "set_rng_state", "synchronize"))
    register(NAME, SimpleNamespace(**{name: lambda *_, v=value: v for name, value in answers.items()}))
