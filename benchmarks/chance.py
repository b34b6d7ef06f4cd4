"""Problems with chance or a discount, from a simulator alone, with every default but beta, mu and gamma.

Errors are in % of |log Z|. "Earns" is the policy's own value, which is log Z less its divergence from the exact one.
"""

import statistics
import time
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import gymnasium
import numpy as np
import torch
from chance_problems import NAMED, LostSales
from generated import CHANCE_HELD_OUT, CHANCE_TUNING, Simulator, make_chance
from harness import kept, record, run_sections, share, stored, version_of

import zdeep

PUBLISHED = (26.115, 26.164)  # the price of the max-call on five assets (Andersen & Broadie, 2004)
ZIPKIN = {4: 4.73, 9: 6.84}  # the best average cost of lost sales, by penalty
BRIEF_STEPS, BRIEF_SAMPLES = (48, 120, 240, 480), 512
Row = dict[str, Any]


@cache
def problem(name: str) -> Simulator:
    kind, _, seed = name.partition(" ")
    if kind == "lost_sales" and seed:
        return LostSales(penalty=float(seed))
    return make_chance(kind, int(seed)) if seed else NAMED[kind]()


def run(name: str, seed: int, steps: int | None = None) -> Row:
    """With `steps` it is stopped short, and gets a smaller grade."""
    return kept(f"{name}, seed {seed}" + (f", {steps} steps" if steps else ""), lambda: _run(name, seed, steps))


def _run(name: str, seed: int, steps: int | None) -> Row:
    env, began = problem(name), time.process_time()
    brief = {"steps": steps, "grade.samples": BRIEF_SAMPLES, "grade.episodes": 0} if steps else {}
    agent = zdeep.fit(env, beta=env.beta, mu=env.mu, gamma=env.gamma, seed=seed, verbose=False, **brief)
    summary, verdict = agent.summary, agent.summary["verdict"]
    row = {"word": verdict["word"], "seconds": time.process_time() - began, "mb": summary["peak_memory_mb"]}
    if greedy := summary["greedy"]:
        row |= {"greedy_low": greedy["low"], "greedy_high": greedy["high"], "best": greedy["best_possible"]}
    solved = name != "max_call_5"
    truth = env.truth if solved else env.beta * statistics.mean(PUBLISHED)
    ends = {"network": summary["log_z"], "low": verdict["low"], "high": verdict["high"]}
    row |= {key: None if value is None else 100 * (value - truth) / abs(truth) for key, value in ends.items()}
    row |= {"truth": truth, "tolerance": 100 * verdict["tolerance"] / abs(truth), "solved": solved}
    if not steps:
        row["earns"] = (
            -100 * (env.shortfall(agent.policy) if solved else truth - summary["earned"]["log_z"]) / abs(truth)
        )
    if isinstance(env, LostSales) and not steps:
        row["cost"] = average_cost(env, lambda state: agent.predict(state)[0])
    return row


def average_cost(env: Simulator, act: Callable[[np.ndarray], np.ndarray]) -> float:
    """Of a million steps, after 50 to settle. Every policy meets the same demands."""
    generator, costs = torch.Generator().manual_seed(0), []
    state = env.start(2000, generator)
    for _ in range(550):
        state, reward = env.step(state, torch.as_tensor(act(state.numpy())), generator)
        costs.append(-float(reward.mean()))
    return statistics.mean(costs[50:])


def width(row: Row) -> float:
    return np.inf if row["low"] is None or row["high"] is None else row["high"] - row["low"]


def report(table: str, name: str, rows: list[Row], short: float = 0.3, tuned: bool = True) -> None:
    network, earns = max((row["network"] for row in rows), key=abs), min(row["earns"] for row in rows)
    columns = {"network": network, "earns": earns, "width": max(map(width, rows))}
    columns["verdict"] = ", ".join(sorted({row["word"] for row in rows}))
    columns |= {key: max(row[key] for row in rows) for key in ("seconds", "mb")}
    met = abs(network) <= 0.5 and earns >= -short
    record(table, f"`{name}`", **columns, tuned=tuned, target=f"0.5, -{short}", met=met, version=version_of(rows))


def named() -> None:
    for name in NAMED:
        report("named", name, [run(name, seed) for seed in (1, 2, 3)], 1.0 if name == "criss_cross" else 0.3)
    for seed in (1, 2, 3):
        row = run("max_call_5", seed)
        low, high = row["greedy_low"], row["best"] or np.inf
        met = low <= PUBLISHED[1] and PUBLISHED[0] <= high <= low + 0.2
        record("price", str(seed), low=low, high=high, target="overlaps, 0.2 wide", met=met, version=row["version"])


