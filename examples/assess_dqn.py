"""Grade a network that another library trained. Run: python examples/assess_dqn.py

Stable-Baselines3's DQN learns the best return V of each cell of a maze. As beta grows, log Z tends to beta V, so
zdeep can say how far DQN's values are from the truth. It needs `pip install stable-baselines3`.
"""

import gymnasium
import torch
from torch import Tensor

import zdeep

SIZE, BETA, GAMMA, STEPS = 5, 20.0, 0.9, 3000


def train(steps: int) -> torch.nn.Module:
    """The network from observations to Q(s, a)."""
    from stable_baselines3 import DQN

    env = gymnasium.make("zdeep/Maze-v0", size=SIZE, max_episode_steps=50)
    settings = {"learning_rate": 3e-3, "target_update_interval": 100, "exploration_final_eps": 0.5}
    return DQN("MlpPolicy", env, gamma=GAMMA, seed=0, device="cpu", **settings).learn(steps).q_net


if __name__ == "__main__":
    q_network = train(STEPS)

    def log_z(state: Tensor) -> Tensor:
        return (BETA * q_network(state)).logsumexp(1)

    # The tolerance is in nats, so this one is a tenth of a step's reward.
    grade = zdeep.assess(zdeep.envs.Maze(size=SIZE), log_z, BETA, mu=0.0, gamma=GAMMA, grade={"tolerance": BETA / 10})
    print(f"log Z at the start is {grade['log_z']:.2f} by DQN, and {grade['oracle']['log_z']:.2f} exactly")
    print(f"over the visited cells DQN's values are off by {grade['visited']['rmse'] / BETA:.3f}")
    print(f"the verdict is {grade['verdict']['word']}")
