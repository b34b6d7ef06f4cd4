"""Kinds from practice: shuffles of a sequence, Bayesian networks, order picking and chains of matrices."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from gymnasium import spaces
from torch import Generator, Tensor
from torch.nn.functional import pad

from generated.draws import Draws, Kind
from generated.solved import first_passage, impossible


@dataclass(eq=False)
class Shuffles(Kind):
    """Count the shuffles of a sequence that keep its first letter and how often each letter follows each other.

    A state is how many of each pair of letters are left, then the last letter written. An action writes a letter.
    A shuffle that leaves some letter for the last time too soon runs on until it is stuck, with pairs left over.
    """

    length: int
    letters: int
    seed: int
    acyclic = True
    TINY = (15, 3, 1)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        return cls(draw.size(120, 2000), draw.size(4, 20), draw.seed)

    def __post_init__(self) -> None:
        rng = np.random.default_rng(self.seed)
        chain = rng.dirichlet(np.full(self.letters, 2.0), self.letters)
        sequence = [int(rng.integers(self.letters))]
        while len(sequence) < self.length:
            sequence.append(int(rng.choice(self.letters, p=chain[sequence[-1]])))
        text = torch.tensor(sequence)
        pairs = (text[:-1] * self.letters + text[1:]).bincount(minlength=self.letters**2)
        self.initial, self.last = torch.cat([pairs, text[:1]]), sequence[-1]
        self.n_actions, self.max_steps = self.letters, self.length
        self.observation_space = spaces.MultiDiscrete([int(pairs.max()) + 1] * len(pairs) + [self.letters])

    def start(self, n: int, generator: Generator) -> Tensor:
        return self.initial.repeat(n, 1)

    def legal(self, state: Tensor) -> Tensor:
        return state.gather(1, state[:, -1:] * self.letters + torch.arange(self.letters)) > 0

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        pair = state[:, -1:] * self.letters + action[:, None]
        after = state.scatter(1, pair, (state.gather(1, pair) - 1).clamp(min=0))
        after[:, -1] = action
        return after, torch.zeros(len(state))

    def terminal(self, state: Tensor) -> Tensor:
        return (state[:, :-1] == 0).all(1)

    def solve(self, state: Tensor) -> Tensor:
        """Whittle's formula: the orders of each letter's followers, times the chance that they use up every pair."""
        pairs = state[:, :-1].unflatten(1, (self.letters, self.letters)).double()
        total, same = pairs.sum(2), torch.eye(self.letters, dtype=torch.float64)
        orders = (total + 1).lgamma().sum(1) - (pairs + 1).lgamma().sum((1, 2))
        follows = pairs / total.clamp(min=1)[..., None]
        follows[:, self.last] = 0.0
        leads = same[self.last].expand(len(state), -1) > 0  # whether a letter can lead to the last one
        for _ in range(self.letters):
            leads, before = leads | ((follows * leads[:, None]).sum(2) > 0), leads
            if leads.equal(before):
                break
        chance = torch.linalg.slogdet(same - follows).logabsdet
        return torch.where((leads | (total == 0)).all(1), orders + chance, -math.inf)


@dataclass(eq=False)
class Networks(Kind):
    """Sample a Bayesian network for Gaussian data, with an order of its variables, each having at most three parents.

    A state is the matrix [child, parent] of the edges, with a 1 on the diagonal for each variable that is placed. An
    action sets an entry. A variable takes placed parents in rising order, and is placed before another is begun.
    The reward comes at the end: the network's BIC against the empty one, for each sample and variable.
    """

    variables: int
    samples: int
    scale: float
    seed: int
    acyclic = True
    MOST_PARENTS = 3
    TINY = (4, 30, 2.0, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        return cls(draw.size(9, 17), draw.size(50, 1000), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        n, rng = self.variables, np.random.default_rng(self.seed)
        self.n_actions, self.observation_space = n * n, spaces.MultiDiscrete([2] * (n * n))
        self.bits, self.own = 2 ** torch.arange(n), torch.eye(n, dtype=torch.bool)
        data = rng.normal(size=(n, self.samples))
        for child in range(1, n):
            causes = rng.choice(child, min(child, rng.integers(1, self.MOST_PARENTS + 1)), replace=False)
            data[child] += (rng.uniform(0.5, 1.5, len(causes)) * rng.choice([-1, 1], len(causes))) @ data[causes]
            data[child] /= data[child].std()
        correlation = np.corrcoef(rng.permutation(data))
        sets = [list(chosen) for k in range(self.MOST_PARENTS + 1) for chosen in itertools.combinations(range(n), k)]
        score = np.zeros((n, len(sets)))
        for i, chosen in enumerate(sets[1:], 1):
            shared = correlation[chosen]
            unexplained = 1 - (shared * np.linalg.solve(shared[:, chosen], shared)).sum(0)
            unexplained[chosen] = 1.0  # no variable is its own parent
            score[:, i] = -np.log(unexplained) - len(chosen) * math.log(self.samples) / self.samples
        self.score = torch.from_numpy(self.scale * score / n)  # [child, number of its set of parents]
        self.masks = torch.tensor([sum(2**parent for parent in chosen) for chosen in sets])
        self.number = torch.zeros(2**n, dtype=torch.long)
        self.number[self.masks] = torch.arange(len(sets))

    def parts(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The edges [B, child, parent], and which variables are placed [B, variable]."""
        matrix = state.unflatten(1, (self.variables, self.variables)) > 0
        return matrix & ~self.own, matrix.diagonal(dim1=1, dim2=2)

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, self.n_actions, dtype=torch.long)

    def legal(self, state: Tensor) -> Tensor:
        edges, placed = self.parts(state)
        upto = edges.cumsum(2)
        parents = upto[..., -1:]
        begun = edges.any(2) & ~placed
        child = torch.where(begun.any(1, keepdim=True), begun, ~placed)
        parent = placed[:, None] & ~edges & (upto == parents) & (parents < self.MOST_PARENTS)
        return (child[..., None] & (parent | self.own)).flatten(1)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        return state.scatter(1, action[:, None], 1), torch.zeros(len(state))

    def terminal(self, state: Tensor) -> Tensor:
        return (state[:, :: self.variables + 1] > 0).all(1)

    def final_reward(self, state: Tensor) -> Tensor:
        edges, placed = self.parts(state)
        return (self.score[torch.arange(self.variables), self.number[(edges * self.bits).sum(2)]] * placed).sum(1)

    @cached_property
    def table(self) -> Tensor:
        """Koivisto and Sood's sums over the variables that are still to come, by the bit mask of those placed."""
        n = self.variables
        family = impossible(n, 2**n)  # becomes the sum over all sets of parents within a mask
        family[:, self.masks] = self.score
        for bit in range(n):
            halves = family.view(n, -1, 2, 2**bit)
            halves[:, :, 1] = halves[:, :, 1].logaddexp(halves[:, :, 0])
        size, log_z = sum((torch.arange(2**n) >> bit) & 1 for bit in range(n)), impossible(2**n)
        log_z[-1] = 0.0
        for count in reversed(range(n)):
            mask = (size == count).nonzero()[:, 0]
            terms = family[:, mask].T + log_z[mask[:, None] | self.bits]
            log_z[mask] = terms.masked_fill(mask[:, None] & self.bits > 0, -math.inf).logsumexp(1)
        return log_z

    def solve(self, state: Tensor) -> Tensor:
        """The score of the placed variables, a sum over the parents of the one that is begun, and one over the rest."""
        edges, placed = self.parts(state)
        done, log_z = (placed * self.bits).sum(1), self.final_reward(state)
        row, child = (edges.any(2) & ~placed).nonzero(as_tuple=True)
        taken = edges[row, child] * self.bits
        settled = 2 * taken.amax(1, keepdim=True) - 1
        fits = (self.masks & settled == taken.sum(1, keepdim=True)) & (self.masks & ~done[row, None] == 0)
        log_z[row] += self.score[child].masked_fill(~fits, -math.inf).logsumexp(1)
        done[row] += self.bits[child]
        return log_z + self.table[done]