def generated() -> None:
    for kind in CHANCE_HELD_OUT | CHANCE_TUNING:
        report("generated", kind, [run(f"{kind} {size}", 1) for size in (3, 4)], tuned=kind in CHANCE_TUNING)


def calibration() -> None:
    """Adds runs that are stopped short to those of the other sections."""
    names = [f"{kind} 3" for kind in CHANCE_HELD_OUT | CHANCE_TUNING] + [
        "lost_sales",
        "bus_engine",
        "max_call_2",
        "workshop",
    ]
    brief = [run(name, seed, steps) for seed, steps in enumerate(BRIEF_STEPS) for name in names]
    finished = [row for row in stored().values() if "earns" in row]
    rows = [row for row in finished + brief if row["solved"]]
    share("The interval holds the truth", rows, lambda row: (row["low"] or 0) <= 0 <= (row["high"] or 0), 0.93)
    share("It has both ends", rows, lambda row: width(row) < np.inf)
    share("It is under 2% wide, in finished runs", finished, lambda row: width(row) < 2, 0.8)
    close = [row for row in rows if row["word"] == "close"]
    what = "The start is within the tolerance, in runs called `close`"
    share(what, close, lambda row: abs(row["network"]) <= row["tolerance"], 1.0)


def lost_sales() -> None:
    for penalty, best in ZIPKIN.items():
        name = "lost_sales" if penalty == 4 else f"lost_sales {penalty}"
        row, env = run(name, 1), problem(name)
        rule = min(average_cost(env, lambda s, top=top: (top - s.sum(1)).clip(0, 10)) for top in range(20, 34))
        columns, met = {"zdeep": row["cost"], "best": best, "base_stock": rule}, row["cost"] <= 1.01 * best
        record("lost_sales", str(penalty), **columns, target="within 1%", met=met, version=row["version"])


def peers() -> None:
    for name in ("lost_sales", "max_call_5"):
        own = run(name, 1)
        found = {peer: kept(f"{peer}, {name}", lambda: _peer(peer, name, own["seconds"])) for peer in ("PPO", "DQN")}  # noqa: B023
        figure = own["cost"] if name == "lost_sales" else (own["greedy_low"] + own["greedy_high"]) / 2
        what = f"`{name}`: {'average cost' if name == 'lost_sales' else 'return'}"
        record(
            "peers", what, zdeep=figure, ppo=found["PPO"]["figure"], dqn=found["DQN"]["figure"], version=own["version"]
        )


def _peer(peer: str, name: str, seconds: float) -> Row:
    """With its defaults, but for the discount, 16 copies of the environment, and normalised inputs and rewards."""
    import stable_baselines3 as sb3
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    env = problem(name)
    box = gymnasium.spaces.Box(-np.inf, np.inf, env.observation_space.shape)

    def make() -> gymnasium.Env:
        return gymnasium.wrappers.TransformObservation(zdeep.envs.GymView(env), lambda obs: obs.astype("float32"), box)

    copies = VecNormalize(DummyVecEnv([make] * 16), gamma=env.gamma)
    rounds = {"n_steps": 128} if peer == "PPO" else {"train_freq": 1}
    model, deadline = (
        getattr(sb3, peer)("MlpPolicy", copies, gamma=env.gamma, seed=1, **rounds),
        time.process_time() + seconds,
    )
    model.learn(200_000 if peer == "DQN" else 10**9, callback=lambda *_: time.process_time() < deadline)
    if time.process_time() < deadline:  # DQN's exploration is scheduled by the first figure
        model.learn(10**6, callback=lambda *_: time.process_time() < deadline, reset_num_timesteps=False)

    def act(state: np.ndarray) -> np.ndarray:
        return model.predict(copies.normalize_obs(state.astype("float32")), deterministic=True)[0]

    if name == "lost_sales":
        return {"figure": average_cost(env, act), "steps": model.num_timesteps}
    generator, total, n = torch.Generator().manual_seed(0), 0.0, 200_000
    state = env.start(n, generator)
    while len(state):
        state, reward = env.step(state, torch.as_tensor(act(state.numpy())), generator)
        state, total = state[~env.terminal(state)], total + float(reward.sum())
    return {"figure": total / n, "steps": model.num_timesteps}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    run_sections(named, generated, lost_sales, calibration, peers)
