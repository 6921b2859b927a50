"""Trains a small convolutional network on MNIST or Fashion-MNIST. The loop is in trainer.py."""

from torch import nn

import trainer


def make_model() -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 16, 5, stride=2),
        nn.ReLU(),
        nn.Conv2d(16, 32, 3, stride=2),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(32 * 5 * 5, 64),
        nn.ReLU(),
        nn.Linear(64, 10),
    )


if __name__ == "__main__":
    parser = trainer.script_arguments(__doc__, "mnist")
    parser.add_argument("--dataset", choices=("mnist", "fashion-mnist"), default="mnist")
    args = trainer.parse(parser)
    trainer.run_script(make_model, args.dataset, args)
