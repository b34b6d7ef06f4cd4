"""Finding modes that the policy misses: change one action of a finished episode, and play the others again.

The change is accepted by the Metropolis rule (compare Kim et al., 2024). Shapes: C chains, T steps.
"""

import math
from dataclasses import asdict, dataclass

import torch
from torch import Generator, Tensor

from zdeep import functional as zf
from zdeep.learn.parts import State
from zdeep.nets.general import GeneralHead
from zdeep.protocol.env import is_live
from zdeep.protocol.sampling import draw

CHAINS = 256
LONGEST = 128  # steps; one pass over the actions of an episode costs the square of its length
MISSED = 2.0  # nats by which an episode's importance weight must exceed the beams' log Z
FEW_MISSED = 0.05  # of the episodes; then the search rests, for twice as long each time
CHANGES = 4  # that each chain tries in a round
FIRST_PASSES, FIRST_STEPS = 16, 2**16  # at most, of each chain before training: a few seconds
WIDE = 64  # entries of a state, beyond which there are fewer such steps


@dataclass(frozen=True)
class Chains:
    start: Tensor  # [C, D]
    action: Tensor  # [C, T], and -1 after the end
    log_weight: Tensor  # [C], -inf for an episode that did not end

    @property
    def flat(self) -> bool:
        """Whether all the episodes ended, and weigh the same."""
        return bool(self.log_weight.max() - self.log_weight.min() < 1e-6)


@dataclass(frozen=True)
class Examples:
    """The steps of episodes that the policy takes too seldom, with a target for log Z at each."""

    state: Tensor
    action: Tensor
    log_z: Tensor
    predicted: Tensor  # the network's log Z

    def only(self, rows: Tensor) -> "Examples":
        return Examples(self.state[rows], self.action[rows], self.log_z[rows], self.predicted[rows])


