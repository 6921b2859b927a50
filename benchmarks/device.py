"""Step time and peak memory on an accelerator, each beside its peer. All data are generated."""

import argparse
import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from harness.meter import Meter
from problems.gpt import GPT
from problems.resnet import resnet
from torch_sso import LQNSSO, GaussNewton, ProjectiveGD, least_squares, minimize

Task = tuple[nn.Module, Callable[[], Tensor]]  # a model, and its loss on the next batch


class Sizes(NamedTuple):
    gpt: tuple[int, int, int, int]  # words, context, width and layers
    texts: int
    resnet: tuple[int, tuple[int, ...]]
    images: tuple[int, int]  # their number and side
    steps: int  # that are timed, after as many and half again to fill the history
    points: int
    width: int
    seconds: float  # that LBFGS is given
    fits: int


_CUDA = Sizes((32768, 1024, 768, 12), 16, (64, (3, 4, 6, 3)), (128, 224), 50, 16384, 1800, 15, 10**6)
SIZES = {
    "cuda": _CUDA,
    "mps": _CUDA._replace(gpt=(32768, 256, 768, 12), texts=2, images=(8, 224), points=2048, seconds=10),
    "cpu": Sizes(
        (64, 16, 32, 1), 4, (4, (1, 1)), (4, 32), 25, 128, 32, 0.3, 1000
    ),  # only to keep this working
}


def language(sizes: Sizes, device: torch.device) -> Task:
    model, (words, context, *_) = GPT(*sizes.gpt).to(device), sizes.gpt

    def loss() -> Tensor:
        # Each word tends to follow the one before it.
        strides = torch.randint(4, (sizes.texts, context + 1), device=device)
        return model.loss((strides.cumsum(1) + torch.randint_like(strides[:, :1], words)) % words)

    return model, loss


def vision(sizes: Sizes, device: torch.device) -> Task:
    layout = torch.channels_last if device.type == "cuda" else torch.contiguous_format
    model, (count, side) = resnet(*sizes.resnet).to(device).to(memory_format=layout), sizes.images  # type: ignore[call-overload]
    patterns = torch.randn(10, 3, side, side, device=device)

    def loss() -> Tensor:
        labels = torch.randint(10, (count,), device=device)
        images = patterns[labels] + 5 * torch.randn(count, 3, side, side, device=device)
        return F.cross_entropy(model(images.contiguous(memory_format=layout)), labels)

    return model, loss


def _network(*widths: int) -> nn.Sequential:
    layers = [each for pair in zip(widths, widths[1:]) for each in (nn.Linear(*pair), nn.Tanh())]
    return nn.Sequential(*layers[:-1])


def burgers(sizes: Sizes, device: torch.device) -> Task:
    model, residuals = burgers_residuals(sizes, device)
    return model, lambda: residuals().square().mean()


def burgers_residuals(sizes: Sizes, device: torch.device) -> Task:
    model = _network(2, *[min(sizes.width, 64)] * 4, 1).to(device)
    x, t = torch.rand(2, sizes.points, 1, device=device)
    x, t = (2 * x - 1).requires_grad_(), t.clone().requires_grad_()

    def residuals() -> Tensor:
        u = t * (1 - x**2) * model(torch.cat([x, t], 1)) - (math.pi * x).sin()
        u_x, u_t = torch.autograd.grad(u.sum(), (x, t), create_graph=True)
        (u_xx,) = torch.autograd.grad(u_x.sum(), x, create_graph=True)
        return u_t + u * u_x - 0.02 * u_xx

    return model, residuals


def regression(sizes: Sizes, device: torch.device) -> Task:
    model, inputs = (
        _network(64, *[sizes.width] * 4, 16).to(device),
        torch.randn(sizes.points, 64, device=device),
    )
    targets = (inputs @ torch.randn(64, 16, device=device) / 4).sin()
    return model, lambda: F.mse_loss(model(inputs), targets)


