"""Episodes of an agent that sees only observations: the true state moves, and the agent updates its belief."""

import math

import torch
from torch import Generator, Tensor

from zdeep.infer.guide import Guide, at
from zdeep.infer.sample import Trajectory
from zdeep.pomdp.beliefs import BeliefProblem
from zdeep.pomdp.hidden import observation_probs
from zdeep.protocol.problem import Problem
from zdeep.protocol.sampling import draw, taken

NEGLIGIBLE = 1e-4  # the discount at which an episode is over
MOST_STEPS = 10_000  # enough for a discount of 0.999
MAX_ENTRIES = 2**23  # of the beliefs that run at once


def played_steps(problem: Problem, gamma: float) -> int:
    return problem.max_steps if gamma == 1 else min(MOST_STEPS, math.ceil(math.log(NEGLIGIBLE) / math.log(gamma)))


@torch.no_grad()
def simulate(guide: Guide, n: int, beta: float, generator: Generator, greedy: bool = False) -> list[Trajectory]:
    """Their returns are discounted."""
    at_once = max(1, MAX_ENTRIES // guide.problem.start(1, generator).shape[1])
    sizes = map(len, torch.arange(n).split(at_once))
    return [episode for size in sizes for episode in _side_by_side(guide, size, beta, generator, greedy)]


def _side_by_side(guide: Guide, n: int, beta: float, generator: Generator, greedy: bool) -> list[Trajectory]:
    beliefs, ensemble = guide.problem, guide.ensemble
    assert isinstance(beliefs, BeliefProblem)
    hidden, belief, slots = beliefs.hidden, beliefs.start(n, generator), torch.arange(n)
    members, weights = beliefs.members(belief)
    state, ended = members[slots, draw(weights, generator)], torch.zeros(n, dtype=torch.bool)
    total_reward, log_weight = torch.zeros(2, n, dtype=torch.float64)
    steps = [(slots, state, slots, slots)]  # the first has no action or observation
    for time in range(played_steps(beliefs, ensemble.gamma)):
        log_policy = guide.log_z_sa(belief, at(beta, belief)).double().log_softmax(1)
        action = log_policy.argmax(1) if greedy else draw(log_policy.exp(), generator)
        log_prior = hidden.log_prior(state)
        surprise = taken(-log_policy if log_prior is None else log_prior - log_policy, action)
        state, reward = hidden.step(state, action, generator)
        seen, done = draw(observation_probs(hidden, state, action), generator), hidden.terminal(state)
        reward = reward.double() + ensemble.gamma * torch.where(done, hidden.final_reward(state), 0.0)
        total_reward[slots] += ensemble.gamma**time * reward
        log_weight[slots] += ensemble.gamma**time * (beta * reward + ensemble.mu + surprise)
        ended[slots] = done
        steps.append((slots, state, action, seen))
        belief = beliefs.after(belief, action, seen)
        going = ~done & beliefs.legal(belief).any(1) & (beliefs.members(belief)[1].sum(1) > 0)
        slots, state, belief = slots[going], state[going], belief[going]
        if not len(slots):
            break
    return _by_episode(steps, total_reward, log_weight, ended)


def _by_episode(steps: list, total_reward: Tensor, log_weight: Tensor, ended: Tensor) -> list[Trajectory]:
    slots, *fields = map(torch.cat, zip(*steps, strict=True))
    order, lengths = slots.argsort(stable=True), torch.bincount(slots).tolist()
    states, actions, seen = (field[order].split(lengths) for field in fields)
    return [
        Trajectory(
            states[i].numpy(),
            actions[i][1:].numpy(),
            float(total_reward[i]),
            float(log_weight[i]),
            bool(ended[i]),
            seen[i][1:].numpy(),
        )
        for i in range(len(lengths))
    ]
