"""How much a minibatch counts, judged by its gradient's length beside those of the batches before it."""

import math

_RATE = 0.05  # of a new batch in the running mean square
_WILD = 4.0  # a longer gradient, over the typical one, counts as if it had this length
_EASY = 2 / 3  # a shorter one has less say in the model


class BatchWeights:
    """Keeps single batches from ruining a run.

    A batch that is already fitted is flat, which says nothing about how long a step the others can bear.
    And a wild one would throw the parameters far off, and rule a running mean for hundreds of steps.
    """

    def __init__(self, typical: float = 0.0) -> None:
        self.typical = typical  # the root mean square of the gradients' lengths, or 0 before the first
        self.in_steps = self.in_model = 1.0  # the weights of the latest batch's gradient and curvature

    def add(self, length: float) -> None:
        if not length:
            return
        self.typical = self.typical or length
        relative = min(length / self.typical, _WILD)
        self.in_steps = min(_WILD * self.typical / length, 1.0)
        self.in_model = min(relative / _EASY, 1.0) ** 2
        self.typical *= math.sqrt(1 - _RATE + _RATE * relative**2)
