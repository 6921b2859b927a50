"""Runs several optimizers on one image task, from the same start and on the same batches."""

from matplotlib.figure import Figure

import cifar10
import image_data
import mnist
import trainer
from torch_sso_examples.curves import draw, table


def main() -> None:
    parser = trainer.common_arguments(__doc__, "compare")
    parser.add_argument("--task", choices=image_data.NAMES, default="mnist")
    parser.add_argument(
        "--optimizers", nargs="+", type=str.lower, choices=trainer.OPTIMIZERS, default=trainer.OPTIMIZERS[:4]
    )
    args = parser.parse_args()
    data = trainer.load_data(args.task, args)
    make_model = cifar10.make_model if args.task == "cifar10" else mnist.make_model
    curves, rows = {}, []
    for name in dict.fromkeys(args.optimizers):
        run = trainer.Trainer(make_model, name, args, args.output / name)
        scores, curve = run.fit(data), run.curve
        curves[name] = curve
        figures = [curve.losses[-1], scores["loss"], scores["accuracy"], scores.get("averaged_accuracy")]
        cells = ["" if figure is None else f"{figure:.4f}" for figure in figures]
        rows.append([name, *cells, curve.calls[-1], f"{curve.seconds[-1]:.1f}"])
    header = [
        "optimizer",
        "last losses",
        "test loss",
        "accuracy",
        "with averaged()",
        "closure calls",
        "seconds",
    ]
    (args.output / "results.md").write_text(table(header, rows) + "\n")
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    for axes, clock in zip(figure.subplots(1, 3, sharey=True), ("steps", "calls", "seconds")):
        draw(axes, curves, clock)
    figure.axes[0].set(title=args.task, ylabel="training loss")
    figure.axes[0].legend()
    figure.savefig(args.output / "loss.png", dpi=90)
    print(table(header, rows))
    print(f"\nPlot: {args.output / 'loss.png'}\nCurves: .venv/bin/tensorboard --logdir {args.output}")


if __name__ == "__main__":
    main()
