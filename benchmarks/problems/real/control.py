"""Q-learning in a maze, where both the data and the target follow the network."""

import copy

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from problems.real.task import Score, Setup, descend, finite
from problems.suite import network

_MAZE = """
..........
..........
..####....
.....#..#.
.....#..#.
.##.....#.
..........
....###...
........G.
..........
""".split()  # noqa: SIM905
_DISCOUNT, _STEPS, _AGENTS, _REFRESH = 0.9, 2000, 8, 50
_CELLS = [(row, column) for row in range(10) for column in range(10) if _MAZE[row][column] != "#"]
_GOAL = next(index for index, (row, column) in enumerate(_CELLS) if _MAZE[row][column] == "G")
_MOVES = ((0, 1), (1, 0), (0, -1), (-1, 0))
_NEXT = torch.tensor(
    [
        [_CELLS.index(cell) if (cell := (row + a, column + b)) in _CELLS else index for a, b in _MOVES]
        for index, (row, column) in enumerate(_CELLS)
    ]
)
_PLACES = torch.tensor(_CELLS)


def _observed(cells: Tensor) -> Tensor:
    """The agent sees a random point of its cell, as sines and cosines."""
    point = _PLACES[cells] + 0.8 * torch.rand(len(cells), 2)
    phases = (point[..., None] * torch.tensor([0.25, 0.5, 1.0, 2.0])).flatten(1)
    return torch.cat([phases.sin(), phases.cos()], 1)


def _target(arrivals: Tensor, values: Tensor) -> Tensor:
    return torch.where(arrivals == _GOAL, 1.0, _DISCOUNT * values)


def q_learning(setup: Setup) -> Score:
    """The share of fresh observations whose greedy move is optimal, and the error of Q in %, squared."""
    model = network([16, 64, 64, 4], nn.ReLU)
    optimizer, frozen = setup.adam(model, weight_decay=0), copy.deepcopy(model).requires_grad_(False)
    replay = torch.zeros(_STEPS, _AGENTS, 2, dtype=torch.long)
    cells = torch.randint(len(_CELLS), (_AGENTS,))
    for step in range(_STEPS):
        with torch.no_grad():
            greedy = model(_observed(cells)).argmax(1)
        moves = torch.where(torch.rand(_AGENTS) < 0.3, torch.randint(4, (_AGENTS,)), greedy)
        replay[step] = torch.stack([cells, moves], 1)
        cells = _NEXT[cells, moves]
        ended = (cells == _GOAL) | (torch.rand(_AGENTS) < 0.05)
        cells = torch.where(ended, torch.randint(len(_CELLS), (_AGENTS,)), cells)

        starts, moves = replay.flatten(0, 1)[torch.randint((step + 1) * _AGENTS, (64,))].T
        arrivals = _NEXT[starts, moves]
        target = _target(arrivals, frozen(_observed(arrivals)).amax(1))
        descend(optimizer, F.mse_loss(model(_observed(starts)).gather(1, moves[:, None])[:, 0], target))
        if (step + 1) % _REFRESH == 0:
            frozen.load_state_dict(model.state_dict())
    return _score(model)


@torch.no_grad()
def _score(model: nn.Module) -> Score:
    exact = torch.zeros(_NEXT.shape)
    for _ in _CELLS:
        exact = _target(_NEXT, exact.amax(1)[_NEXT])
    torch.manual_seed(0)
    cells = torch.tensor([cell for cell in range(len(_CELLS)) if cell != _GOAL]).repeat(30)
    found, exact = model(_observed(cells)), exact[cells]
    is_optimal = exact.gather(1, found.argmax(1, keepdim=True))[:, 0] == exact.amax(1)
    return Score(100 * is_optimal.float().mean().item(), finite(F.mse_loss(100 * found, 100 * exact)))
