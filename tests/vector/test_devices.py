"""A stand-in for an accelerator: its tensors hold CPU data, refuse float64 and mixing, and count reads."""

from types import SimpleNamespace

import pytest
import torch
from ranks import context
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_sso import LQNSSO, ProjectiveGD, minimize
from torch_sso.confidence import MSPS, GaussianEllipsoid

COPIES = (torch.ops.aten.copy_.default, torch.ops.aten._foreach_copy_.default)


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        if held.dtype == torch.float64:
            raise TypeError("this device has no float64")
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor = cls._make_wrapper_subclass(cls, held.shape, device="remote:0", **layout)
        tensor.held = held
        return tensor

    def tolist(self):
        return self.cpu().tolist()

    def __deepcopy__(self, memo):
        return self.clone()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return Device().__torch_dispatch__(func, types, args, kwargs)


class Device(TorchDispatchMode):
    reads = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        remote, target = [t for t in tensors if isinstance(t, Remote)], kwargs.get("device")
        lands_there = target.type != "cpu" if target else bool(remote)
        if not remote and not lands_there:
            return func(*args, **kwargs)
        if "_foreach_" in func.__name__ and len({isinstance(t, Remote) for t in args[0]}) > 1:
            for each in zip(
                *(a if isinstance(a, list) else [a] * len(args[0]) for a in args)
            ):  # as torch does
                alone = [[a] if isinstance(given, list) else a for a, given in zip(each, args)]
                self.__torch_dispatch__(func, types, alone, kwargs)
            return None
        is_mixed = remote and not all(isinstance(t, Remote) or not t.dim() for t in tensors)
        assert func in COPIES or not is_mixed, func
        if target:
            kwargs["device"] = torch.device("cpu")
        args_held, kwargs_held = tree_map_only(Remote, lambda t: t.held, (args, kwargs))
        result = func(*args_held, **kwargs_held)
        Device.reads += not lands_there or isinstance(result, bool | int | float)
        if func._schema.is_mutable:
            return kwargs.get("out", args[0]) if result is not None else None
        return tree_map_only(torch.Tensor, Remote, result) if lands_there else result


def there(tensor):
    return tensor.to("remote:0")


def lqnsso_needs_no_float64():
    params = [there(torch.ones(12, 12)).requires_grad_() for _ in range(2)]
    weights, optimizer = there(1 + 30 * torch.rand(12, 12)), LQNSSO(params)

    def closure():
        for param in params:
            param.grad = 2 * weights * param.detach()
        return sum((weights * param.detach() ** 2).cpu().double().sum() for param in params)

    optimizer.step(closure)
    optimizer.load_state_dict(optimizer.state_dict())
    assert optimizer._descent.rule.coordinates.fits == 2 and optimizer.step(closure) < 0.1


def bounds_need_no_float64():
    x, target = there(torch.zeros(40)).requires_grad_(), there(torch.linspace(-1, 1, 40))
    optimizer = LQNSSO([x], bounds=(0.1, torch.full((40,), 0.5, dtype=torch.float64)))

    def closure():
        x.grad = 4 * (x.detach() - target) ** 3
        return ((x.detach() - target) ** 4).sum()

    for _ in range(3):
        optimizer.step(closure)
        optimizer.load_state_dict(optimizer.state_dict())
    assert (x.detach() - target.clamp(0.1, 0.5)).abs().max() < 0.01


def minimize_needs_no_float64():
    def loss(x, target):
        return (x - target).cosh().sum(-1)

    targets = there(torch.rand(4, 3))
    for rows, batched in ((0, False), (slice(None), True)):
        result = minimize(loss, 0 * targets[rows], (targets[rows],), bounds=(0.1, 0.5), batched=batched)
        assert (result.x - targets[rows].clamp(0.1, 0.5)).abs().max() < 0.01
        assert isinstance(result.inverse_hessian @ result.x, Remote)


