"""The chance recipe's source: episodes in the simulator that run on from round to round.

Shapes: T steps of N chains, time first; states of D entries; A actions.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from zdeep import functional as zf
from zdeep.learn.draws import drawn, new_seed, once_each
from zdeep.learn.parts import Context, Source, State
from zdeep.learn.settings import ExploreSettings
from zdeep.nets.chance import ChanceHead
from zdeep.protocol.env import is_live
from zdeep.protocol.sampling import draw, taken
from zdeep.protocol.survivors import probe_survivors

LONGEST_LIFE = 1000  # mean steps of a chain that can loop, or one that an early policy trapped would stay there
SLOTS = 4096  # of the archive
SPREADS = 6  # over which an entry's cells are laid, so that all the entries' cells fill the archive
FURTHEST = 3.0  # `below`, beyond which a state is not archived, or explorers could drift away without end
FROM_ARCHIVE, FROM_START = 0.4, 0.1  # the chances that an explorer begins a round there
LUCKY_DRAWS = 8  # among which a chain chooses its outcome, under the averaged backup


@dataclass(frozen=True)
class ChainSample:
    state: Tensor  # [T, N, D], all live
    log_z: Tensor  # [T, N], the network's
    log_policy: Tensor  # [T, N, A]
    carry: Tensor  # [T, N]: min(1, policy / behaviour) of the step, and 0 where the chain then began again
    below: Tensor  # [T, N]: how far log Z is below that of the policy's states, as a multiple of their range
    on_policy: int  # the first so many chains follow the policy from the start
    progress: float


class Chains(Source):
    """Half of the chains follow the policy, and so measure its value. The others explore.

    Explorers range from nearly the policy to a hot one that mostly repeats a single action. They often begin from an
    archive, which keeps one state of each cell that was met, and favours the rare (compare Ecoffet et al., 2021).
    A discount is a chance to begin again, so states are met as often as they count.
    """

    head: ChanceHead

    def __init__(self, context: Context, explore: ExploreSettings) -> None:
        super().__init__(context)
        n, gamma = context.settings.envs, self.ensemble.gamma
        self.explore, self.on_policy = explore, (n + 1) // 2
        self.boldness = torch.linspace(0, 1, n - self.on_policy)[:, None]
        self.hazard = 1 - gamma if self.problem.acyclic else max(1 - gamma, 1 / LONGEST_LIFE)
        met = probe_survivors(self.problem, gamma).state
        self.state = met[torch.randint(len(met), (n,), generator=context.generator)]  # of all ages
        self.archive, self.visits = met.new_zeros(SLOTS, met.shape[1]), torch.zeros(SLOTS)
        self.hashing = torch.randint(-(2**63), 2**63 - 1, met.shape[1:], generator=torch.Generator().manual_seed(0))
        self._keep(met)

    def draw(self, progress: float) -> ChainSample:
        problem, generator, n = self.problem, self.context.generator, len(self.state)
        state, beta, rows = self._placed(), torch.full((n,), self.ensemble.beta), []
        favourite = torch.randint(problem.n_actions, (len(self.boldness),), generator=generator)
        liking = functional.one_hot(favourite, problem.n_actions) + 0.1 / problem.n_actions
        epsilon = self.explore.epsilon_at(progress) ** (2 - 2 * self.boldness) * (self.explore.epsilon > 0)
        heat = self.head.action_gap.clamp(min=1.0) ** self.boldness
        for _ in range(self.context.settings.unroll):
            legal = problem.legal(state)
            log_z, log_policy = self.head.evaluate(state, beta, legal)
            policy, liked = log_policy.float().exp(), liking * legal[self.on_policy :]
            hot = (log_policy[self.on_policy :].float() / heat).softmax(1)
            behaviour = torch.cat([policy[: self.on_policy], hot.lerp(liked / liked.sum(1, keepdim=True), epsilon)])
            action = draw(behaviour, generator)
            landed, over = self._step(state, action)
            rows.append((state, log_z, log_policy, taken(policy / behaviour, action).clamp(max=1.0) * ~over))
            state = landed
        self.state = state
        states, log_z, log_policy, carry = map(torch.stack, zip(*rows, strict=True))
        below = self._below(states, log_z)
        self._keep(states[~(below > FURTHEST)])
        return ChainSample(states, log_z, log_policy, carry, below, self.on_policy, progress)

    def _below(self, state: Tensor, log_z: Tensor) -> Tensor:
        """If training starts anywhere, all states count."""
        height = log_z - self.head.level_at(self.head.counter(state.flatten(0, 1))).view_as(log_z)
        low, high = (height if self.problem.starts_anywhere else height[:, : self.on_policy]).aminmax()
        return ((low - height).relu() / (high - low + self.head.unit / 4)).float()

    def _placed(self) -> Tensor:
        """The states in which the round begins."""
        generator, n = self.context.generator, len(self.boldness)
        if not n:
            return self.state
        luck, rarity = torch.rand(n, 1, generator=generator), self.visits.rsqrt().nan_to_num(posinf=0.0)
        recalled = self.archive[torch.multinomial(rarity, n, replacement=True, generator=generator)]
        explorers = torch.where(luck < FROM_ARCHIVE, recalled, self.state[self.on_policy :])
        from_start = FROM_START + FROM_ARCHIVE * self.problem.starts_anywhere
        explorers = torch.where(luck > 1 - from_start, self.problem.training_start(n, generator), explorers)
        return torch.cat([self.state[: self.on_policy], explorers])

    def _step(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        """The next states, and which of them are new starts."""
        problem, generator, n = self.problem, self.context.generator, len(state)
        tilted = self.ensemble.backup == "averaged" and not problem.deterministic
        landed = self._lucky_landing(state, action) if tilted else problem.step(state, action, generator)[0]
        over = ~is_live(problem, landed) | (torch.rand(n, generator=generator) < self.hazard)
        self.counts["env_steps"] += n * (LUCKY_DRAWS if tilted else 1)
        if over.any():
            self.counts["episodes"] += int(over.sum())
            self.counts["ended"] += int(problem.terminal(landed).sum())
            landed = torch.where(over[:, None], problem.start(n, generator), landed)
        return landed, over

    def _lucky_landing(self, state: Tensor, action: Tensor) -> Tensor:
        """The averaged Z is mostly made of lucky paths, so an outcome is taken in proportion to its Z."""
        ensemble, generator = self.ensemble, self.context.generator
        landed, _, reward = drawn(self.problem, state, action[None], LUCKY_DRAWS, new_seed(generator))
        (log_z,) = once_each(self.problem, landed, self.head.log_z_at)
        x = zf.backup(log_z, reward, beta=ensemble.beta, gamma=ensemble.gamma)
        return landed[0, torch.arange(len(state)), draw(x[0].softmax(1), generator)]

    def _keep(self, state: Tensor) -> None:
        layout = self.head.layout
        cell = ((state - layout.mean) / layout.spread * SLOTS ** (1 / state.shape[1]) / SPREADS).round().long()
        slot = ((cell * self.hashing).sum(1) >> 40) % SLOTS
        latest = torch.full((SLOTS,), -1).scatter_reduce_(0, slot, torch.arange(len(slot)), "amax")
        self.archive = torch.where(latest[:, None] >= 0, state[latest], self.archive)
        self.visits = self.visits + torch.bincount(slot, minlength=SLOTS)

    def state_dict(self) -> State:
        return {"state": self.state, "archive": self.archive, "visits": self.visits}

    def load_state_dict(self, saved: State) -> None:
        self.state, self.archive, self.visits = saved["state"], saved["archive"], saved["visits"]