def step_time(meter: Meter, task: Task, make: Callable[[Any], Any], steps: int) -> float:
    (model, loss), stamps = task, []
    optimizer = make(model.parameters())
    for count in (3 * steps // 2, steps):
        for _ in range(count):
            optimizer.zero_grad()
            with torch.autocast(meter.device.type, torch.bfloat16, meter.device.type == "cuda"):
                value = loss()
            value.backward()
            optimizer.step()
        stamps.append(meter.now())
    return (stamps[1] - stamps[0]) / steps


def training(meter: Meter, sizes: Sizes) -> str:
    adamw = partial(torch.optim.AdamW, lr=3e-4, fused=True)
    optimizers: dict[str, tuple[Any, str]] = {
        "fused AdamW": (adamw, ""),
        "ProjectiveGD": (lambda params: ProjectiveGD(adamw(params)), "1.05"),
        "LQNSSO": (LQNSSO, "1.10"),
    }
    rows = []
    for name, build in {"GPT": language, "ResNet-50": vision}.items():
        times = []
        for label, (make, target) in optimizers.items():
            meter.restart()
            torch.manual_seed(0)
            times.append(step_time(meter, build(sizes, meter.device), make, sizes.steps))
            rows.append(
                [
                    name,
                    label,
                    f"{1e3 * times[-1]:.1f}",
                    f"{times[-1] / times[0]:.3f}",
                    target,
                    meter.gibibytes(),
                ]
            )
    return _table(["Model", "Optimizer", "ms for a step", "Over AdamW's", "Target", "Peak GiB"], rows)


class Descent(NamedTuple):
    loss: float
    seconds: float
    own: float  # outside the closure, for an iteration


def descend(meter: Meter, task: Task, make: Callable[[Any], Any], seconds: float, goal: float) -> Descent:
    """Until the time is up or the loss is at the `goal`."""
    (model, loss), inside, least = task, 0.0, math.inf
    params = list(model.parameters())
    optimizer = make(params)

    def closure() -> Tensor:
        nonlocal inside, least
        begun = meter.now()
        optimizer.zero_grad()
        (value := loss()).backward(inputs=params)
        least = min(least, value.item())
        inside += meter.now() - begun
        return value

    loss().backward(inputs=params)  # the first pass loads kernels
    start = meter.now()
    while meter.now() - start < seconds and least > goal:
        optimizer.step(closure)
    spent = meter.now() - start
    return Descent(least, spent, (spent - inside) / optimizer.state[params[0]]["n_iter"])


def full_batch(meter: Meter, sizes: Sizes) -> str:
    lbfgs: Any = partial(
        torch.optim.LBFGS, line_search_fn="strong_wolfe", tolerance_grad=0, tolerance_change=0
    )
    rows = []
    for name, build in {"PINN": burgers, "Wide network": regression}.items():
        runs: list[Descent] = []
        for label, make in {"LBFGS": lbfgs, "LQNSSO": LQNSSO}.items():
            meter.restart()
            torch.manual_seed(0)
            runs.append(
                descend(meter, build(sizes, meter.device), make, sizes.seconds, runs[0].loss if runs else 0)
            )
            run, peer = runs[-1], runs[0]
            seconds = f"{run.seconds:.2f} ({run.seconds / peer.seconds:.2f})"
            own = f"{1e3 * run.own:.2f} ({run.own / peer.own:.2f})"
            rows.append([name, label, f"{run.loss:.2e}", seconds, own, meter.gibibytes()])
    header = ["Problem", "Optimizer", "Loss", "Seconds (target 0.1)", "Own ms for an iteration (target 0.25)"]
    return _table([*header, "Peak GiB"], rows)


def residual_fit(meter: Meter, sizes: Sizes) -> str:
    """At equal seconds, on a quarter of the points."""
    sizes = sizes._replace(points=sizes.points // 4)
    torch.manual_seed(0)
    meter.restart()
    peer = descend(meter, burgers(sizes, meter.device), LQNSSO, sizes.seconds, 0)
    rows = [["LQNSSO", f"{peer.loss:.2e}", f"{peer.seconds:.2f}", meter.gibibytes()]]
    torch.manual_seed(0)
    meter.restart()
    (model, residuals), start = burgers_residuals(sizes, meter.device), meter.now()
    optimizer = GaussNewton(model.parameters())
    while (seconds := meter.now() - start) < sizes.seconds or not optimizer.report:
        optimizer.step(residuals)
    rows.append(
        ["GaussNewton", f"{optimizer.report.loss / sizes.points:.2e}", f"{seconds:.2f}", meter.gibibytes()]
    )
    return _table(["PINN", "Loss", "Seconds", "Peak GiB"], rows)


def fits(meter: Meter, sizes: Sizes) -> str:
    t, start = torch.linspace(0, 4, 40, device=meter.device), torch.ones(sizes.fits, 3, device=meter.device)

    def residuals(x: Tensor, y: Tensor) -> Tensor:
        a, b, c = x[:, :, None].unbind(1)
        return a * (-b * t).exp() + c - y

    def error(x: Tensor, y: Tensor) -> Tensor:
        return residuals(x, y).square().sum(1)

    a, b, c = 0.5 + torch.rand(3, sizes.fits, 1, device=meter.device)
    y = a * (-b * t).exp() + c + 0.05 * torch.randn(sizes.fits, 40, device=meter.device)

    def together() -> Tensor:
        x = start.clone().requires_grad_()
        optimizer = torch.optim.LBFGS([x], max_iter=200, history_size=10, line_search_fn="strong_wolfe")

        def closure() -> Tensor:
            optimizer.zero_grad()
            (total := error(x, y).sum()).backward()
            return total

        optimizer.step(closure)
        return x.detach()

    minimize(error, start[:8], (y[:8],), batched=True)  # the first run loads kernels
    least_squares(residuals, start[:8], (y[:8],), batched=True)
    found = {}
    for name, solve in {
        "minimize": lambda: minimize(error, start, (y,), batched=True).x,
        "least_squares": lambda: least_squares(residuals, start, (y,), batched=True).x,
        "LBFGS on the sum": together,
    }.items():
        meter.restart()
        begun, x = meter.now(), solve()
        found[name] = meter.now() - begun, meter.gibibytes(), error(x, y)
    least = reduce(torch.fmin, (losses for *_, losses in found.values()))
    rows = [
        [name, f"{seconds:.2f}", f"{(losses <= 1.001 * least).float().mean():.2%}", peak]
        for name, (seconds, peak, losses) in found.items()
    ]
    return _table([f"{sizes.fits:,} fits", "Seconds", "Within 0.1% of the lowest loss", "Peak GiB"], rows)


def _table(header: list[str], rows: list[list[str]]) -> str:
    """Without tabulate, since this script must run on a bare machine."""
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, help="by default CUDA or MPS, whichever is there")
    parser.add_argument("--name-only", action="store_true", help="print the device that would be used")
    args = parser.parse_args()
    present = [name for name in ("cuda", "mps") if torch.get_device_module(name).is_available()]
    if not (args.device or present):
        parser.error("there is no CUDA or MPS device. To check that this script works, pass --device cpu")
    device = args.device or torch.device(present[0])
    if args.name_only:
        return print(device)
    meter = Meter(device)
    print(f"\n{meter.name}; {torch.get_num_threads()} threads; torch {torch.__version__}")
    for part in (training, full_batch, residual_fit, fits):
        print(f"\n{part(meter, SIZES[device.type])}", flush=True)


if __name__ == "__main__":
    main()
