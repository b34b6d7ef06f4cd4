"""Kinds whose states have a hidden structure: a road, a table of pairs, a tree, a stack."""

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
from generated.solved import impossible


@dataclass(eq=False)
class Depots(Kind):
    """Open depots in some of the towns along a road, in any order. A state is whether each town has one.

    The cost comes at the end: each town's demand times its distance from the nearest depot, as in the p-median problem.
    """

    towns: int
    depots: int
    scale: float
    seed: int
    acyclic = True
    TINY = (7, 3, 2.0, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        return cls(draw.size(60, 300), draw.size(9, 20), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        rng = np.random.default_rng(self.seed)
        self.n_actions, self.observation_space = self.towns, spaces.MultiBinary(self.towns)
        self.place = torch.from_numpy(np.sort(rng.random(self.towns)))
        people = torch.from_numpy(rng.lognormal(0, 1, self.towns))
        self.demand = 2 * self.depots * self.scale * people / people.sum()  # a random plan costs about `scale`

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, self.towns, dtype=torch.long)

    def legal(self, state: Tensor) -> Tensor:
        return state == 0

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        return state.scatter(1, action[:, None], 1), torch.zeros(len(state))

    def terminal(self, state: Tensor) -> Tensor:
        return state.sum(1) >= self.depots

    def final_reward(self, state: Tensor) -> Tensor:
        behind = torch.where(state == 1, self.place, -1.0).cummax(1).values
        ahead = torch.where(state == 1, self.place, 2.0).flip(1).cummin(1).values.flip(1)
        return -(self.demand * (self.place - behind).minimum(ahead - self.place)).sum(1)

    @cached_property
    def table(self) -> Tensor:
        """[depot, later depot, how many are to open between], for the towns between the two.

        Towns count from 1 here, and a depot that is too far off to serve any stands beyond each end of the road.
        """
        place = pad(pad(self.place, (1, 0), value=-1.0), (0, 1), value=2.0)
        demand, log_z = pad(self.demand, (1, 1)), impossible(len(place), len(place), self.depots + 1)
        log_z[-1, -1, 0] = 0.0
        for first in range(self.towns, -1, -1):
            later = slice(first + 1, None)
            distance = (place[later] - place[first]).minimum(place[later, None] - place[later]).clamp(min=0)
            log_z[first, later, 0] = served = -distance @ demand[later]
            if first < self.towns:
                log_z[first, later, 1:] = (served[:-1, None, None] + log_z[first + 1 : -1, later, :-1]).logsumexp(0)
        return log_z

    def solve(self, state: Tensor) -> Tensor:
        """Share the depots that are left among the stretches between the open ones, then put them in any order."""
        opened, end = state.sum(1), self.towns + 1
        left = self.depots - opened
        stops = torch.where(state == 1, torch.arange(1, end), end).topk(int(opened.max()), largest=False).values
        stops, width = pad(pad(stops, (1, 0)), (0, 1), value=end), int(left.max()) + 1
        log_z, *stretches = self.table[stops[:, :-1], stops[:, 1:], :width].unbind(1)
        for stretch in stretches:
            shifted = pad(log_z, (width - 1, 0), value=-math.inf).unfold(1, width, 1)
            log_z = (shifted + stretch.flip(1)[:, None]).logsumexp(2)
        return log_z.gather(1, left[:, None])[:, 0] + (left.double() + 1).lgamma()


@dataclass(eq=False)
class Doublets(Kind):
    """Count the sequences with the same first letter, and the same number of each adjacent pair, as a given one.

    A state is how many of each pair are left, then the last letter written. Using up the ways into a letter that still
    has pairs of its own is a dead end, which shows only when the other letters' pairs have run out.
    """

    length: int
    letters: int
    seed: int
    acyclic = True
    TINY = (12, 3, 1)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        length = draw.size(200, 4000)
        return cls(length, draw.size(4, min(20, (5e7 / length) ** 0.25)), draw.seed)

    def __post_init__(self) -> None:
        rng = np.random.default_rng(self.seed)
        self.n_actions, self.max_steps = self.letters, self.length
        before = rng.dirichlet(np.full(self.letters, 1.5), self.letters)
        pairs, letter = np.zeros((self.letters, self.letters), np.int64), 0
        for _ in range(self.length):  # backwards, so that every sequence ends in letter 0
            letter, following = rng.choice(self.letters, p=before[letter]), letter
            pairs[letter, following] += 1
        self.given = torch.tensor([*pairs.ravel().tolist(), letter])
        self.observation_space = spaces.MultiDiscrete([pairs.max() + 1] * pairs.size + [self.letters])

    def start(self, n: int, generator: Generator) -> Tensor:
        return self.given.repeat(n, 1)

    def legal(self, state: Tensor) -> Tensor:
        return state.gather(1, state[:, -1:] * self.letters + torch.arange(self.letters)) > 0

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        pair = state[:, -1:] * self.letters + action[:, None]
        after = state.scatter(1, pair, (state.gather(1, pair) - 1).clamp(min=0))
        after[:, -1] = action
        return after, torch.zeros(len(state))

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, :-1].sum(1) == 0

    @cached_property
    def log_factorial(self) -> Tensor:
        return torch.arange(1, self.length + 2, dtype=torch.float64).lgamma()

    def solve(self, state: Tensor) -> Tensor:
        """Whittle's count: all orders of each letter's exits, times the chance that the last exits lead to letter 0.

        That chance is a determinant, found with no subtraction, so that it is exactly 0 at a doomed state.
        """
        pairs = state[:, :-1].unflatten(1, (self.letters, self.letters))
        exits = pairs.sum(2)
        log_z = self.log_factorial[exits].sum(1) - self.log_factorial[pairs].sum((1, 2))
        chance = pairs.double() / exits.clamp(min=1)[..., None]
        chance[:, :, 0] += exits == 0  # a letter that is used up holds nothing back
        for letter in range(self.letters - 1, 0, -1):
            onward = chance[:, letter, :letter]
            escape = onward.sum(1)
            log_z += escape.log()
            share = onward / escape.masked_fill(escape == 0, 1.0)[:, None]
            chance = chance[:, :letter, :letter].addcmul(chance[:, :letter, letter, None], share[:, None])
        return log_z


