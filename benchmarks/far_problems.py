"""Puzzles with only the required methods, whose goal is too far for random play or a table to reach."""

import math
from functools import cached_property

import torch
from generated.held_out_planning import Fleet
from generated.held_out_practical import Picking
from generated.solved import Solved, first_passage
from gymnasium import spaces
from own_problems import Named
from torch import Generator, Tensor


class Scrambled(Named):
    """Every move costs 1. The one start is the end of a long random walk out of `goal`."""

    goal: Tensor
    spare_moves: int  # beyond the fewest, up to which solutions are counted
    solved_everywhere = False

    def scramble(self, seed: int) -> None:
        state, generator = self.goal[None], torch.Generator().manual_seed(seed)
        for _ in range(2000):
            state = self.moved(state, torch.multinomial(self.legal(state).float(), 1, generator=generator)[:, 0])
        self.scrambled = state

    def moved(self, state: Tensor, action: Tensor) -> Tensor:
        raise NotImplementedError

    def at_least(self, state: Tensor) -> Tensor:
        """[B], moves that are surely still needed. zdeep does not see this."""
        raise NotImplementedError

    def start(self, n: int, generator: Generator) -> Tensor:
        return self.scrambled.repeat(n, 1)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        return self.moved(state, action), -torch.ones(len(state))

    def terminal(self, state: Tensor) -> Tensor:
        return (state == self.goal).all(1)

    def truth(self) -> float:
        """A little too low: the sum over the solutions that are nearly as short as the best."""
        fewest = int(self.at_least(self.scrambled))
        while self.summed(fewest) == -math.inf:
            fewest += 1
        return self.summed(fewest + self.spare_moves)

    def summed(self, moves: int) -> float:
        """log Z of the solutions of up to so many moves, counted outwards from the start."""
        state, ways, z = self.scrambled, torch.ones(1, dtype=torch.float64), 0.0
        digits = 4 * torch.arange(len(self.goal))  # so a state may have up to 15 entries
        for taken in range(1, moves + 1):
            row, action = self.legal(state).nonzero().T
            state, ways = self.moved(state[row], action), ways[row]
            ended = self.terminal(state)
            z += float(ways[ended].sum()) * math.exp(taken * (self.mu - 1))
            hopeful = ~ended & (taken + self.at_least(state) <= moves)
            if not hopeful.any():
                break
            keys, same = (state[hopeful] << digits).sum(1).unique(return_inverse=True)
            state = (keys[:, None] >> digits) & 15
            ways = torch.zeros(len(state), dtype=torch.float64).index_add_(0, same, ways[hopeful])
        return math.log(z) if z else -math.inf


class Pancakes(Scrambled):
    """Sort a stack by turning over the top few."""

    spare_moves = 2

    def __init__(self, n: int = 14, seed: int = 0) -> None:
        self.n_actions, self.observation_space, self.goal = n - 1, spaces.MultiDiscrete([n] * n), torch.arange(n)
        self.flips = torch.stack([torch.cat([self.goal[:k].flip(0), self.goal[k:]]) for k in range(2, n + 1)])
        self.scramble(seed)

    def moved(self, state: Tensor, action: Tensor) -> Tensor:
        return state.gather(1, self.flips[action])

    def at_least(self, state: Tensor) -> Tensor:
        """A flip closes at most one gap between neighbours, the plate included (Helmert, 2010)."""
        plate = torch.full((len(state), 1), len(self.goal))
        return (state.diff(dim=1, append=plate).abs() > 1).sum(1)


class Tiles(Scrambled):
    """A sliding puzzle. A state is the tile in each place, and the blank is 0."""

    n_actions, spare_moves = 4, 4

    def __init__(self, rows: int = 3, columns: int = 4, seed: int = 0) -> None:
        n, self.columns = rows * columns, columns
        self.observation_space, self.goal = spaces.MultiDiscrete([n] * n), torch.arange(n).roll(-1)
        self.places = torch.cartesian_prod(torch.arange(rows), torch.arange(columns))
        self.scramble(seed)

    def legal(self, state: Tensor) -> Tensor:
        blank = self.places[state.argmin(1)]
        return torch.cat([blank > 0, blank < self.places[-1]], dim=1)

    def moved(self, state: Tensor, action: Tensor) -> Tensor:
        blank = state.argmin(1, keepdim=True)
        tile = (blank + torch.tensor([-self.columns, -1, self.columns, 1])[action, None]) % len(self.goal)
        return state.scatter(1, blank, state.gather(1, tile)).scatter(1, tile, 0)

    def at_least(self, state: Tensor) -> Tensor:
        """The Manhattan distance."""
        return ((self.places[state - 1] - self.places).abs().sum(2) * (state > 0)).sum(1)


class PlacedTiles(Named):
    """The same puzzle, stated the other way round: a state is the place of each tile, and then that of the blank."""

    n_actions, solved_everywhere = 4, False

    def __init__(self, rows: int = 3, columns: int = 4, seed: int = 0) -> None:
        self.puzzle = Tiles(rows, columns, seed)
        self.observation_space = self.puzzle.observation_space

    def placed(self, board: Tensor) -> Tensor:
        return board.argsort(1).roll(-1, 1)

    def board(self, state: Tensor) -> Tensor:
        return state.roll(1, 1).argsort(1)

    def start(self, n: int, generator: Generator) -> Tensor:
        return self.placed(self.puzzle.start(n, generator))

    def legal(self, state: Tensor) -> Tensor:
        return self.puzzle.legal(self.board(state))

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        board, reward = self.puzzle.step(self.board(state), action, generator)
        return self.placed(board), reward

    def terminal(self, state: Tensor) -> Tensor:
        return (state == torch.arange(state.shape[1])).all(1)

    def truth(self) -> float:
        return self.puzzle.truth()


