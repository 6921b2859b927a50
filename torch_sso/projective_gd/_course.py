"""Whether the path has earned jumps, by keeping its direction."""

from dataclasses import dataclass

_TURN = -0.1  # a cosine below this is a turn
_REST = 40  # windows


@dataclass
class Course:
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