class LocalSearch:
    """The chains begin with random episodes, so they owe nothing to the network."""

    def __init__(self, head: GeneralHead, generator: Generator) -> None:
        self.head, self.problem, self.generator = head, head.problem, generator
        self.length = head.layout.length
        self.chains: Chains | None = None
        self.changes = self.rest = self.rested = 0
        self.steps_taken = 0

    def missed(self, shortfall: float) -> Examples | None:
        """Move the chains, and give those of their new episodes that the policy misses.

        Where all episodes weigh the same, as in plain counting, there is nothing to climb, and the search rests.

        Args:
            shortfall: By how much the beams' log Z at the start is above the network's; NaN if they finished nothing.
        """
        if self.length > LONGEST or self.problem.n_actions == 1:
            return None
        if self.rested < self.rest:
            self.rested += 1
            return None
        if self.chains is None:
            start = self.problem.start(CHAINS, self.generator)
            start = start[is_live(self.problem, start)]
            self.chains = self._played(start, torch.full((len(start), self.length), -1))
        flat = self.chains.flat
        if flat:
            moved = self._change()
        elif self.changes < self.length:
            moved = self._climbed()
        else:
            moved = self._changed(CHANGES)
        examples, count = self._examples(self.chains, moved, shortfall) if moved.any() and not flat else (None, 0)
        self.rest, self.rested = 2 * self.rest + 1 if count < FEW_MISSED * CHAINS else 0, 0
        return examples

    def _climbed(self) -> Tensor:
        """Passes over all the steps, for as long as the chains clearly gain weight.

        They are made at once, since a network that has trained without its modes learns fewer of them.
        """
        moved, steps = [], FIRST_STEPS * WIDE // max(WIDE, len(self.head.layout.sizes))
        for _ in range(min(FIRST_PASSES, max(1, steps // self.length**2))):
            before = self._log_weight
            moved.append(self._changed(max(CHANGES, self.length)))
            gain = (self._log_weight - before).nan_to_num(0.0, 0.0, 0.0)
            if not gain.mean() > 3 * gain.std(correction=0) / math.sqrt(len(gain)):
                break
        return torch.stack(moved).any(0)

    @property
    def _log_weight(self) -> Tensor:
        assert self.chains
        return self.chains.log_weight

    def _changed(self, times: int) -> Tensor:
        return torch.stack([self._change() for _ in range(times)]).any(0)

    def _change(self) -> Tensor:
        """[C], true where it was accepted. Each chain goes through its steps in turn."""
        old, n_actions = self.chains, self.problem.n_actions
        assert old
        rows = torch.arange(len(old.start))
        place = (self.changes + rows) % (old.action >= 0).sum(1)
        other = (
            old.action[rows, place] + torch.randint(1, n_actions, rows.shape, generator=self.generator)
        ) % n_actions
        new = self._played(old.start, old.action.index_put((rows, place), other))
        luck = torch.rand(len(rows), generator=self.generator).log()
        ends = new.log_weight.isfinite()
        accepted = (ends & (luck < new.log_weight - old.log_weight)) | old.log_weight.isinf()
        action = torch.where(accepted[:, None], new.action, old.action)
        self.chains = Chains(old.start, action, torch.where(accepted, new.log_weight, old.log_weight))
        self.changes += 1
        return accepted & ends & (new.action != old.action).any(1)

    def _played(self, start: Tensor, plan: Tensor) -> Chains:
        """Where the plan has no legal action, one is drawn."""
        problem, beta = self.problem, self.head.ensemble.beta
        taken, total = torch.full_like(plan, -1), torch.zeros(len(start), dtype=torch.float64)
        ended = torch.zeros(len(start), dtype=torch.bool)
        rows, state, legal = torch.arange(len(start)), start, problem.legal(start)
        for t in range(self.length):
            action = plan[rows, t]
            if not (allowed := (action >= 0) & legal.gather(1, action.clamp(min=0)[:, None])[:, 0]).all():
                action = torch.where(allowed, action, draw(legal.float(), self.generator))
            state, gain = self._step(state, action)
            taken[rows, t] = action
            total[rows] += gain
            done, legal = problem.terminal(state), problem.legal(state)
            if not (going := ~done & legal.any(1)).all():
                total[rows[done]] += beta * problem.final_reward(state[done]).detach()
                ended[rows[done]] = True
                rows, state, legal = rows[going], state[going], legal[going]
                if not len(rows):
                    break
        return Chains(start, taken, total.masked_fill(~ended, -math.inf))

    def _step(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
        """The landing states, and beta r + mu + log prior."""
        ensemble = self.head.ensemble
        landed, reward = self.problem.step(state, action, self.generator)
        self.steps_taken += len(state)
        gain = zf.backup(torch.zeros(()), reward.detach().double(), beta=ensemble.beta, mu=ensemble.mu)
        log_prior = self.problem.log_prior(state)
        return landed, gain if log_prior is None else gain + log_prior.gather(1, action[:, None])[:, 0]

    def _examples(self, chains: Chains, moved: Tensor, shortfall: float) -> tuple[Examples | None, int]:
        """And the number of their episodes.

        The target is the importance weight of the rest of the episode. That is too high, since the episode was not
        drawn by the policy, so its excess at the start is taken off evenly along the way.
        """
        action, state = chains.action[moved], chains.start[moved]
        played = action >= 0
        states, gains = [], torch.zeros(action.shape, dtype=torch.float64)
        for t in range(int(played.sum(1).max())):
            states.append(state := state[played[:, t][played[:, t - 1]]] if t else state)
            state, gains[played[:, t], t] = self._step(state, action[played[:, t], t])
        time, chain = played.T.nonzero().T
        state, taken = torch.cat(states), action[chain, time]
        beta = torch.full((len(state),), self.head.ensemble.beta)
        outputs = torch.cat(list(map(self.head, state.split(2048), beta.split(2048))))
        log_policy = torch.zeros_like(gains).index_put((chain, time), outputs[torch.arange(len(state)), 1 + taken])
        importance = chains.log_weight[moved] - log_policy.sum(1)
        to_come = importance[:, None] - (gains - log_policy).cumsum(1) + (gains - log_policy)
        if math.isnan(shortfall):
            return Examples(state, taken, to_come[chain, time], outputs[:, 0]), len(action)
        excess = importance - outputs[: len(action), 0] - shortfall
        target = to_come[chain, time] - excess[chain] * (1 - time / played.sum(1)[chain])
        missed = excess > MISSED
        examples = Examples(state, taken, target, outputs[:, 0]).only(missed[chain])
        return examples if missed.any() else None, int(missed.sum())

    def state_dict(self) -> State:
        return {"chains": self.chains and asdict(self.chains), "pace": [self.changes, self.rest, self.rested]}

    def load_state_dict(self, saved: State) -> None:
        self.chains = saved["chains"] and Chains(**saved["chains"])
        self.changes, self.rest, self.rested = saved["pace"]