class Rearranging(Solved):
    """Swap any two things, until they stand as a plan shows. A state is the row and then the plan, both random."""

    def __init__(self, n: int = 13) -> None:
        self.n, self.pairs = n, torch.combinations(torch.arange(n))
        self.n_actions, self.observation_space = len(self.pairs), spaces.MultiDiscrete([n] * 2 * n)

    def start(self, n: int, generator: Generator) -> Tensor:
        row, plan = torch.rand(2, n, self.n, generator=generator).argsort(2)
        return torch.cat([torch.where((row == plan).all(1, keepdim=True), row.flip(1), row), plan], dim=1)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        pair = self.pairs[action]
        return state.scatter(1, pair, state.gather(1, pair.flip(1))), torch.full((len(state),), -0.5)

    def terminal(self, state: Tensor) -> Tensor:
        return (state[:, : self.n] == state[:, self.n :]).all(1)

    def cycles(self, state: Tensor) -> list[tuple[int, ...]]:
        """The sorted lengths of each thing's cycle, on which alone Z depends."""
        goes_to = state[:, self.n :].argsort(1).gather(1, state[:, : self.n])
        length, place = torch.zeros_like(goes_to), goes_to
        for steps in range(1, self.n + 1):
            length[(length == 0) & (place == torch.arange(self.n))] = steps
            place = goes_to.gather(1, place)
        return list(map(tuple, length.sort(1).values.tolist()))

    @cached_property
    def table(self) -> dict[tuple[int, ...], float]:
        examples = [torch.arange(self.n).repeat(2)]
        numbers, successors = {(1,) * self.n: 0}, []
        for example in examples:  # which grows
            landed = self.step(example.repeat(self.n_actions, 1), torch.arange(self.n_actions), Generator())[0]
            kinds = self.cycles(landed)
            for state, kind in zip(landed, kinds, strict=True):
                if kind not in numbers:
                    numbers[kind] = len(examples)
                    examples.append(state)
            successors.append([numbers[kind] for kind in kinds])
        weight = torch.full((len(numbers), self.n_actions), self.mu - 0.5, dtype=torch.float64)
        log_z = first_passage(weight, torch.tensor(successors), torch.arange(len(numbers)) == 0)
        return dict(zip(numbers, log_z.tolist(), strict=True))

    def solve(self, state: Tensor) -> Tensor:
        return torch.tensor([self.table[kind] for kind in self.cycles(state)], dtype=torch.float64)


class Sliders(Fleet):
    """Move one slider at a time a mark down or up, from the lowest marks to a setting near the other end."""

    def __init__(self, sliders: int = 6, marks: int = 30) -> None:
        super().__init__(vans=sliders, places=marks, roads=2, scale=0.25, seed=100)
        self.setting = torch.randint(marks // 2, marks, (sliders,), generator=torch.Generator().manual_seed(0))
        mark = (torch.arange(marks) + self.setting[:, None]) % marks  # of each place, since a fleet's goal is place 0
        self.end = ((mark[..., None] + torch.tensor([-1, 1])).clamp(0, marks - 1) - self.setting[:, None, None]) % marks

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, self.vans, dtype=torch.long)

    def as_places(self, state: Tensor) -> Tensor:
        return (state - self.setting) % self.places

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        landed, reward = super().step(self.as_places(state), action, generator)
        return (landed + self.setting) % self.places, reward

    def terminal(self, state: Tensor) -> Tensor:
        return (state == self.setting).all(1)

    def solve(self, state: Tensor) -> Tensor:
        return super().solve(self.as_places(state))


class Tuner(Solved):
    """Turn a dial in fine, medium or coarse steps, from a random mark to a random station. A state is both."""

    n_actions = 6
    COST = 0.5

    def __init__(self, marks: int = 2500) -> None:
        self.marks, self.observation_space = marks, spaces.MultiDiscrete([marks, marks])
        self.turned = (torch.arange(marks)[:, None] + torch.tensor([-60, -8, -1, 1, 8, 60])).clamp(0, marks - 1)

    def start(self, n: int, generator: Generator) -> Tensor:
        mark = torch.randint(self.marks, (n,), generator=generator)
        return torch.stack([mark, (mark + torch.randint(1, self.marks, (n,), generator=generator)) % self.marks], 1)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        return torch.stack([self.turned[state[:, 0], action], state[:, 1]], 1), torch.full((len(state),), -self.COST)

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, 0] == state[:, 1]

    @cached_property
    def visits(self) -> Tensor:
        """[from, to], the log weight of all walks, were there no station to stop them."""
        weight = torch.zeros(self.marks, self.marks, dtype=torch.float64)
        weight.scatter_add_(1, self.turned, weight.new_full(self.turned.shape, math.exp(self.mu - self.COST)))
        return torch.linalg.inv(torch.eye(self.marks) - weight).log()

    def solve(self, state: Tensor) -> Tensor:
        mark, station = state.T
        return self.visits[mark, station] - self.visits[station, station]


FAR = {
    "errand": ("Fetching 3 items in a warehouse", lambda seed: Picking(8, 17, 3, 0.3, seed)),
    "tuner": ("Tuning a dial of 2,500 marks", lambda _: Tuner()),
    "pancakes": ("14 pancakes", lambda seed: Pancakes(seed=seed)),
    "tiles": ("A sliding puzzle, 3 x 4", lambda seed: Tiles(seed=seed)),
    "placed": ("A sliding puzzle, by each tile's place", lambda seed: PlacedTiles(seed=seed)),
    "rearranging": ("13 things, swapped to match a plan", lambda _: Rearranging()),
    "sliders": ("6 sliders of 30 marks", lambda _: Sliders()),
}
