"""Kinds that were written apart from the learner, to be measured before anyone who tunes it has read them."""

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
class Landings(Kind):
    """Land a stream of aircraft on one runway, each at most `shift` places from its turn, and pay for their delays.

    A state is which aircraft have landed, then the weight class of the last one and the time, in units of ten seconds.
    An action lands an aircraft as soon as it is due and the last one's wake has cleared. None can wait for longer than
    `patience`, so a wasteful sequence runs on until some aircraft can no longer be landed.
    """

    aircraft: int
    shift: int
    patience: int
    scale: float
    seed: int
    acyclic = True
    WAKE = ((10, 16, 20), (6, 7, 13), (6, 7, 8))  # [leader, follower], each heavy, large or small
    SEATS = (2.0, 1.0, 0.3)
    MEAN_GAP = 11.0
    TINY = (9, 2, 30, 0.7, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        return cls(draw.size(20, 200), draw.size(2, 4), draw.size(45, 150), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        rng = np.random.default_rng(self.seed)
        weight = rng.choice(3, self.aircraft, p=[0.3, 0.5, 0.2]).tolist()
        due, clock, last = [0], 0, 2
        for own in weight:  # flow control holds flights back, so that they can all land in turn
            clear = clock + self.WAKE[last][own]
            due.append(max(due[-1] + round(rng.exponential(self.MEAN_GAP)), clear - self.patience))
            clock, last = max(clear, due[-1]), own
        self.weight, self.due, self.wake = torch.tensor(weight), torch.tensor(due[1:]), torch.tensor(self.WAKE)
        self.price = torch.tensor(self.SEATS, dtype=torch.float64)[self.weight] * 2 * self.scale / self.patience
        self.n_actions, self.closing = self.aircraft, due[-1] + self.patience
        self.observation_space = spaces.MultiDiscrete([2] * self.aircraft + [3, self.closing + 1])
        self.kept: dict[int, np.ndarray] = {2**self.aircraft - 1: np.zeros((3, self.patience + 1))}

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.tensor([0] * self.aircraft + [2, 0]).repeat(n, 1)

    def legal(self, state: Tensor) -> Tensor:
        waiting = state[:, :-2] == 0
        early = torch.arange(self.aircraft) - state[:, :-2].sum(1, keepdim=True)
        urgent = waiting & (early == -self.shift)
        in_turn = torch.where(urgent.any(1, keepdim=True), urgent, waiting & (early <= self.shift))
        return in_turn & (state[:, -1:] + self.wake[state[:, -2:-1], self.weight] <= self.due + self.patience)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        weight, due = self.weight[action], self.due[action]
        clock = (state[:, -1] + self.wake[state[:, -2], weight]).maximum(due).clamp(max=self.closing)
        after = state.scatter(1, action[:, None], 1)
        after[:, -2], after[:, -1] = weight, clock
        return after, -self.price[action] * (clock - due)

    def terminal(self, state: Tensor) -> Tensor:
        return (state[:, :-2] > 0).all(1)

    def latest_due(self, landed: int) -> int:
        """When the last of a bit mask of aircraft was due. The time is at most `patience` past it."""
        return int(self.due[landed.bit_length() - 1]) if landed else 0

    def sequences(self, landed: int) -> np.ndarray:
        """The sums over the ways to land the rest: [class of the last aircraft, time past `latest_due`]."""
        if landed not in self.kept:
            place, log_z = landed.bit_count(), np.full((3, self.patience + 1), -np.inf)
            window = range(max(place - self.shift, 0), min(place + self.shift + 1, self.aircraft))
            waiting = [plane for plane in window if not landed >> plane & 1]
            now = self.latest_due(landed) + np.arange(self.patience + 1)
            for plane in waiting[:1] if waiting[0] == place - self.shift else waiting:
                own, due, after = int(self.weight[plane]), int(self.due[plane]), landed | 1 << plane
                delay = np.maximum(now + self.wake.numpy()[:, own, None] - due, 0)
                rest = self.sequences(after)[own].take(due + delay - self.latest_due(after), mode="clip")
                term = np.where(delay <= self.patience, rest - float(self.price[plane]) * delay, -np.inf)
                log_z = np.logaddexp(log_z, term)
            self.kept[landed] = log_z
        return self.kept[landed]

    def solve(self, state: Tensor) -> Tensor:
        """Balakrishnan and Chandran's recursion, over the few sets of aircraft that the limit on shifts allows."""
        flags, log_z = np.packbits(state[:, :-2].numpy(), axis=1, bitorder="little"), []
        for row, (last, clock) in zip(flags, state[:, -2:].tolist(), strict=True):
            landed = int.from_bytes(row.tobytes(), "little")
            log_z.append(self.sequences(landed)[last, clock - self.latest_due(landed)])
        return torch.tensor(log_z, dtype=torch.float64)


@dataclass(eq=False)
class Classifiers(Kind):
    """Sample a decision tree of limited depth for data with binned measurements and a binary label.

    A state has an entry for each node above the deepest level, in the order of a heap: 0 if it is undecided, else its
    action plus 1. An action decides the first open node. Action 0 makes it a leaf, and each other one cuts its range of
    one measurement in two. The reward comes at the end: the log Bayes factor against a single leaf, for each sample.
    """

    depth: int
    measurements: int
    bins: int
    samples: int
    scale: float
    seed: int
    acyclic = True
    TINY = (3, 2, 3, 40, 5.0, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        depth, measurements = draw.size(4, 7), draw.size(2, 5)
        bins = {2: 32, 3: 12, 4: 7, 5: 5}[measurements]
        return cls(depth, measurements, bins, draw.size(200, 5000), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        m, rng = self.measurements, np.random.default_rng(self.seed)
        self.n_actions, nodes = 1 + m * (self.bins - 1), 2**self.depth - 1
        self.observation_space = spaces.MultiDiscrete([self.n_actions + 1] * nodes)
        self.parent = (torch.arange(1, nodes) - 1) // 2
        self.low, self.high = torch.triu_indices(self.bins + 1, self.bins + 1, 1)  # the edges of each range of bins
        number = torch.zeros(self.bins + 1, self.bins + 1, dtype=torch.long)
        number[self.low, self.high] = torch.arange(len(self.low))
        low, high, cut = self.low[:, None], self.high[:, None], torch.arange(1, self.bins)
        self.inside = (low < cut) & (cut < high)  # [range, cut]
        self.halves = torch.stack([number[low, cut], number[cut, high]], 2)  # [range, cut, side]
        self.stride = len(low) ** torch.arange(m).flip(0)  # a box is a number with a range in each digit
        self.whole = int(number[0, -1] * self.stride.sum())
        point = rng.random((self.samples, m))
        odds = 1.5 * np.cos(point @ rng.normal(0, 6 / math.sqrt(m), (m, 6)) + rng.uniform(0, math.tau, 6)).sum(1)
        counts = np.zeros((self.bins,) * m + (2,))
        np.add.at(counts, (*(point * self.bins).astype(int).T, (rng.logistic(size=len(odds)) < odds).astype(int)), 1)
        for _ in range(m):
            counts = np.tensordot(counts, ((low <= torch.arange(self.bins)) & (torch.arange(self.bins) < high)), (0, 1))
        no, yes = torch.from_numpy(counts).flatten(1)
        evidence = (no + 1).lgamma() + (yes + 1).lgamma() - (no + yes + 2).lgamma()
        self.score = self.scale * (evidence - evidence[self.whole] * (no + yes) / self.samples) / self.samples

    def undecided(self, state: Tensor) -> Tensor:
        """[B, nodes], true for a node that is in the tree and has had no action yet."""
        return (state == 0) & pad(state[:, self.parent] > 1, (1, 0), value=True)

    def boxes(self, state: Tensor) -> Tensor:
        """[B, nodes and the deepest level], the box of the data that reaches each node that is in the tree."""
        levels = [torch.full((len(state), 1), self.whole)]
        for level in range(self.depth):
            split = (state[:, 2**level - 1 : 2 ** (level + 1) - 1] - 2).clamp(min=0)
            stride = self.stride[split // (self.bins - 1)]
            span = levels[-1] // stride % len(self.low)
            change = self.halves[span, split % (self.bins - 1)] - span[..., None]
            levels.append((levels[-1][..., None] + change * stride[..., None]).flatten(1))
        return torch.cat(levels, 1)

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, 2**self.depth - 1, dtype=torch.long)

    def legal(self, state: Tensor) -> Tensor:
        box = self.boxes(state).gather(1, self.undecided(state).long().argmax(1, keepdim=True))
        return pad(self.inside[box // self.stride % len(self.low)].flatten(1), (1, 0), value=True)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        node = self.undecided(state).long().argmax(1, keepdim=True)
        return state.scatter(1, node, action[:, None] + 1), torch.zeros(len(state))

    def terminal(self, state: Tensor) -> Tensor:
        return ~self.undecided(state).any(1)

    def final_reward(self, state: Tensor) -> Tensor:
        leaf = torch.cat([state == 1, (state[:, 2 ** (self.depth - 1) - 1 :] > 1).repeat_interleave(2, 1)], 1)
        return (self.score[self.boxes(state)] * leaf).sum(1)

    @cached_property
    def table(self) -> Tensor:
        """[level, box], the sums over the subtrees that can grow there."""
        levels = [self.score.view((len(self.low),) * self.measurements)]
        for _ in range(self.depth):
            log_z = levels[0].clone()
            for axis in range(self.measurements):
                here, below = log_z.movedim(axis, 0), levels[-1].movedim(axis, 0).contiguous()
                for span in self.inside.any(1).nonzero()[:, 0].tolist():
                    left, right = self.halves[span, self.inside[span]].T
                    here[span] = here[span].logaddexp((below[left] + below[right]).logsumexp(0))
            levels.append(log_z)
        return torch.stack(levels[:0:-1]).flatten(1)

    def solve(self, state: Tensor) -> Tensor:
        """The score of the leaves so far, and a sum of its own for each open node."""
        level = torch.arange(self.depth).repeat_interleave(2 ** torch.arange(self.depth))
        subtrees = self.table[level, self.boxes(state)[:, : len(level)]]
        return self.final_reward(state) + (subtrees * self.undecided(state)).sum(1)


@dataclass(eq=False)
class Proofreading(Kind):
    """Sum over the paths of a polymerase that copies a strand of DNA, and can cut off the base that it added last.

    A state is the copy: 0 where there is no base yet, else the base plus 1. Four actions add a base, and the fifth cuts
    one off. Each pays its energy barrier. A wrong base is slow to go on, slow to be built upon, and quick to come off.
    """

    length: int
    scale: float
    seed: int
    n_actions = 5
    CUT = 4
    TINY = (5, 0.4, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        return cls(draw.size(16, 300), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        rng = np.random.default_rng(self.seed)
        self.observation_space = spaces.MultiDiscrete([5] * self.length)
        right = rng.integers(4, size=self.length)  # the bases of a faultless copy
        wrong = 1 - np.eye(4)  # [right base, base]
        pairing = rng.uniform(0.1, 0.4, (4, 4)) + wrong * rng.uniform(0.5, 1.5, (4, 4))
        stall = rng.uniform(1, 3, (4, 4))
        add, cut = np.zeros((self.length + 1, 5, 4)), np.zeros((self.length + 1, 5))
        add[:-1] = pairing[right, None]
        add[1:-1, 1:] += (wrong * stall)[right[:-1], :, None] + rng.uniform(0, 0.5, (4, 4))  # and for stacking
        cut[1:, 1:] = np.where(wrong, rng.uniform(0.1, 0.5, (4, 4)), rng.uniform(1, 2, (4, 4)))[right]
        self.barrier = torch.from_numpy(self.scale * np.dstack([add, cut]))  # [bases so far, last entry, action]

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, self.length, dtype=torch.long)

    def legal(self, state: Tensor) -> Tensor:
        return pad(state[:, :1] > 0, (4, 0), value=True)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        count, cuts = state.count_nonzero(1), action == self.CUT
        last = state.gather(1, (count[:, None] - 1).clamp(min=0))[:, 0]
        place = (count - cuts.long()).clamp(0, self.length - 1)
        return state.scatter(1, place[:, None], ((action + 1) * ~cuts)[:, None]), -self.barrier[count, last, action]

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, -1] > 0

    @cached_property
    def fates(self) -> tuple[Tensor, Tensor]:
        """By [bases so far, last entry]: the sums over the paths that keep the last base, and those until it is cut."""
        weight, stays, goes = self.mu - self.barrier, impossible(self.length + 1, 5), impossible(self.length + 1, 5)
        stays[-1] = 0.0
        for count in reversed(range(self.length)):
            add = weight[count, :, : self.CUT]
            returns = -(-(add + goes[count + 1, 1:]).exp().sum(1)).log1p()
            stays[count] = returns + (add + stays[count + 1, 1:]).logsumexp(1)
            goes[count] = returns + weight[count, :, self.CUT]
        return stays, goes

    def solve(self, state: Tensor) -> Tensor:
        """A sum over how much of the copy is never cut off."""
        (stays, goes), count, last = self.fates, torch.arange(self.length + 1), pad(state, (1, 0))
        beyond = count > state.count_nonzero(1)[:, None]
        undone = goes[count, last].masked_fill(beyond, 0.0)[:, 1:].flip(1).cumsum(1).flip(1)
        return (stays[count, last] + pad(undone, (0, 1))).masked_fill(beyond, -math.inf).logsumexp(1)


@dataclass(eq=False)
class Decoding(Kind):
    """Decode a random word of a linear code, sent as signs with Gaussian noise. Each bit is in three parity checks.

    A state is the signal received for the message's bits and for the checks, then the signs chosen so far, then zeros.
    An action chooses the next bit, and is paid its sign times its signal. The checks are paid likewise at the end.
    """

    bits: int
    checks: int
    noise: float
    scale: float
    seed: int
    acyclic = True
    n_actions = 2
    LOUDEST = 4.0
    MOST_KEPT = 64  # signals whose sums are remembered
    TINY = (8, 5, 0.7, 0.8, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        return cls(draw.size(12, 100), draw.size(6, 11), round(draw.number(0.4, 1.0), 2), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        rng, self.sent = np.random.default_rng(self.seed), self.bits + self.checks
        bound = np.array([self.LOUDEST] * self.sent + [1.0] * self.bits, dtype=np.float32)
        self.observation_space = spaces.Box(-bound, bound)
        triples = torch.combinations(torch.arange(self.checks), 3)
        chosen = triples[np.resize(rng.permutation(len(triples)), self.bits)]
        self.code, self.masks = torch.zeros(self.bits, self.checks).scatter(1, chosen, 1.0), (2**chosen).sum(1).tolist()
        self.kept: dict[bytes, np.ndarray] = {}

    def parities(self, signs: Tensor) -> Tensor:
        """[B, checks], 1 for a check that holds an odd number of negative signs."""
        return (signs < 0).float() @ self.code % 2

    def start(self, n: int, generator: Generator) -> Tensor:
        message = 1.0 - 2 * torch.randint(2, (n, self.bits), generator=generator)
        word = torch.cat([message, 1 - 2 * self.parities(message)], 1)
        signal = word + self.noise * torch.randn(n, self.sent, generator=generator)
        return pad(signal.clamp(-self.LOUDEST, self.LOUDEST), (0, self.bits))

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        place, sign = state[:, self.sent :].count_nonzero(1)[:, None] % self.bits, 1.0 - 2 * action[:, None]
        return state.scatter(1, self.sent + place, sign), self.scale * (sign * state.gather(1, place))[:, 0].double()

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, -1] != 0

    def final_reward(self, state: Tensor) -> Tensor:
        signs = 1 - 2 * self.parities(state[:, self.sent :])
        return self.scale * (signs * state[:, self.bits : self.sent]).double().sum(1)

    def trellis(self, signal: np.ndarray) -> np.ndarray:
        """Wolf's trellis for one signal: [bits chosen, bit mask of their parities]."""
        key = signal.tobytes()
        if key not in self.kept:
            if len(self.kept) == self.MOST_KEPT:
                self.kept.clear()
            pay, parity = self.scale * signal.astype(float), np.arange(2**self.checks)
            layers = [(1 - 2 * (parity[:, None] >> np.arange(self.checks) & 1)) @ pay[self.bits :]]
            for bit in reversed(range(self.bits)):
                layers.append(np.logaddexp(layers[-1] + pay[bit], layers[-1][parity ^ self.masks[bit]] - pay[bit]))
            self.kept[key] = np.stack(layers[::-1])
        return self.kept[key]

    def solve(self, state: Tensor) -> Tensor:
        """The bits that are chosen matter to the rest only through their parities."""
        signal, signs = state[:, : self.sent].numpy(), state[:, self.sent :]
        count, parity = signs.count_nonzero(1), (self.parities(signs).long() << torch.arange(self.checks)).sum(1)
        rows = zip(signal, count.tolist(), parity.tolist(), strict=True)
        return torch.tensor([self.trellis(heard)[done, odd] for heard, done, odd in rows], dtype=torch.float64)


KINDS = (Landings, Classifiers, Proofreading, Decoding)
