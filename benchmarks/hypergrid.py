"""The GFlowNet benchmark: the exact total variation between where episodes end and R / Z, beside torchgfn."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from harness import cost, record, run_sections, train
from stopwatch import Stopwatch

import zdeep
from zdeep.protocol.listing import Listing, list_states

TRAJECTORIES = 32_000
NO_TABLE = {"learn.sweeps": 0}  # which would answer exactly
GOAL, PATIENCE = 0.02, 200.0  # of the race: a total variation, and CPU seconds


def total_variation(listing: Listing, policy: np.ndarray) -> float:
    mdp = listing.mdp
    policy = policy.astype(np.float64)[listing.choice_state, mdp.action]
    policy /= np.bincount(listing.choice_state, policy)[listing.choice_state]
    ends = zdeep.exact.evaluate(mdp, policy).visits[mdp.terminal]
    reward = np.exp(mdp.reward[mdp.terminal[mdp.next_state]])  # both in row order of the cells
    return float(np.abs(ends - reward / reward.sum()).sum() / 2)


def of_agent(agent: zdeep.Agent) -> float:
    listing = list_states(agent.env)
    return total_variation(listing, agent.policy(listing.states.numpy()))


def torchgfn() -> Stopwatch:
    """Detailed balance with a uniform backward policy, 2 x 256 units, batches of 16 and Adam at 1e-3."""
    from gfn.estimators import DiscretePolicyEstimator, ScalarEstimator
    from gfn.gflownet import DBGFlowNet
    from gfn.gym import HyperGrid
    from gfn.preprocessors import KHotPreprocessor
    from gfn.utils.modules import MLP, DiscreteUniform

    torch.manual_seed(0)
    listing, watch = list_states(zdeep.envs.Hypergrid()), Stopwatch(GOAL, PATIENCE)
    env, encode = HyperGrid(ndim=2, height=16), KHotPreprocessor(height=16, ndim=2)
    forward = DiscretePolicyEstimator(MLP(encode.output_dim, 3), 3, preprocessor=encode)
    backward = DiscretePolicyEstimator(DiscreteUniform(2), 3, preprocessor=encode, is_backward=True)
    net = DBGFlowNet(forward, backward, ScalarEstimator(MLP(encode.output_dim, 1), preprocessor=encode))
    optimiser = torch.optim.Adam(net.parameters(), lr=1e-3)

    @torch.no_grad()
    def error() -> float:
        states = env.States(listing.states[:, :2])
        return total_variation(listing, forward.to_probability_distribution(states, forward(states)).probs.numpy())

    while not watch.should_stop(error):
        optimiser.zero_grad()
        net.loss_from_trajectories(env, net.sample_trajectories(env, 16, save_logprobs=True), False).backward()
        optimiser.step()
    return watch


def small() -> None:
    agent = zdeep.fit("hypergrid", steps=1600, threads=1, verbose=False, **NO_TABLE)
    error, episodes = of_agent(agent), agent.summary["episodes"]
    met = error <= 0.001 and episodes <= TRAJECTORIES
    record("error", "16 x 16, 1,600 steps", error=error, episodes=episodes, target="0.001 in 32,000", met=met)


def race() -> None:
    """Each side has its own batched environment. zdeep has its default budget, and also looks one step ahead."""
    torch.set_num_threads(1)
    fit = zdeep.fit  # imported before the clock starts, as torchgfn is
    ours = Stopwatch(GOAL, PATIENCE)
    quiet = {"threads": 1, "verbose": False, "grade": {"samples": 0, "episodes": 0, "max_states": 0}} | NO_TABLE
    fit("hypergrid", callback=lambda step, metrics, agent: ours.should_stop(lambda: of_agent(agent)), **quiet)
    theirs = torchgfn()
    ratio = min(theirs.time_to(GOAL), PATIENCE) / ours.time_to(GOAL)
    record("race", "zdeep", **ours.columns(), target="20 times sooner", met=ratio >= 20)
    record("race", "torchgfn", **theirs.columns())


def large() -> None:
    with TemporaryDirectory() as folder:
        summary = train(Path(folder), "env=hypergrid", "env.dims=4", "env.size=20", "env.r0=0.001", "learn.sweeps=0")
        error = of_agent(zdeep.load(folder))
    columns = {"error": error, "episodes": summary["episodes"]} | cost(summary)
    record("error", "20^4 with R0 = 0.001", **columns, target="0.02", met=error <= 0.02)


if __name__ == "__main__":
    run_sections(small, race, large)
