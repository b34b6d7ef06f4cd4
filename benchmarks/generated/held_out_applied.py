"""Kinds from applications, in the form that a user would first think of: RNA, genomes, a cache and a paragraph."""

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
class Folding(Kind):
    """Fold a strand of RNA with no pseudoknots: give the first undecided base a partner, or itself to leave it single.

    A state is each base's partner plus 1, or 0 if it is undecided. A pair pays for its bonds, and more if it stacks.
    """

    bases: int
    scale: float
    seed: int
    acyclic = True
    TINY = (13, 0.7, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        return cls(draw.size(50, 400), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        self.n_actions, self.observation_space = self.bases, spaces.MultiDiscrete([self.bases + 1] * self.bases)
        strand = torch.from_numpy(np.random.default_rng(self.seed).integers(4, size=self.bases))  # A, C, G, U
        bonds = torch.tensor([[0, 0, 0, 2], [0, 0, 3, 0], [0, 3, 0, 1], [2, 0, 1, 0]])[strand[:, None], strand]
        bonds = bonds.triu(4)  # a hairpin holds at least three bases
        self.pairs, self.gain, self.stacking = bonds > 0, self.scale * bonds.double() / 3, self.scale / 2

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, self.bases, dtype=torch.long)

    def legal(self, state: Tensor) -> Tensor:
        base, other = state.argmin(1), torch.arange(self.bases)
        crosses = ((state > 0) & (other > base[:, None])).cumsum(1) > 0
        return (self.pairs[base] & ~crosses) | (other == base[:, None])

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        row, base, after = torch.arange(len(state)), state.argmin(1), state.clone()
        after[row, base], after[row, action] = action + 1, base + 1
        stacks = pad(state, (1, 0))[row, base] == action + 2
        return after, self.gain[base, action] + self.stacking * stacks.double()

    def terminal(self, state: Tensor) -> Tensor:
        return (state > 0).all(1)

    @cached_property
    def table(self) -> Tensor:
        """McCaskill's sums: [whether the two bases around a stretch are a pair, its first base, its last plus 1]."""
        log_z = impossible(2, self.bases + 1, self.bases + 1)
        log_z.diagonal(dim1=1, dim2=2).zero_()
        gain = self.gain.masked_fill(~self.pairs, -math.inf)
        for base in reversed(range(self.bases)):
            closed = gain[base] + log_z[1, base + 1, :-1]  # by partner
            loose = (closed[:, None] + log_z[0, 1:, 1:]).fill_diagonal_(-math.inf).logsumexp(0)
            loose = loose.logaddexp(log_z[0, base + 1, 1:])
            log_z[0, base, base + 1 :] = loose.logaddexp(closed)[base:]
            log_z[1, base, base + 1 :] = loose.logaddexp(closed + self.stacking)[base:]
        return log_z

    def solve(self, state: Tensor) -> Tensor:
        """Each stretch of undecided bases folds by itself."""
        edge = pad((state == 0).long(), (1, 1)).diff(dim=1)
        (row, first), end = (edge == 1).nonzero(as_tuple=True), (edge == -1).nonzero()[:, 1]
        enclosed = pad(state, (1, 0))[row, first] == end + 1
        return torch.zeros(len(state), dtype=torch.float64).index_add(0, row, self.table[enclosed.long(), first, end])


@dataclass(eq=False)
class Genomes(Kind):
    """Turn a shuffled circular genome into the reference by double cuts and joins, at the same cost for each.

    Gene g has the ends 2g and 2g + 1, and a state is the end that each end is joined to. An action joins two ends, and
    their old neighbours to each other. It must name the lowest of the four, so that no operation counts twice.
    """

    genes: int
    scale: float
    seed: int
    TINY = (4, 0.5, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        return cls(draw.size(11, 16), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        ends = 2 * self.genes
        self.joins = torch.triu_indices(ends, ends, 1)
        self.n_actions, self.observation_space = self.joins.shape[1], spaces.MultiDiscrete([ends] * ends)
        self.reference = self.chromosome(torch.arange(ends)[None])[0]

    def chromosome(self, ends: Tensor) -> Tensor:
        """The states of the circles that pass through ends [B, D] in order."""
        ahead = ends.roll(-1, 1)
        return ends.scatter(1, ahead, ahead.unflatten(1, (-1, 2)).flip(2).flatten(1))

    def start(self, n: int, generator: Generator) -> Tensor:
        order = torch.rand(n, self.genes, generator=generator).argsort(1)
        first = 2 * order + torch.randint(2, order.shape, generator=generator)
        state = self.chromosome(torch.stack([first, first ^ 1], 2).flatten(1))
        done = self.terminal(state)
        if done.any():
            state[done] = self.start(int(done.sum()), generator)
        return state

    def legal(self, state: Tensor) -> Tensor:
        low, high = self.joins
        return (state[:, low] > low) & (state[:, high] > low)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        ends = self.joins.T[action]
        freed = state.gather(1, ends)
        after = state.scatter(1, ends, ends.flip(1)).scatter(1, freed, freed.flip(1))
        return after, torch.full((len(state),), -self.scale, dtype=torch.float64)

    def terminal(self, state: Tensor) -> Tensor:
        return (state == self.reference).all(1)

    @cached_property
    def table(self) -> dict[tuple[int, ...], float]:
        """Log Z by the sorted lengths of the cycles in the breakpoint graph, which are all that it depends on."""
        shapes, successor = [(1,) * self.genes], []
        for shape in shapes:  # the list grows as new shapes are found
            results = []
            for i, length in enumerate(shape):
                rest = shape[:i] + shape[i + 1 :]
                for cut, later in itertools.combinations(range(length), 2):
                    results += [shape, (*rest, later - cut, length - later + cut)]
                for j, other in enumerate(rest[:i]):
                    results += [(*rest[:j], *rest[j + 1 :], length + other)] * (2 * length * other)
            results = [tuple(sorted(result)) for result in results]
            shapes.extend(sorted(set(results) - set(shapes)))
            successor.append([shapes.index(result) for result in results])
        weight = torch.tensor(self.mu - self.scale, dtype=torch.float64)
        log_z = first_passage(weight, torch.tensor(successor), torch.arange(len(shapes)) == 0)
        return dict(zip(shapes, log_z.tolist(), strict=True))

    def solve(self, state: Tensor) -> Tensor:
        """Follow the genome's joins and the reference's in turn, to find the cycles."""
        log_z, reference = [], self.reference.tolist()
        for joined in state.tolist():
            left, lengths = set(range(len(joined))), []
            while left:
                end, length = min(left), 0
                while end in left:
                    left -= {end, joined[end]}
                    end, length = reference[joined[end]], length + 1
                lengths.append(length)
            log_z.append(self.table[tuple(sorted(lengths))])
        return torch.tensor(log_z, dtype=torch.float64)


@dataclass(eq=False)
class Caching(Kind):
    """Serve a known trace of requests from a small cache. At each miss, choose a slot to evict and pay for the fetch.

    A state is the place in the trace of the request that missed, then the page in each slot.
    """

    requests: int
    pages: int
    slots: int
    scale: float
    seed: int
    acyclic = True
    TINY = (16, 5, 2, 0.5, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        return cls(draw.size(300, 3000), 15, draw.size(7, 10), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        rng = np.random.default_rng(self.seed)
        self.n_actions, self.max_steps = self.slots, self.requests
        self.observation_space = spaces.MultiDiscrete([self.requests + 1] + [self.pages] * self.slots)
        zipf = np.arange(1, self.pages + 1) ** -0.8
        phases = [
            rng.choice(rng.permutation(self.pages), 100, p=zipf / zipf.sum()) for _ in range(0, self.requests, 100)
        ]
        self.trace = torch.from_numpy(np.concatenate(phases)[: self.requests])
        self.cost = torch.from_numpy(self.scale * rng.uniform(0.5, 1.5, self.pages))
        asked = self.trace[:, None] == torch.arange(self.pages)
        use = torch.where(asked, torch.arange(self.requests)[:, None], self.requests)
        self.next_use = pad(use, (0, 0, 0, 1), value=self.requests).flip(0).cummin(0).values.flip(0)

    def run(self, place: Tensor, cache: Tensor) -> Tensor:
        """The states at the first miss from places [B] on, or at the end of the trace."""
        miss = self.next_use[place].scatter(1, cache, self.requests).amin(1, keepdim=True)
        return torch.cat([miss, cache], 1)

    def start(self, n: int, generator: Generator) -> Tensor:
        return self.run(torch.zeros(n, dtype=torch.long), torch.arange(self.slots).repeat(n, 1))

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        place = state[:, 0].clamp(max=self.requests - 1)
        page = self.trace[place]
        return self.run(place + 1, state[:, 1:].scatter(1, action[:, None], page[:, None])), -self.cost[page]

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, 0] == self.requests

    @cached_property
    def tables(self) -> tuple[Tensor, Tensor]:
        """The number of each set of pages by its bit mask, and log Z [place, number of the set in the cache]."""
        bits = 2 ** torch.tensor(list(itertools.combinations(range(self.pages), self.slots)))
        mask, number = bits.sum(1), torch.zeros(2**self.pages, dtype=torch.long)
        number[mask] = torch.arange(len(mask))
        misses = [(mask & 2**page == 0).nonzero()[:, 0] for page in range(self.pages)]
        evicted = [number[mask[miss, None] - bits[miss] + 2**page] for page, miss in enumerate(misses)]
        log_z = torch.zeros(self.requests + 1, len(mask), dtype=torch.float64)
        for place, page in reversed(list(enumerate(self.trace.tolist()))):
            log_z[place] = log_z[place + 1]
            log_z[place, misses[page]] = log_z[place + 1, evicted[page]].logsumexp(1) - self.cost[page]
        return number, log_z

    def solve(self, state: Tensor) -> Tensor:
        """The order of the slots makes no difference."""
        number, log_z = self.tables
        return log_z[state[:, 0], number[(2 ** state[:, 1:]).sum(1)]]


@dataclass(eq=False)
class Typesetting(Kind):
    """Break a random text into lines, in a box with a few more than it needs. Action a sets a line of a + 1 words.

    A state is each word's length, whether a line ends at each word, then how many lines are left. The cost comes at
    the end: the squared gap of each line but the last. Loose lines early on leave no room for the last words.
    """

    words: int
    width: int
    spare: int
    scale: float
    seed: int
    acyclic = True
    SHORTEST, LONGEST = 2, 12
    TINY = (9, 18, 1, 0.5, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        return cls(draw.size(100, 300), draw.size(30, 66), draw.size(1, 6), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        self.n_actions = (self.width + 1) // (self.SHORTEST + 1)
        lines = math.ceil(self.words / ((self.width + 1) // (self.LONGEST + 1))) + self.spare
        self.observation_space = spaces.MultiDiscrete([self.LONGEST + 1] * self.words + [2] * self.words + [lines + 1])
        self.price = self.scale / (8 * self.words)  # a layout costs about `scale`

    def start(self, n: int, generator: Generator) -> Tensor:
        extra = torch.poisson(torch.full((n, self.words), 3.0), generator).long()
        text = (self.SHORTEST + extra).clamp(max=self.LONGEST)
        needed, used = torch.ones(n, dtype=torch.long), torch.full((n,), -1)
        for word in text.T:
            wraps = used + 1 + word > self.width
            needed, used = needed + wraps, torch.where(wraps, word, used + 1 + word)
        return torch.cat([text, torch.zeros_like(text), needed[:, None] + self.spare], 1)

    def placed(self, state: Tensor) -> Tensor:
        """[B], how many words are set."""
        return (state[:, self.words : -1] * torch.arange(1, self.words + 1)).amax(1)

    def letters(self, state: Tensor) -> Tensor:
        """[B, words + 1 + A], the length of the first k words with a space after each. Past the end, nothing fits."""
        return pad(pad(state[:, : self.words] + 1, (1, 0)), (0, self.n_actions), value=2 * self.width).cumsum(1)

    def legal(self, state: Tensor) -> Tensor:
        upto = self.letters(state).gather(1, self.placed(state)[:, None] + torch.arange(self.n_actions + 1))
        return (upto[:, 1:] - upto[:, :1] <= self.width + 1) & (state[:, -1:] > 0)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        last = (self.placed(state) + action).clamp(max=self.words - 1)
        after = state.scatter(1, self.words + last[:, None], 1)
        after[:, -1] = (state[:, -1] - 1).clamp(min=0)
        return after, torch.zeros(len(state))

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, -2] == 1

    def final_reward(self, state: Tensor) -> Tensor:
        upto, ends = self.letters(state)[:, 1 : self.words], state[:, self.words : -2]
        gap = self.width + 1 - upto + pad(upto * ends, (1, -1)).cummax(1).values
        return -self.price * (gap**2 * ends).sum(1).double()

    def solve(self, state: Tensor) -> Tensor:
        """The cost of the lines so far, and a sum over the rest by first word and lines left, once for each text."""
        texts, text = state[:, : self.words].unique(dim=0, return_inverse=True)
        upto = self.letters(texts).unfold(1, self.n_actions + 1, 1)
        gap = (self.width + 1 - upto[..., 1:] + upto[..., :1]).double()  # [text, first word, action]
        last = torch.arange(1, self.words + 2)[:, None] + torch.arange(self.n_actions) == self.words
        line = (-self.price * gap**2).masked_fill_(last, 0.0).masked_fill_(gap < 0, -math.inf)
        rest, log_z, placed = impossible(len(texts), self.words + 1), impossible(len(state)), self.placed(state)
        for left in range(int(state[:, -1].max()) + 1):
            rest[:, -1] = 0.0
            log_z = torch.where(state[:, -1] == left, rest[text, placed], log_z)
            rest = (line + pad(rest[:, 1:], (0, self.n_actions)).unfold(1, self.n_actions, 1)).logsumexp(2)
        return log_z + self.final_reward(state)


KINDS = (Folding, Genomes, Caching, Typesetting)
