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
from harness import kept, record, run_sections, stored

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


def report(what: str, rows: list[Row], short: float = 0.3) -> None:
    network, earns = max((row["network"] for row in rows), key=abs), min(row["earns"] for row in rows)
    words = ", ".join(sorted({row["word"] for row in rows}))
    widest = max(map(width, rows))
    interval = f"interval {widest:.2f}% wide" if widest < np.inf else "a run with no upper end"
    cost = f"{max(row['seconds'] for row in rows):.0f} s, {max(row['mb'] for row in rows):.0f} MB"
    text = f"network {network:+.2f}%, earns {earns:+.2f}%, {interval}; {words}; {cost}"
    record(what, text, f"0.5% and {short}%", abs(network) <= 0.5 and earns >= -short)


def named() -> None:
    for name in NAMED:
        rows = [run(name, seed) for seed in (1, 2, 3)]
        report(f"`{name}`, tuned on, the worst of three seeds", rows, 1.0 if name == "criss_cross" else 0.3)
    ends = [(row["greedy_low"], row["best"] or np.inf) for row in (run("max_call_5", seed) for seed in (1, 2, 3))]
    met = all(low <= PUBLISHED[1] and PUBLISHED[0] <= high <= low + 0.2 for low, high in ends)
    text = "; ".join(f"{low:.3f} to {high:.3f}" for low, high in ends)
    record("The price of `max_call_5`, published as 26.115 to 26.164", text, "meets that, at most 0.2 wide", met)


def generated() -> None:
    for kinds, how in ((CHANCE_HELD_OUT, "not tuned on"), (CHANCE_TUNING, "tuned on")):
        for kind in kinds:
            report(f"Generated `{kind}`, {how}, the worse of two", [run(f"{kind} {size}", 1) for size in (3, 4)])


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
    held = sum((row["low"] or 0) <= 0 <= (row["high"] or 0) for row in rows)
    text = f"{held} of {len(rows)}; {sum(width(row) < np.inf for row in rows)} have both ends"
    record(f"The interval holds the truth, with {len(brief)} runs stopped short", text, "93%", held >= 0.93 * len(rows))
    narrow = sum(width(row) < 2 for row in finished)
    record(
        "It is under 2% wide, in finished runs", f"{narrow} of {len(finished)}", "80%", narrow >= 0.8 * len(finished)
    )
    close = [row for row in rows if row["word"] == "close"]
    wrong = sum(abs(row["network"]) > row["tolerance"] for row in close)
    record("Runs called `close` that are not, at the start", f"{wrong} of {len(close)}", "0", not wrong)


def lost_sales() -> None:
    for penalty, best in ZIPKIN.items():
        name = "lost_sales" if penalty == 4 else f"lost_sales {penalty}"
        cost, env = run(name, 1)["cost"], problem(name)
        rule = min(average_cost(env, lambda s, top=top: (top - s.sum(1)).clip(0, 10)) for top in range(20, 34))
        text = f"{cost:.3f}; the best base-stock rule {rule:.3f}"
        record(f"Lost sales at penalty {penalty}: the average cost, at best {best}", text, "1%", cost <= 1.01 * best)


def peers() -> None:
    for name in ("lost_sales", "max_call_5"):
        own = run(name, 1)
        found = {peer: kept(f"{peer}, {name}", lambda: _peer(peer, name, own["seconds"])) for peer in ("PPO", "DQN")}  # noqa: B023
        figure = own["cost"] if name == "lost_sales" else (own["greedy_low"] + own["greedy_high"]) / 2
        text = "; ".join([f"zdeep {figure:.2f}", *(f"{peer} {row['figure']:.2f}" for peer, row in found.items())])
        what = "average cost" if name == "lost_sales" else "return"
        record(f"`{name}`: the greedy policy's {what}, beside Stable-Baselines3 in the same time, one seed", text)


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
