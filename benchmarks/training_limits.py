"""LQNSSO in a training loop on work that might defeat a rate which it finds itself, beside tuned AdamW."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any

import torch
from torch import Tensor, nn

from harness import reporting
from harness.recorded import Figure, recorded
from harness.store import Store
from harness.study import rates_beside
from peers.loop import Run, descend, held_out_loss
from problems.real import TASKS, fine_tuning
from problems.real.task import Losses, Setup
from torch_sso import LQNSSO
from torch_sso_examples.curves import table

_PAGE = "benchmarks-training.md"
_SPIKE, _WILD_BATCHES = -1e3, 3


def with_a_spike(run: Run, model: nn.Module, losses: Losses, steps: int, *others: Any) -> None:
    """A fifth of the way in, a few batches have a loss of the wrong sign and a thousand times the size."""

    def spoiled(step: int, loss_of: Callable[[], Tensor]) -> Tensor:
        return loss_of() * (_SPIKE if 0 <= step - steps // 5 < _WILD_BATCHES else 1)

    descend(run, model, (partial(spoiled, *each) for each in enumerate(losses)), steps, *others)


def without_a_schedule(run: Run, data: Path) -> float:
    """For the tasks that make their own optimizers. LQNSSO gets the first of their `betas`."""

    def instead(adam: Any) -> LQNSSO:
        (group,) = adam.param_groups
        return LQNSSO(group["params"], betas=(group["betas"][0], 0.99))

    torch.manual_seed(run.seed)
    setup = Setup(data, run.seed, run.lr) if run.lr else Setup(data, run.seed, 1.0, instead)
    score = TASKS[run.task].run(setup)
    return score.value if score.loss is None else score.loss


def pretrained(run: Run, data: Path) -> float:
    def loop(_: Setup, model: nn.Module, losses: Losses, steps: int) -> None:
        descend(run, model, losses, steps, steps // 15, None)

    torch.manual_seed(run.seed)
    return fine_tuning.language_model(Setup(data, run.seed, run.lr, loop=loop)).value


# How to make a run, and where the search for AdamW's rate starts.
_CASES: dict[str, tuple[Callable[[Run, Path], float], Run]] = {
    "MLP, ten times as long": (held_out_loss, Run("MLP", "AdamW", 0.003, length=10)),
    "GPT, ten times as long": (held_out_loss, Run("GPT", "AdamW", 0.003, length=10)),
    "MLP with a spike": (partial(held_out_loss, loop=with_a_spike), Run("MLP", "AdamW", 0.01)),
    "VAE with a spike": (partial(held_out_loss, loop=with_a_spike), Run("VAE", "AdamW", 0.01)),
    "GAN": (without_a_schedule, Run("GAN", "AdamW", 0.003)),
    "Convolutional GAN": (without_a_schedule, Run("Convolutional GAN", "AdamW", 0.003)),
    "Q-learning": (without_a_schedule, Run("Q-learning", "AdamW", 0.001)),
    "distilgpt2, fine-tuned whole": (pretrained, Run("", "AdamW", 1e-4)),
}
Job = tuple[str, Run]


def outcome(job: Job, data: Path) -> float:
    return _CASES[job[0]][0](job[1], data)


def mean_losses(store: Store[Job, float], jobs: list[Job], seeds: int) -> list[float]:
    repeats = [[(name, run._replace(seed=seed)) for seed in range(seeds)] for name, run in jobs]
    store.run(job for each in repeats for job in each)
    return [mean(map(store.results.__getitem__, each)) for each in repeats]


def tuned_adamw(store: Store[Job, float], cases: list[str], seeds: int) -> list[Figure]:
    """On the first seed, the rate walks in factors of about 3 until it has a worse one on each side."""
    best, last = [(name, _CASES[name][1]) for name in cases], None
    while best != last:
        near = [[(name, run._replace(lr=lr)) for lr in (run.lr, *rates_beside(run.lr))] for name, run in best]
        store.run(job for jobs in near for job in jobs)
        best, last = [min(jobs, key=store.results.__getitem__) for jobs in near], best
    return [Figure(loss, run.lr) for (_, run), loss in zip(best, mean_losses(store, best, seeds))]


def main() -> None:
    parser = reporting.arguments(__doc__, data=True, store=True)
    parser.add_argument("--cases", nargs="+", choices=_CASES, default=list(_CASES))
    parser.add_argument(
        "--rivals", nargs="*", choices=["AdamW"], default=["AdamW"], help="else its figures in the docs stay"
    )
    args = parser.parse_args()
    store: Store[Job, float] = Store(partial(outcome, data=args.data_dir), args.store)
    jobs = [(name, _CASES[name][1]._replace(method="LQNSSO", lr=0)) for name in args.cases]
    ours = mean_losses(store, jobs, args.seeds)
    if args.rivals:
        adams = tuned_adamw(store, args.cases, args.seeds)
    else:
        adams = [recorded(_PAGE, "limits")[name, "AdamW"] for name in args.cases]
    rows = [[name, f"{loss:.4g}", adam.beside(loss)] for name, loss, adam in zip(args.cases, ours, adams)]
    caption = f"Means of {args.seeds} seeds, with LQNSSO's over AdamW's in bold. {reporting.hardware(1)}."
    reporting.publish(args, _PAGE, "limits", f"{caption}\n\n{table(['Case', 'LQNSSO', 'AdamW'], rows)}")


if __name__ == "__main__":
    main()
