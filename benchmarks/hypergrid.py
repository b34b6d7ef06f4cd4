"""The GFlowNet benchmark: the exact total variation between where episodes end and R / Z, beside torchgfn."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from harness import cost, record, run_sections, train

import zdeep
from zdeep.protocol.listing import Listing, list_states

TRAJECTORIES = 32_000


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


def torchgfn() -> tuple[float, float]:
    """Detailed balance with a uniform backward policy, 2 x 256 units, batches of 16 and Adam at 1e-3."""
    from gfn.estimators import DiscretePolicyEstimator, ScalarEstimator
    from gfn.gflownet import DBGFlowNet
    from gfn.gym import HyperGrid
    from gfn.preprocessors import KHotPreprocessor
    from gfn.utils.modules import MLP, DiscreteUniform

    torch.manual_seed(0)
    env, encode = HyperGrid(ndim=2, height=16), KHotPreprocessor(height=16, ndim=2)
    forward = DiscretePolicyEstimator(MLP(encode.output_dim, 3), 3, preprocessor=encode)
    backward = DiscretePolicyEstimator(DiscreteUniform(2), 3, preprocessor=encode, is_backward=True)
    net = DBGFlowNet(forward, backward, ScalarEstimator(MLP(encode.output_dim, 1), preprocessor=encode))
    optimiser, began = torch.optim.Adam(net.parameters(), lr=1e-3), time.perf_counter()
    for _ in range(TRAJECTORIES // 16):
        optimiser.zero_grad()
        net.loss_from_trajectories(env, net.sample_trajectories(env, 16, save_logprobs=True), False).backward()
        optimiser.step()
    seconds, listing = time.perf_counter() - began, list_states(zdeep.envs.Hypergrid())
    with torch.no_grad():
        states = env.States(listing.states[:, :2])
        policy = forward.to_probability_distribution(states, forward(states)).probs
    return total_variation(listing, policy.numpy()), seconds


def small() -> None:
    torch.set_num_threads(1)
    agent = zdeep.fit("hypergrid", steps=1600, threads=1, verbose=False)
    error, episodes = of_agent(agent), agent.summary["episodes"]
    met = error <= 0.001 and episodes <= TRAJECTORIES
    record(
        "16 x 16, 1,600 steps: total variation", f"{error:.2g} after {episodes:,} trajectories", "0.001 after 32k", met
    )
    their_error, theirs = torchgfn()
    for steps in range(96, 1601, 48):
        began = time.perf_counter()
        agent = zdeep.fit("hypergrid", steps=steps, threads=1, verbose=False, grade={"samples": 0, "episodes": 0})
        ours = time.perf_counter() - began
        if (error := of_agent(agent)) <= their_error:
            break
    text = f"torchgfn {their_error:.3f} in {theirs:.0f} s; zdeep {error:.3f} in {ours:.1f} s ({steps} steps): "
    text += f"{theirs / ours:.0f} times"
    what = "16 x 16, one thread: the shortest `fit`, by 48 steps, that matches "
    what += "torchgfn's detailed balance after 32k trajectories"
    record(what, text, "20 times sooner", error <= their_error and theirs >= 20 * ours)


def large() -> None:
    with TemporaryDirectory() as folder:
        summary = train(Path(folder), "env=hypergrid", "env.dims=4", "env.size=20", "env.r0=0.001")
        error = of_agent(zdeep.load(folder))
    record("20^4 with R0 = 0.001: total variation", f"{error:.2g}; {cost(summary)}", "0.02", error <= 0.02)


if __name__ == "__main__":
    run_sections(small, large)
