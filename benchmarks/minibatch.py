"""ProjectiveGD beside the unwrapped optimizer and its peers, on the minibatch tasks.

One seed picks each method's best rate. Every figure is then a median over all the seeds.
"""

import math
from collections.abc import Callable
from statistics import geometric_mean

from harness import reporting
from harness.study import LONGEST, Study, neighbours
from peers.training import SCHEDULE_FREE, STRONG_DECAY, Run
from torch_sso_examples.curves import table

# Where the search for each best rate starts.
MAIN = [
    Run("MLP", "SGD", 0.1),
    Run("MLP", "Adam", 0.01),
    Run("CNN", "SGD", 0.03),
    Run("CNN", "Adam", 0.01),
    Run("Text", "AdamW", 0.01),
]
WIDE = [Run("Wide MLP", "Adam", 0.003)]
ASIDE = [Run("GRU", "Adam", 0.03), Run("Embeddings", "Adam", 0.01), Run("Full batch", "Adam", 0.03)]
PEERS = [
    Run(task, inner, 0.03 if inner == SCHEDULE_FREE and task != "MLP" else 0.01)
    for task in ("MLP", "CNN", "Text")
    for inner in (SCHEDULE_FREE, "Muon", "SOAP")
]
_LOW_RATES = {"SGD": 0.003, "Adam": 3e-4, "AdamW": 5e-4}  # ten or more times too low


def wrapped(run: Run) -> Run:
    return run._replace(method="wrapped")


def cell(study: Study, run: Run) -> str:
    score = study.score(run)
    return f"{score.train_loss:.3f} / {100 * score.accuracy:.1f}"


def speed_table(study: Study, runs: list[Run]) -> str:
    gains, rows = study.speed_ups([wrapped(run) for run in runs]), []
    for run in runs:
        gain = gains[wrapped(run)]
        speeds = [
            f"{'over ' * (gain == LONGEST)}{x:.2f}" for x in (gain, gain / study.step_cost(wrapped(run)))
        ]
        rows.append(
            [f"{run.task}, {run.inner}", f"{run.lr:g}", cell(study, run), cell(study, wrapped(run)), *speeds]
        )
    text = table(["Task", "Rate", "Alone", "Wrapped", "Speed-up in steps", "in seconds"], rows)
    return f"{text}\n\nThe geometric mean in steps is {geometric_mean(gains.values()):.2f}."


def peer_table(study: Study) -> str:
    tuned, peers = study.tune([run for run in MAIN if run.inner != "SGD"]), study.tune(PEERS)
    study.run(study.seeded(*map(wrapped, tuned), *peers))
    rows = [
        [
            run.task,
            cell(study, wrapped(run)),
            *(f"{cell(study, p)}, lr {p.lr:g}" for p in peers if p.task == run.task),
        ]
        for run in tuned
    ]
    return table(["Task", "Adam, wrapped", SCHEDULE_FREE, "Muon with AdamW", "SOAP"], rows)


def around_table(study: Study) -> str:
    runs = study.tune([run for run in PEERS if run.task != "CNN"])
    runs += [Run(task, STRONG_DECAY, 0.01) for task in ("MLP", "Text")]
    methods = ("alone", "jump only", "balanced")
    lines = [
        [run._replace(method=method) for method in methods] for run in sorted(runs, key=lambda run: run.inner)
    ]
    study.run(study.seeded(*(run for line in lines for run in line)))
    rows = [
        [line[0].inner, line[0].task, f"{line[0].lr:g}", *(cell(study, run) for run in line)]
        for line in lines
    ]
    return table(["Around", "Task", "Rate", *methods], rows)


def averaged_table(study: Study) -> str:
    tuned = study.tune([run for run in MAIN if run.inner != "SGD"])
    lines = [
        [run, constant, wrapped(constant)]
        for run in tuned
        for constant in [run._replace(schedule="constant")]
    ]
    study.run(study.seeded(*(run for line in lines for run in line)))
    rows = [[line[0].task, *(cell(study, run) for run in line)] for line in lines]
    return table(["Adam", "Cosine", "Constant, plain mean", "Constant, wrapped, `averaged()`"], rows)


def worst_cell(study: Study) -> str:
    """Over the rates on either side of the best too, on the first seed."""
    runs = [near for run in study.tune(MAIN + WIDE + ASIDE) for near in neighbours(run)]
    study.run(map(wrapped, runs))
    losses = {run: [study.results[each].score.train_loss for each in (run, wrapped(run))] for run in runs}
    ratios = {run: ours / alone for run, (alone, ours) in losses.items() if math.isfinite(alone)}
    worst = max(ratios, key=lambda run: ratios[run])
    diverged, above = sum(map(math.isinf, ratios.values())), sum(ratio > 1.05 for ratio in ratios.values())
    return (
        f"Of {len(runs)} runs on one seed, at the best rates and three times above and below, {diverged} "
        f"diverge only when wrapped and {above} end more than 5% above the unwrapped training loss. The "
        f"worst is {worst.task} with {worst.inner} at {worst.lr:g}, at {ratios[worst]:.2f} times that loss."
    )


_TABLES: dict[str, Callable[[Study], str]] = {
    "tuned": lambda study: speed_table(study, study.tune(MAIN + WIDE)),
    "aside": lambda study: speed_table(study, study.tune(ASIDE)),
    "low": lambda study: speed_table(study, [run._replace(lr=_LOW_RATES[run.inner]) for run in MAIN]),
    "peers": peer_table,
    "around": around_table,
    "averaged": averaged_table,
    "worst": worst_cell,
}


def main() -> None:
    parser = reporting.arguments(__doc__, data=True, store=True)
    parser.add_argument("--tables", nargs="+", choices=_TABLES, default=_TABLES)
    args = parser.parse_args()
    caption = f"Medians of {args.seeds} seeds. {reporting.hardware()}.\n\n"
    study = Study(args.data_dir, args.seeds, args.store)
    for name in args.tables:
        text = _TABLES[name](study)
        reporting.publish(args, "benchmarks-minibatch.md", name, caption * (name != "worst") + text)


if __name__ == "__main__":
    main()
