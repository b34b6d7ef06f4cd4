"""What a user's environment answers at a few states. A run keeps that, to tell whether it is given the same again."""

import torch
from torch import Tensor

from zdeep.protocol.assumptions import differing
from zdeep.protocol.env import is_live
from zdeep.protocol.problem import Problem
from zdeep.protocol.sampling import draw
from zdeep.protocol.spaces import brief

EPISODES, STATES, MOST_STEPS = 4, 32, 10_000
MAX_ENTRIES = 2**20  # of the landing states


@torch.no_grad()
def fingerprint(problem: Problem) -> dict[str, Tensor]:
    """States from whole random episodes, under "state", and the results there by the method's name."""
    state = _states(problem)
    return {"state": state} | _answers(problem, state)


@torch.no_grad()
def change_since(saved: dict[str, Tensor], problem: Problem) -> str | None:
    """An example of how the problem differs from the one whose fingerprint is `saved`."""
    state = saved["state"]
    if state.shape[1] != sum(leaf.width for leaf in problem.leaves) or problem.out_of_space(state).any():
        return "observation_space is another"
    for name, now in _answers(problem, state).items():
        before = saved.get(name, now)
        if before.shape != now.shape:
            return f"{name} has the shape {[*now.shape[1:]]}, and had {[*before.shape[1:]]}"
        if (rows := differing(before, now).nonzero()).numel():
            row = int(rows[0])
            where = "" if name == "start" else f" at state {brief(state[row])}"
            return f"{name} is {brief(now[row])}{where}, and was {brief(before[row])}"
    return None


def _states(problem: Problem) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    state, ends = problem.start(EPISODES, generator), []
    layers, stride = [state], 1
    for age in range(1, 1 + min(MOST_STEPS, problem.max_steps * (10 if problem.acyclic else 1))):
        state = problem.step(state, draw(problem.legal(state).float(), generator), generator)[0]
        if not (live := is_live(problem, state)).all():
            ends.append(state[~live])
            state = state[live]
        if not len(state):
            break
        if age % stride == 0:
            layers.append(state)
        if len(layers) > STATES:
            layers, stride = layers[::2], 2 * stride
    met = torch.cat(layers)
    n = min(STATES, max(1, MAX_ENTRIES // (met.shape[1] * problem.n_actions)))
    return torch.cat([met[torch.randperm(len(met), generator=generator)[:n]], *ends])


def _answers(problem: Problem, state: Tensor) -> dict[str, Tensor]:
    """Each with 0 where it is ignored. The landing states are summed up in one number for each action."""
    generator, terminal = torch.Generator().manual_seed(0), problem.terminal(state)
    choices, log_prior = problem.legal(state) & ~terminal[:, None], problem.log_prior(state)
    answers = {"start": problem.start(EPISODES, generator), "terminal": terminal, "legal": choices}
    answers["final_reward"] = torch.where(terminal, problem.final_reward(state), 0.0)
    answers["log_prior"] = torch.where(choices, torch.tensor(0.0) if log_prior is None else log_prior, 0.0)
    if problem.has_model:
        landed, prob, reward = problem.outcomes(state)
        real = choices[..., None] & (prob > 0)
        move = (landed - state[:, None, None]).double() @ torch.arange(1, state.shape[1] + 1).double().cos()
        answers["the reward"] = torch.where(real, prob * reward, 0.0).sum(2)
        answers["a digest of step's next states"] = torch.where(real, prob * move, 0.0).sum(2)
    elif (live := choices.any(1)).any():
        reward = problem.step(state[live], draw(choices[live].float(), generator), generator)[1]
        answers["the reward"] = torch.zeros(len(state), dtype=reward.dtype).masked_scatter(live, reward)
    return answers
