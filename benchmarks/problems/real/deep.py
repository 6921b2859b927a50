"""A deep network from scratch, whose loss on one batch is rough."""

from torch import nn

from problems.real.generative import small_images
from problems.real.task import Score, Setup, classify
from problems.tasks import batches

_WIDTH, _LAYERS = 64, 16


def deep(setup: Setup, dropout: float = 0.0) -> Score:
    """Dense layers with BatchNorm and no shortcuts, scored with the statistics that training left."""
    train, test = small_images(setup.data)
    model = nn.Sequential(nn.Flatten())
    for inputs in (256, *[_WIDTH] * (_LAYERS - 1)):
        model += nn.Sequential(nn.Linear(inputs, _WIDTH, bias=False), nn.BatchNorm1d(_WIDTH), nn.ReLU())
        model.extend([nn.Dropout(dropout)] if dropout else [])
    model.append(nn.Linear(_WIDTH, 10))
    return classify(setup, model, model, batches(train, 64, setup.seed), [test], 1000)
