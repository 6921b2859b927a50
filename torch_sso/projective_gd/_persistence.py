"""Whether the path keeps its direction, which earns jumps, or has settled, which earns an average."""

import math
from dataclasses import dataclass

_TURN = -0.1  # a cosine below this is a turn
_REST = 40  # windows
# The cosines between neighbouring moves of a settled path. Noise round a fixed point gives -0.5, and a random
# walk 0.25.
_SWING, _DRIFT = -0.8, 0.4
_SLOWING, _TRUSTED = 1.5, 0.75


@dataclass
class Persistence:
    """The players of a game circle, so a quadratic fitted along their path has no minimum worth going to.

    A path that turns by itself therefore gets no jumps for a long time. A jump that overshoots turns the path
    too, which proves nothing: the next one only has to be earned again.
    """

    windows: int = 0  # directions since the start or the last turn
    is_earned: bool = False
    rest: int = 0

    def follow(self, cosines: list[float]) -> float:
        """Take the newest move's cosines with the stored directions, oldest first. Return the least."""
        counted = cosines[len(cosines) - min(self.windows, len(cosines)) :]
        least = min(counted, default=0.0)
        self.rest = max(self.rest - 1, 0)
        if least < _TURN:
            self.rest = 0 if self.is_earned else _REST
            self.windows, self.is_earned = 0, False
        elif counted and not self.rest:
            # A short stretch must be nearly straight. A long one need only not have turned.
            self.is_earned |= least > _TURN + 0.95 / self.windows
        self.windows += 1
        return least


def settled_windows(overlaps: list[float], lengths: list[float]) -> int:
    """How many of the last windows have a mean that is better than the last iterate, or level with it.

    `lengths` are those of the moves between windows, oldest first, and `overlaps` each one's product with the
    next. The mean lags behind a path that drifts, swings or is slowing down.
    """
    moves = 1
    for overlap, older, newer in reversed(list(zip(overlaps, lengths, lengths[1:]))):
        if not _SWING * older * newer < overlap < _DRIFT * older * newer or older > _SLOWING * lengths[-1]:
            break
        moves += 1
    return math.ceil(_TRUSTED * moves) if moves > 1 else 0
