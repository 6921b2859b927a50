"""Trains a small convolutional network on CIFAR-10. The loop is in trainer.py."""

from torch import nn

import trainer


def block(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, 3, padding=1), nn.BatchNorm2d(outputs), nn.ReLU(), nn.MaxPool2d(2)
    )


def make_model() -> nn.Module:
    return nn.Sequential(block(3, 16), block(16, 32), block(32, 64), nn.Flatten(), nn.Linear(64 * 4 * 4, 10))


if __name__ == "__main__":
    trainer.run_script(make_model, "cifar10", trainer.parse(trainer.script_arguments(__doc__, "cifar10")))
