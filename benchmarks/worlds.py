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
        record(f"Maze with slip 0.2, `head={head}`: RMSE", spread(errors), str(target), max(errors) <= target)


def bet() -> None:
    for backup, exact in (("variational", 5.54485e-5), ("averaged", 0.995481)):
        bets = np.array([agent.policy(0)[1] for agent in five(BET, backup=backup, mu=0, steps=500)], dtype=float)
        met = np.abs(np.log(bets / (1 - bets)) - np.log(exact / (1 - exact))).max() < 0.1
        worst = bets[np.abs(bets - exact).argmax()]
        text = f"median {np.median(bets):.6g}, worst {worst:.6g}"
        record(f"The bet from samples, `backup={backup}`: P(bet)", text, f"its own fixed point, {exact}", met)


def mixture() -> None:
    family = {"head": "belief", "belief.family": "mixture", "steps": 1500}
    errors = [agent.summary["oracle"]["max_error"] for agent in five(TWO_DOORS, beta=2, mu=0, **family)]
    record(
        "Mixture family, two doors, beta 2: largest error over the graded beliefs",
        spread(errors),
        "0.02",
        max(errors) <= 0.02,
    )
    agents = five("frozenlake", beta=5, mu=-1.5, horizon=5, **family)
    named = [max(abs(a.log_z(14) - 1.90609684), abs(a.belief_log_z([10, 13], [0.5, 0.5]) - 0.34910903)) for a in agents]
    errors = [max(agent.summary["oracle"]["max_error"], error) for agent, error in zip(agents, named, strict=True)]
    record(
        "Mixture family, FrozenLake, horizon 5, beta 5, mu -1.5: the same", spread(errors), "0.02", max(errors) <= 0.02
    )


def returns() -> None:
    for preset, target in (("taxi", 7.8), ("cliff", -13), ("frozenlake", 0.7)):
        found = [agent.summary["return"] for agent in five(preset)]
        what = f"`env={preset}`, model-free: the greedy policy's exact return within the time limit"
        record(what, spread(found, min), str(target), statistics.median(found) >= target)


def slippery_cliff() -> None:
    for backup in ("variational", "averaged"):
        summary = zdeep.fit("slippery_cliff", backup=backup, mu=-2, verbose=False).summary
        oracle = summary["oracle"]
        text = f"log Z {summary['log_z']:.2f} against {oracle['log_z']:.2f}; RMSE {oracle['rmse']:.2g}"
        record(f"`env=slippery_cliff mu=-2 backup={backup}`, model-free, one seed", text)


def fixed_start() -> None:
    agents, excess = five("maze", **{"env.starts": "fixed"}), []
    for agent in agents:
        mdp = list_states(agent.env).mdp
        excess.append(zdeep.exact.optimal(mdp).value @ mdp.start - agent.summary["return"])
    text = f"{spread(excess)}; RMSE {spread([agent.summary['oracle']['rmse'] for agent in agents])}"
    record("Maze with `env.starts=fixed`: moves beyond the shortest path", text, "0", max(excess) < 1e-9)


if __name__ == "__main__":
    run_sections(slip, bet, mixture, returns, slippery_cliff, fixed_start)