def confidence_regions_need_no_float64():
    inputs = there(torch.randn(60, 1))
    outputs = 2 * inputs + there(0.1 * torch.randn(60, 1))
    for region in (MSPS(inputs, outputs, there(torch.zeros(1))), GaussianEllipsoid(inputs, outputs)):
        assert region.p_value(there(torch.tensor(2.0))) > 0.02 and not region.contains(
            there(torch.tensor(3.0))
        )


def wrapped(**options):
    class Plain(torch.optim.SGD):
        @torch.no_grad()
        def step(self):
            x.sub_(self.param_groups[0]["lr"] * x.grad)

    x = there(torch.zeros(30, 30)).requires_grad_()
    optimizer = ProjectiveGD(Plain([x]), **options)
    optimizer.param_groups[0]["lr"], reads = there(torch.tensor(0.1)), []
    for _ in range(60):
        x.grad, Device.reads = x.detach() + there(torch.randn(30, 30)), 0
        optimizer.step()
        reads.append(Device.reads)
    return optimizer, reads


def only_a_windows_end_synchronises():
    optimizer, reads = wrapped()
    assert [step for step, count in enumerate(reads, 1) if count] == [1, 25, 50] and optimizer.report.balanced


def an_offloaded_history_is_saved_where_it_is():
    optimizer, _ = wrapped(period=3, history_device="cpu")
    optimizer.load_state_dict(checkpoint := optimizer.state_dict())
    for saved in (checkpoint, optimizer.state_dict()):
        there = {name for name, value in saved["state"][0].items() if isinstance(value, Remote)}
        hot = ("mean", "gradient_sum", "anchor", "last_move", "correction")
        assert not there


def one_wrapper_spans_several_devices():
    class Plain(torch.optim.SGD):
        @torch.no_grad()
        def step(self):
            for param in self.param_groups[0]["params"]:
                param.sub_(0.02 * param.grad)

    def end(places, resumes):
        torch.manual_seed(0)
        params = [place(torch.randn(6, 5)).requires_grad_() for place in places]
        optimizer = ProjectiveGD(Plain(params, weight_decay=1e-3), 3, 5)
        for step in range(60):
            for param, place in zip(params, places):
                param.grad = param.detach() + place(2 * torch.randn(6, 5))
            optimizer.step()
            if resumes and step == 32:
                optimizer.load_state_dict(optimizer.state_dict())
        assert optimizer.report.total_jumps and optimizer.report.balanced
        with optimizer.averaged():
            return [param.detach().cpu().clone() for param in params]

    expected = end([torch.clone] * 2, False)
    for places in ([there, torch.clone], [torch.clone, there]):
        torch.testing.assert_close(end(places, True), expected)


def on_the_device(scenario):
    from torch.utils.backend_registration import _setup_privateuseone_for_python_backend as register

    names = {"is_initialized": True, "is_available": True, "current_device": 0, "device_count": 1}
    names |= {"_is_in_bad_fork": False, "manual_seed_all": None, "get_rng_state": None, "set_rng_state": None}
    register("remote", SimpleNamespace(**{k: lambda *_, v=v: v for k, v in names.items()}))
    torch.manual_seed(0)
    with Device():
        scenario()


@pytest.mark.skipif(torch.__version__ < "2.10", reason="older releases cannot register a device from Python")
@pytest.mark.parametrize(
    "scenario",
    [
        lqnsso_needs_no_float64,
        bounds_need_no_float64,
        minimize_needs_no_float64,
        confidence_regions_need_no_float64,
        only_a_windows_end_synchronises,
        one_wrapper_spans_several_devices,
        an_offloaded_history_is_saved_where_it_is,
    ],
)
def test_on_a_simulated_accelerator(scenario):
    # Registering a device cannot be undone, so it is done in a process of its own.
    process = context().Process(target=on_the_device, args=(scenario,))
    process.start()
    process.join(120)
    process.kill()
    assert process.exitcode == 0