@dataclass(eq=False)
class Picking(Kind):
    """Walk a warehouse, pick the items of a random order in any sequence, and bring them to the desk in the corner.

    A state is the picker's aisle and bay, then each item's aisle, its bay and whether it is still wanted. The actions
    are four moves and a pick, each at the same cost. Aisles are joined only at the front, the middle and the back.
    """

    aisles: int
    bays: int
    items: int
    scale: float
    seed: int
    n_actions = 5
    PICK = 4
    MOST_KEPT = 1024  # orders whose sums are remembered
    TINY = (3, 5, 3, 0.3, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        return cls(draw.size(4, 14), draw.size(9, 25), draw.size(4, 9), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        place = [self.aisles, self.bays]
        self.observation_space = spaces.MultiDiscrete(place + [*place, 2] * self.items)
        self.moves, self.far = torch.tensor([[0, 1], [0, -1], [1, 0], [-1, 0], [0, 0]]), torch.tensor(place) - 1
        self.crossing = torch.zeros(self.bays, dtype=torch.bool)
        self.crossing[[0, self.bays // 2, -1]] = True
        shelves = torch.cartesian_prod(torch.arange(self.aisles), torch.arange(self.bays))
        self.shelves = shelves[~self.crossing[shelves[:, 1]]]
        rank = np.random.default_rng(self.seed).permutation(len(self.shelves)) + 1
        self.demand = torch.from_numpy(rank**-0.5)
        self.kept: dict[tuple[int, ...], Tensor] = {}

    def start(self, n: int, generator: Generator) -> Tensor:
        order = torch.multinomial(self.demand.expand(n, -1), self.items, generator=generator).sort(1).values
        return pad(pad(self.shelves[order], (0, 1), value=1).flatten(1), (2, 0))

    def at_hand(self, state: Tensor) -> Tensor:
        """[B, items], true for a wanted item where the picker stands."""
        return (state[:, 2::3] == state[:, :1]) & (state[:, 3::3] == state[:, 1:2]) & (state[:, 4::3] == 1)

    def legal(self, state: Tensor) -> Tensor:
        aisle, bay = state[:, 0], state[:, 1]
        along = [bay < self.bays - 1, bay > 0]
        across = [self.crossing[bay] & (aisle < self.aisles - 1), self.crossing[bay] & (aisle > 0)]
        return torch.stack([*along, *across, self.at_hand(state).any(1)], 1)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        after = state.clone()
        after[:, :2] = (state[:, :2] + self.moves[action]).clamp(min=0).minimum(self.far)
        after[:, 4::3] -= (self.at_hand(state) & (action == self.PICK)[:, None]).long()
        return after, torch.full((len(state),), -self.scale, dtype=torch.float64)

    def terminal(self, state: Tensor) -> Tensor:
        return (state[:, :2] == 0).all(1) & (state[:, 4::3] == 0).all(1)

    @cached_property
    def legs(self) -> tuple[Tensor, Tensor]:
        """The sums over walks that end with a pick [to cell, from cell], and over those that end at the desk [cell]."""
        cell, each = torch.arange(self.aisles * self.bays), self.mu - self.scale
        aisle, bay = cell // self.bays, cell % self.bays
        joined = self.crossing[bay]
        clear = torch.stack([bay < self.bays - 1, bay > 0, joined & (aisle < self.aisles - 1), joined & (aisle > 0)], 1)
        successor = cell[:, None] + torch.tensor([1, -1, self.bays, -self.bays]) * clear
        weight = impossible(*clear.shape).masked_fill(clear, each)
        arrive = first_passage(weight, successor, cell[:, None] == cell)
        loop = (weight + arrive.gather(1, successor)).logsumexp(1, keepdim=True)
        return arrive - (-loop.exp()).log1p() + each, arrive[0]

    def tours(self, cells: tuple[int, ...]) -> Tensor:
        """Held and Karp's sums for one order, after a pick: [bit mask of the items wanted before it, item picked]."""
        if cells not in self.kept:
            if len(self.kept) == self.MOST_KEPT:
                self.kept.clear()
            (fetch, home), at, bits = self.legs, torch.tensor(cells), 2 ** torch.arange(self.items)
            wanted = torch.arange(2**self.items)[:, None] & bits > 0
            between, size, log_z = fetch[at][:, at].T, wanted.sum(1, keepdim=True), impossible(*wanted.shape)
            log_z[bits, torch.arange(self.items)] = home[at]
            for count in range(2, self.items + 1):
                mask, item = (wanted & (size == count)).nonzero(as_tuple=True)
                log_z[mask, item] = (between[item] + log_z[mask - bits[item]]).logsumexp(1)
            self.kept[cells] = log_z
        return self.kept[cells]

    def solve(self, state: Tensor) -> Tensor:
        """An episode is a walk to each wanted item in some sequence, then one to the desk."""
        (fetch, home), here = self.legs, state[:, 0] * self.bays + state[:, 1]
        cells, mask = state[:, 2::3] * self.bays + state[:, 3::3], (state[:, 4::3] << torch.arange(self.items)).sum(1)
        rest = impossible(len(state), self.items)
        for row, (order, left) in enumerate(zip(cells.tolist(), mask.tolist(), strict=True)):
            rest[row] = self.tours(tuple(order))[left]
        return torch.where(mask == 0, home[here], (fetch[cells, here[:, None]] + rest).logsumexp(1))


@dataclass(eq=False)
class Products(Kind):
    """Multiply out a chain of matrices of random shapes. Action a multiplies matrix a by the next, and pays its flops.

    A state is the dimensions along the chain that is left, and then zeros.
    """

    matrices: int
    largest: int
    scale: float
    seed: int
    acyclic = True
    SMALLEST = 4
    TINY = (7, 30, 0.5, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        return cls(draw.size(11, 32), draw.size(64, 4096), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        self.n_actions = self.matrices - 1
        self.observation_space = spaces.MultiDiscrete([self.largest + 1] * (self.matrices + 1))
        mean = (self.largest - self.SMALLEST) / math.log(self.largest / self.SMALLEST)
        self.price = self.scale / mean**3  # a product chosen blindly costs about `scale`

    def start(self, n: int, generator: Generator) -> Tensor:
        share = torch.rand(n, self.matrices + 1, generator=generator)
        return (self.SMALLEST * (self.largest / self.SMALLEST) ** share).round().long()

    def legal(self, state: Tensor) -> Tensor:
        return state[:, 2:] > 0

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        flops, place = state.gather(1, action[:, None] + torch.arange(3)).prod(1), torch.arange(self.matrices + 1)
        return pad(state, (0, 1)).gather(1, place + (place > action[:, None])), -self.price * flops.double()

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, 2] == 0

    def solve(self, state: Tensor) -> Tensor:
        """A sum over the last product of each stretch, times the ways to interleave the work on its two factors."""
        left = state.count_nonzero(1) - 1
        longest = max(left.tolist(), default=1)
        size = state[:, : longest + 1].double()
        by_first = torch.zeros(len(state), longest + 1, longest + 1, dtype=torch.float64)  # [B, first, matrices]
        by_end = torch.zeros_like(by_first)  # [B, last plus 1, longest minus matrices]
        for span in range(2, longest + 1):
            ways = torch.tensor([math.log(math.comb(span - 2, k)) for k in range(span - 1)], dtype=torch.float64)
            window = size.unfold(1, span + 1, 1)
            cost = self.price * window[..., :1] * window[..., -1:] * window[..., 1:-1]
            factors = by_first[:, :-span, 1:span] + by_end[:, span:, longest - span + 1 : longest]
            by_first[:, :-span, span] = by_end[:, span:, longest - span] = (factors + ways - cost).logsumexp(2)
        return by_first[torch.arange(len(state)), 0, left]


KINDS = (Shuffles, Networks, Picking, Products)
