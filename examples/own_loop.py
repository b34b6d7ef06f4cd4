"""Geometric Z-learning (Rahme & Adams, Eq. 22) in a training loop of your own. Run: python examples/own_loop.py

zdeep supplies only the maze, two equations, and the exact answer to compare with.
"""

import copy

import numpy as np
import torch
from torch import Tensor, nn

import zdeep
from zdeep import functional as zf

BETA, MU = 1.0, -1.5  # Z is finite, since no reward is positive and mu is below -log(4 actions)
POWER = 0.0  # the paper's geometric rule; 1 is Todorov's arithmetic one
EPSILON = 0.3
ENVS, STEPS, LEARNING_RATE = 128, 2000, 0.01
TARGET_EVERY = 20  # steps between copies to the target network


class LogZ(nn.Module):
    """log Z(s, a) [B, A] of states [B, D]."""

    def __init__(self, env: zdeep.Env) -> None:
        super().__init__()
        self.sizes = env.observation_space.nvec.tolist()
        self.layers = nn.Sequential(
            nn.Linear(sum(self.sizes), 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, env.n_actions)
        )

    def forward(self, state: Tensor) -> Tensor:
        one_hot = [nn.functional.one_hot(entry, size) for entry, size in zip(state.T, self.sizes, strict=True)]
        return self.layers(torch.cat(one_hot, dim=1).float())


def train(env: zdeep.Env, seed: int = 0) -> LogZ:
    generator = torch.manual_seed(seed)
    network = LogZ(env)
    optimiser = torch.optim.Adam(network.parameters(), LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    state = env.training_start(ENVS, generator)
    for step in range(STEPS):
        if step % TARGET_EVERY == 0:
            target_network = copy.deepcopy(network)

        # Act in proportion to Z(s, a), with some uniform actions mixed in.
        log_z_sa = network(state)
        behaviour = (1 - EPSILON) * log_z_sa.detach().softmax(1) + EPSILON / env.n_actions
        action = torch.multinomial(behaviour, 1)[:, 0]
        landed, reward = env.step(state, action, generator)
        done = env.terminal(landed)

        # The target is e^(beta r + mu) Z(s'). Z(s') is the sum over actions, or e^(beta final reward) at the end.
        with torch.no_grad():
            log_z_next = torch.where(done, BETA * env.final_reward(landed), target_network(landed).logsumexp(1))
            target = zf.backup(log_z_next, reward, beta=BETA, mu=MU)

        # A gradient step on this loss is Z <- Z^(1 - alpha) target^alpha.
        predicted = log_z_sa.gather(1, action[:, None])[:, 0]
        loss = zf.z_learning_loss(predicted, target, POWER).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()

        # Episodes also begin anew now and then, so that cells far from the goal are seen.
        anew = done | (torch.rand(ENVS) < 0.25)
        state = torch.where(anew[:, None], env.training_start(ENVS, generator), landed)
    return network


def exact_log_z(env: zdeep.Env) -> tuple[Tensor, np.ndarray]:
    """The live states of a deterministic problem [S, D], and the oracle's log Z of each."""
    states = env.all_states()
    landed, _, reward = env.outcomes(states)
    next_index = (landed[:, :, 0, None] == states).all(3).int().argmax(2)
    live = ~env.terminal(states)
    index, action = live[:, None].expand(-1, env.n_actions).nonzero().T
    mdp = zdeep.TabularMDP.from_transitions(
        index.numpy(),
        action.numpy(),
        next_index[index, action].numpy(),
        1.0,
        reward[index, action, 0].numpy(),
        (~live).nonzero()[:, 0].numpy(),
    )
    return states[live], zdeep.exact.solve(mdp, beta=BETA, mu=MU).log_z[live.numpy()]


if __name__ == "__main__":
    maze = zdeep.envs.Maze(size=7, loops=0.3)
    cells, exact = exact_log_z(maze)
    learned = train(maze)(cells).logsumexp(1).detach().numpy()
    print(f"log Z runs from {exact.min():.2f} to {exact.max():.2f} over {len(cells)} cells")
    print(f"the largest error is {np.abs(learned - exact).max():.3f} nats")
