"""Random dynamics, beliefs and Gymnasium's toy worlds: five seeds each."""

import statistics
from typing import Any

import numpy as np
from harness import record, run_sections, spread

import zdeep
from zdeep.protocol.listing import list_states

BET = zdeep.TabularMDP.from_transitions(0, [0, 1, 1], 1, [1, 0.01, 0.99], [0, 10, -10], [1])
TWO_DOORS = zdeep.TabularMDP.from_transitions(
    [0, 0, 0, 0, 1, 1, 2, 2],
    [0, 0, 1, 1, 0, 1, 0, 1],
    [1, 2, 1, 2, 3, 3, 3, 3],
    [0.5] * 4 + [1] * 4,
    [0, 0, 0, 0, 1, 0, 0, 1],
    [3],
)


def five(env: Any, **keys: Any) -> list[zdeep.Agent]:
    mazes = [{"env.seed": seed} if env == "maze" else {} for seed in range(5)]
    return [zdeep.fit(env, seed=seed, verbose=False, **keys, **maze) for seed, maze in enumerate(mazes)]


def slip() -> None:
    for head, target in (("state", 0.05), ("state_action", 0.25)):
        errors = [agent.summary["oracle"]["rmse"] for agent in five("maze", head=head, **{"env.slip": 0.2})]
        what = f"Maze with slip 0.2, `head={head}`: RMSE"
        record("seeds", what, **spread(errors), target=str(target), met=max(errors) <= target)


def bet() -> None:
    for backup, exact in (("variational", 5.54485e-5), ("averaged", 0.995481)):
        bets = np.array([agent.policy(0)[1] for agent in five(BET, backup=backup, mu=0, steps=500)], dtype=float)
        met = np.abs(np.log(bets / (1 - bets)) - np.log(exact / (1 - exact))).max() < 0.1
        worst = bets[np.abs(bets - exact).argmax()]
        what = f"The bet, `backup={backup}`: P(bet)"
        record("seeds", what, median=np.median(bets), worst=worst, target=f"{exact:.3g}", met=met)


def mixture() -> None:
    family = {"head": "belief", "belief.family": "mixture", "steps": 1500}
    errors = [agent.summary["oracle"]["max_error"] for agent in five(TWO_DOORS, beta=2, mu=0, **family)]
    what = "Mixture family, two doors: the largest error"
    record("seeds", what, **spread(errors), target="0.02", met=max(errors) <= 0.02)
    agents = five("frozenlake", beta=5, mu=-1.5, horizon=5, **family)
    named = [max(abs(a.log_z(14) - 1.90609684), abs(a.belief_log_z([10, 13], [0.5, 0.5]) - 0.34910903)) for a in agents]
    errors = [max(agent.summary["oracle"]["max_error"], error) for agent, error in zip(agents, named, strict=True)]
    what = "Mixture family, FrozenLake at horizon 5: the largest error"
    record("seeds", what, **spread(errors), target="0.02", met=max(errors) <= 0.02)


def returns() -> None:
    for preset, target in (("taxi", 7.8), ("cliff", -13), ("frozenlake", 0.7)):
        found = [agent.summary["return"] for agent in five(preset)]
        met = statistics.median(found) >= target
        record("seeds", f"`env={preset}`: return", **spread(found, min), target=str(target), met=met)


def slippery_cliff() -> None:
    for backup in ("variational", "averaged"):
        summary = zdeep.fit("slippery_cliff", backup=backup, mu=-2, verbose=False).summary
        oracle = summary["oracle"]
        record("cliff", f"`{backup}`", log_z=summary["log_z"], exact=oracle["log_z"], rmse=oracle["rmse"])


def fixed_start() -> None:
    agents, excess = five("maze", **{"env.starts": "fixed"}), []
    for agent in agents:
        mdp = list_states(agent.env).mdp
        excess.append(zdeep.exact.optimal(mdp).value @ mdp.start - agent.summary["return"])
    what = "Maze with `env.starts=fixed`"
    record("seeds", f"{what}: moves beyond the shortest path", **spread(excess), target="0", met=max(excess) < 1e-9)
    record("seeds", f"{what}: RMSE", **spread([agent.summary["oracle"]["rmse"] for agent in agents]))


if __name__ == "__main__":
    run_sections(slip, bet, mixture, returns, slippery_cliff, fixed_start)