@dataclass(eq=False)
class Ancestors(Kind):
    """Give each ancestor in a tree of species a trait, from the root down, at a cost for each change along a branch.

    A state is each ancestor's trait plus 1, or 0 if it has none yet, then each living species' trait plus 1. The
    living species' traits are evolved anew for each episode.
    """

    species: int
    traits: int
    scale: float
    seed: int
    acyclic = True
    TINY = (6, 3, 0.5, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        return cls(draw.size(32, 160), int(draw.number(2, 21)), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        rng, nodes = np.random.default_rng(self.seed), 2 * self.species - 1
        self.n_actions, self.ancestors = self.traits, self.species - 1
        self.observation_space = spaces.MultiDiscrete([self.traits + 1] * nodes)
        self.parent, lineages = [0] * nodes, list(range(self.ancestors, nodes))
        children = torch.zeros(self.ancestors, 2, dtype=torch.long)
        for node in reversed(range(self.ancestors)):
            for side in range(2):
                children[node, side] = child = lineages.pop(rng.integers(len(lineages)))
                self.parent[child] = node
            lineages.append(node)
        self.neighbours = torch.cat([torch.tensor(self.parent[: self.ancestors])[:, None], children], 1)
        self.branches = torch.cat([torch.arange(self.ancestors)[:, None], children], 1)  # named by their lower ends
        self.time = torch.from_numpy(rng.uniform(0.15, 0.6, nodes))
        change = torch.from_numpy(rng.uniform(0.5, 1.5, (self.traits, self.traits))).triu(1)
        change = pad(change + change.T, (1, 0, 1, 0))  # a branch is free until both of its ends have a trait
        self.cost = (-self.scale * self.time.log()[:, None, None] * change).float().double()

    def start(self, n: int, generator: Generator) -> Tensor:
        shape = (n, len(self.parent))
        trait = torch.randint(1, self.traits + 1, shape, generator=generator)
        inherits = torch.rand(shape, generator=generator) > self.time
        for node, parent in enumerate(self.parent):
            trait[:, node] = torch.where(inherits[:, node], trait[:, parent], trait[:, node])
        trait[:, : self.ancestors] = 0
        return trait

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        node, trait = state[:, : self.ancestors].count_nonzero(1) % self.ancestors, action[:, None] + 1
        cost = self.cost[self.branches[node], state.gather(1, self.neighbours[node]), trait]
        return state.scatter(1, node[:, None], trait), -cost.sum(1)

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, self.ancestors - 1] > 0

    def solve(self, state: Tensor) -> Tensor:
        """Felsenstein's pruning, once for each set of living species, summed over the clades that are not begun."""
        living, instance = state[:, self.ancestors :].unique(dim=0, return_inverse=True)
        clade = torch.zeros(len(self.parent), len(living), self.traits + 1, dtype=torch.float64)  # by parent's trait
        clade[self.ancestors :] = -self.cost[torch.arange(self.ancestors, len(self.parent))[:, None], living.T]
        done, node = state[:, : self.ancestors].count_nonzero(1), torch.arange(self.ancestors)
        for top in reversed(range(int(done.min()), self.ancestors)):
            below = clade[self.neighbours[top, 1:]].sum(0)
            clade[top] = (below[:, None, 1:] - self.cost[top, :, 1:]).logsumexp(2)
        above = state[:, self.neighbours[:, 0]]
        waiting = (node >= done[:, None]) & ((above > 0) | (node == 0))
        return (clade[node, instance[:, None], above] * waiting).sum(1)


@dataclass(eq=False)
class Tether(Kind):
    """Drive a robot through the aisles of a warehouse to the corner opposite its dock, on a cable of limited length.

    Going back along the cable reels it in, and any other move pays it out. The last job has left it all paid out, and
    wound round the racks. A state is the row and column, then each length's heading plus 1, or 0 if it is on the reel.
    """

    side: int
    cable: int
    scale: float
    seed: int
    n_actions = 4
    TINY = (3, 6, 0.5, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        side = draw.size(12, 45)
        return cls(side, draw.size(2.4 * side, 4 * side), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        rng = np.random.default_rng(self.seed)
        self.max_steps = 20 * self.cable
        self.observation_space = spaces.MultiDiscrete([self.side] * 2 + [5] * self.cable)
        self.move = torch.tensor([[0, 0], [0, 1], [1, 0], [0, -1], [-1, 0]])  # by a heading plus 1
        self.reverses = torch.arange(4) == torch.tensor([-1, 2, 3, 0, 1])[:, None]  # [heading plus 1, action]
        self.cost = torch.from_numpy(self.scale * rng.uniform(0.2, 1, (self.side, self.side))).float()
        place, laid = self.move[0], [0]
        for _ in range(self.cable):
            clear = self.inside(place) & ~self.reverses[laid[-1]] & ~self.terminal(place + self.move[1:])
            laid.append(int(rng.choice(clear.numpy().nonzero()[0])) + 1)
            place = place + self.move[laid[-1]]
        self.tangle = torch.tensor(place.tolist() + laid[1:])

    def inside(self, place: Tensor) -> Tensor:
        """[..., A], the moves from places [..., 2] that meet no wall."""
        ahead = place[..., None, :] + self.move[1:]
        return ((ahead >= 0) & (ahead < self.side)).all(-1)

    def paid_out(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """How much of the cable is off the reel [B, 1], and which action [B, A] takes some back."""
        out = state[:, 2:].count_nonzero(1)[:, None]
        return out, self.reverses[state[:, 2:].gather(1, (out - 1).clamp(min=0))[:, 0]]

    def start(self, n: int, generator: Generator) -> Tensor:
        return self.tangle.repeat(n, 1)

    def legal(self, state: Tensor) -> Tensor:
        out, reels = self.paid_out(state)
        return self.inside(state[:, :2]) & (reels | (out < self.cable))

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        out, reels = self.paid_out(state)
        back = reels.gather(1, action[:, None]).long()
        laid = state[:, 2:].scatter(1, (out - back).clamp(max=self.cable - 1), (action[:, None] + 1) * (1 - back))
        place = (state[:, :2] + self.move[action + 1]).clamp(0, self.side - 1)
        return torch.cat([place, laid], 1), -self.cost[place.unbind(1)]

    def terminal(self, state: Tensor) -> Tensor:
        return (state[:, :2] == self.side - 1).all(1)

    @cached_property
    def tables(self) -> tuple[Tensor, Tensor]:
        """Both [lengths out, row, column, last heading plus 1], for the walks that begin there.

        The log weight of those that finish without reeling in the last length, and of the rest up to when they do.
        """
        place = torch.cartesian_prod(*[torch.arange(self.side)] * 2).unflatten(0, (self.side, self.side))
        ahead = (place[:, :, None] + self.move[1:]).clamp(0, self.side - 1).unbind(3)
        weight = torch.where(self.inside(place), self.mu - self.cost[ahead].double(), -math.inf)[:, :, None]
        forward = weight.masked_fill(self.reverses, -math.inf)
        backward = weight.masked_fill(~self.reverses, -math.inf).amax(3)
        finish, retreat = impossible(2, self.cable + 2, self.side, self.side, 5)
        for out in range(self.cable, -1, -1):
            landed = out + 1, *ahead, torch.arange(1, 5)
            detours = -(-(forward + retreat[landed][:, :, None]).exp().sum(3)).log1p()
            finish[out] = (forward + finish[landed][:, :, None]).logsumexp(3) + detours
            retreat[out] = backward + detours
            finish[out, -1, -1], retreat[out, -1, -1] = 0.0, -math.inf
        return finish, retreat

    def solve(self, state: Tensor) -> Tensor:
        """The ways to lay the cable form a tree. Sum over the least cable that is out at any time to come."""
        heading = pad(state[:, 2:], (1, 0))
        out, (finish, retreat) = torch.arange(self.cable + 1), self.tables
        at = out, *self.move[heading].cumsum(1).unbind(2), heading
        reeled_in = retreat[at].masked_fill(heading == 0, 0.0).flip(1).cumsum(1).flip(1)
        walks = finish[at] + pad(reeled_in[:, 1:], (0, 1))
        return walks.masked_fill((heading == 0) & (out > 0), -math.inf).logsumexp(1)


KINDS = (Depots, Doublets, Ancestors, Tether)
