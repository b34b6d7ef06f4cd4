"""Each baseline beside a public implementation, or beside an equation or a result of its paper."""

import math
from types import SimpleNamespace

import pytest
import torch
from gymnasium import Env, spaces
from stable_baselines3 import DQN
from stable_baselines3.common.logger import Logger
from stable_baselines3.dqn import dqn as public_dqn

from zdeep.api.agent import model_of
from zdeep.baselines.dqn import hard_target
from zdeep.baselines.trajectory_balance import balance_loss
from zdeep.core.ensemble import Ensemble
from zdeep.envs import Maze
from zdeep.learn.collect import Rollout
from zdeep.learn.parts import Targets

SMALL = {"net": "tiny", "learn.batch": 64, "grade.samples": 0}


def maze_steps(maze):
    """Every live state [S, 2]; and for each action where it lands [S, A, 2], and its reward [S, A]."""
    states = maze.all_states()
    states = states[~maze.terminal(states)]
    moves = [maze.step(states, torch.full((len(states),), action), torch.Generator()) for action in range(4)]
    landed, reward = (torch.stack(parts, dim=1) for parts in zip(*moves, strict=True))
    return states, landed, reward.float()


def action_values(agent, states, beta):
    with torch.no_grad():
        return model_of(agent).head.log_z_sa(states, torch.full((len(states),), beta))


def test_dqn_forms_the_targets_of_stable_baselines(monkeypatch):
    maze, beta, gamma = Maze(size=5), 2.0, 0.9
    states, landed, reward = maze_steps(maze)
    state, landed, reward = states.repeat_interleave(4, dim=0), landed.flatten(0, 1), reward.flatten()
    action, done = torch.arange(len(state)) % 4, maze.terminal(landed)
    spaces_only = Env()
    spaces_only.observation_space, spaces_only.action_space = spaces.Box(0, 5, (2,)), spaces.Discrete(4)
    public = DQN("MlpPolicy", spaces_only, gamma=gamma, buffer_size=1, device="cpu")
    public.set_logger(Logger(None, []))
    batch = SimpleNamespace(observations=state, actions=action[:, None], next_observations=landed, discounts=None)
    batch.rewards, batch.dones = reward[:, None], done[:, None].float()
    monkeypatch.setattr(public.replay_buffer, "sample", lambda *_, **__: batch)
    formed = []
    monkeypatch.setattr(public_dqn.F, "smooth_l1_loss", lambda value, target: formed.append(target) or value.sum())
    public.train(gradient_steps=1)

    network = SimpleNamespace(problem=maze, ensemble=Ensemble(beta, gamma=gamma), head=SimpleNamespace(dead_end=0.0))
    network.log_z_sa = lambda state, _: beta * public.q_net_target(state).detach()
    steps = Rollout(state, landed, action, reward, torch.full_like(reward, beta), None, done, done)
    assert done.any()
    torch.testing.assert_close(hard_target(network, steps) / beta, formed[0][:, 0])


@pytest.mark.e2e
def test_soft_q_reaches_the_fixed_point_of_soft_q_iteration(fit):
    """Haarnoja et al. (2017), Theorem 3: Q <- r + gamma V(s') and V <- alpha log sum_a exp(Q / alpha)."""
    maze, alpha, gamma = Maze(size=5), 0.5, 0.9
    states, landed, reward = maze_steps(maze)
    lands_on = (landed[:, :, None] == states).all(-1).float()  # [S, A, S]; the goal is none of them, so its V is 0
    q = torch.zeros_like(reward)
    for _ in range(200):
        q = reward + gamma * lands_on @ (alpha * (q / alpha).logsumexp(1))
    agent = fit(maze, algorithm="soft_q", beta=1 / alpha, mu=0.0, gamma=gamma, steps=400, **SMALL)
    torch.testing.assert_close(alpha * action_values(agent, states, 1 / alpha), q, atol=0.02, rtol=0)


def test_tabular_z_solves_todorovs_linear_equation(fit):
    """Todorov (2009): z = exp(-q) P z, where P is the passive walk and z is 1 at the goal."""
    maze = Maze(size=5)
    states, landed, reward = maze_steps(maze)
    weight = reward.exp() / 4
    between = (weight[:, :, None] * (landed[:, :, None] == states).all(-1)).sum(1)
    to_goal = (weight * maze.terminal(landed.flatten(0, 1)).view_as(weight)).sum(1)
    z = torch.linalg.solve(torch.eye(len(states)) - between, to_goal)
    keys = {"prior": "uniform", "mu": 0.0, "grade.samples": 0}
    agent = fit(maze, algorithm="tabular_z", steps=120, **keys)
    torch.testing.assert_close(action_values(agent, states, 1.0).logsumexp(1), z.log(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("log_z_is_off_by", [0.0, 0.5])
def test_the_balance_loss_has_the_gradients_of_the_papers(log_z_is_off_by):
    """Malkin et al. (2022): (log Z + sum log P_F - log R)^2. The policy's is taken at the batch's best log Z."""
    generator, n = torch.Generator().manual_seed(0), 5
    episode = torch.arange(n).repeat(3)
    outputs = torch.randn(len(episode), 4, generator=generator, dtype=torch.float64, requires_grad=True)
    action = torch.randint(4, episode.shape, generator=generator)
    log_prob = outputs.log_softmax(1)[torch.arange(len(episode)), action].view(3, n).sum(0)
    log_z = outputs[:n].logsumexp(1)
    noise = torch.randn(n, generator=generator, dtype=torch.float64)
    log_reward = (log_z + log_prob).detach() + noise - noise.mean() + log_z_is_off_by
    of_policy = (log_z + log_z_is_off_by + log_prob - log_reward).square().mean() / 2
    papers = (log_z + log_prob - log_reward).square().mean() / 2
    of_log_z = -log_z_is_off_by * log_z.mean()
    is_first = (torch.arange(len(episode)) < n)[:, None].double()
    batch = Targets(outputs, None, None, is_first, (action, episode, log_reward[episode]))
    ours = (balance_loss(outputs, batch) * is_first).sum() / n
    expected = of_policy + of_log_z if log_z_is_off_by else papers
    torch.testing.assert_close(*(torch.autograd.grad(loss, outputs, retain_graph=True) for loss in (ours, expected)))


@pytest.mark.e2e
def test_trajectory_balance_samples_the_hypergrid_in_proportion_to_its_reward(fit):
    """The first experiment of Malkin et al. (2022), on a 4 x 4 grid. Its corners have R = 0.6, and the rest 0.1."""
    reward = torch.full((4, 4), 0.1)
    reward[::3, ::3] += 0.5
    agent = fit("hypergrid", algorithm="trajectory_balance", head="state_action", steps=240, **SMALL | {"env.size": 4})
    reached, stopped = torch.zeros(5, 5), torch.zeros(4, 4)
    reached[0, 0] = 1
    for row in range(4):
        for column in range(4):
            down, right, stop = reached[row, column] * torch.as_tensor(agent.policy([row, column, 0])).flatten()
            reached[row + 1, column] += down
            reached[row, column + 1] += right
            stopped[row, column] = stop
    assert (stopped - reward / reward.sum()).abs().sum() < 0.02
    assert agent.summary["log_z"] == pytest.approx(math.log(reward.sum()), abs=0.02)
