"""POMDPs: the classic files with every default, a point-based solver from PyPI, and RockSample 7 x 8."""

import contextlib
import io
import itertools
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import mkdtemp

import numpy as np
import torch
from harness import data_folder, record, run_sections, spread, train
from scipy.special import logsumexp

import zdeep
from zdeep.api.agent import model_of
from zdeep.grade.earned import mean_and_stderr
from zdeep.grade.pomdp import follow
from zdeep.infer.guide import Merging
from zdeep.infer.simulate import simulate

sys.path.append(str(Path(__file__).parent.parent / "examples"))
from rock_sample import LARGE, RockSample

SEEDS = (1, 2, 3)
POINT_BASED = {  # the return of a policy that Perseus found
    "tiger.95.POMDP": 19.3714,
    "1d.POMDP": 1.2603,
    "4x3.95.POMDP": 1.8899,
    "cheese.95.POMDP": 3.4862,
    "paint.95.POMDP": 3.2936,
    "shuttle.95.POMDP": 32.8897,
    "test12.MDP": 15.7895,
    "hallway.POMDP": 1.013,
    "hallway-episodic.POMDP": 0.516,
    "tiger-grid.POMDP": 2.301,
    "RockSample_4_4.POMDP": 17.92,
    "TagAvoid.POMDP": -6.03,
}
RACED = ("tiger.95.POMDP", "4x3.95.POMDP", "RockSample_4_4.POMDP", "hallway.POMDP")
PATIENCE = 10.0  # seconds; no larger budget is tried after one that took longer


def really_earns(agent: zdeep.Agent) -> dict[str, float]:
    """In episodes with a true hidden state and the rewards as they fall, until the standard error is under 1%."""
    head, generator, returns = model_of(agent).head, torch.Generator().manual_seed(0), []
    while len(returns) < 500 or np.std(returns) / math.sqrt(len(returns)) > 0.01 * abs(np.mean(returns)):
        returns += [path.total_reward for path in simulate(Merging(head), 500, head.ensemble.beta, generator, True)]
    return {"plain": np.mean(returns), "plain_stderr": np.std(returns) / math.sqrt(len(returns))}


def outcome(summaries: list[dict]) -> dict:
    returns = [summary["pomdp"] for summary in summaries]
    columns = spread([one["greedy"] for one in returns], min) | {"stderr": max(one["stderr"] for one in returns)}
    columns |= {"qmdp": returns[0]["qmdp"], "upper": returns[0]["upper_bound"]}
    return columns | {"verdict": ", ".join(sorted({summary["verdict"]["word"] for summary in summaries}))}


def tiger_on_a_grid(agent: zdeep.Agent) -> float:
    """The largest distance from value iteration with linear interpolation on 100,001 beliefs, at every tenth."""
    p, log_z, beta = np.linspace(0, 1, 100_001), np.zeros(100_001), agent.summary["beta"]
    right = 0.85 * p + 0.15 * (1 - p)
    for _ in range(400):
        heard = right * np.interp(0.85 * p / right, p, log_z) + (1 - right) * np.interp(
            0.15 * p / (1 - right), p, log_z
        )
        again = 0.95 * log_z[50_000]
        by_action = [-beta + 0.95 * heard, beta * (110 * p - 100) + again, beta * (10 - 110 * p) + again]
        log_z = logsumexp(by_action, 0) - math.log(3)
    return float(np.abs([agent.belief_log_z([0, 1], [1 - x, x]) for x in p[::10]] - log_z[::10]).max())


def files() -> None:
    if not (data := data_folder()):
        return
    for name, value in POINT_BASED.items():
        runs = [Path(mkdtemp(prefix="zdeep-pomdp-")) for _ in SEEDS]
        keys = "env=pomdp", f"env.file={data / 'pomdp' / name}"
        summaries = [train(run, *keys, f"seed={seed}") for run, seed in zip(runs, SEEDS, strict=True)]
        least, limit = (-6.5, 300) if "Tag" in name else (0.98 * value, 60)
        seconds = max(summary["wall"] for summary in summaries)
        met = min(summary["return"] for summary in summaries) >= least and seconds <= limit
        columns = outcome(summaries) | really_earns(zdeep.load(runs[0])) | {"point_based": value, "seconds": seconds}
        record("returns", f"`{name}`", **columns, target=f"{least:.4g} in {limit} s", met=met)
        if name == "tiger.95.POMDP":
            errors = [tiger_on_a_grid(zdeep.load(run)) for run in runs]
            record("log_z", f"`{name}`", **spread(errors), target="0.02", met=max(errors) <= 0.02)


def _ours(file: Path) -> Iterator[tuple[Callable, float]]:
    for doubling in itertools.count():
        ungraded = {"env.file": file, "grade": {"samples": 0, "episodes": 0, "max_states": 0}}
        agent = zdeep.fit("pomdp", steps=32 * 2**doubling, seed=1, verbose=False, **ungraded)
        head = Merging(model_of(agent).head)
        yield (lambda belief, _, head=head: head.log_z_sa(belief, belief[:, 0]).argmax(1)), agent.summary["seconds"]


def _as_a_batch(draw: Callable) -> Callable:
    """For a single state pomdp-toolkit calls `int` on an array of one entry, which recent NumPy refuses."""
    return lambda state, action, **options: int(draw(np.array([state]), np.array([action]), **options)[0])


def _theirs(agent: zdeep.Agent, solver: str) -> Iterator[tuple[Callable, float]]:
    import pomdp_toolkit
    from pomdp_toolkit import solvers

    pomdp = model_of(agent).head.problem.pomdp
    (n_actions, n), n_observations = pomdp.reward.shape, pomdp.observation.shape[1]
    by_state = (
        matrix.toarray().reshape(n_actions, n, -1).swapaxes(0, 1) for matrix in (pomdp.observation, pomdp.transition)
    )
    reward = np.broadcast_to(pomdp.reward.T[..., None, None], (n, n_actions, n, n_observations))
    ends = {"start_probabilities": pomdp.mdp.start, "end_states": []}
    model = pomdp_toolkit.POMDP(n, n_actions, n_observations, *by_state, reward, **ends)
    model.transition, model.observe = _as_a_batch(model.transition), _as_a_batch(model.observe)
    options = {"gamma": 0.95, "max_belief_growth": 32, "rng": 1, "print_progress": False, "print_stats": False}
    options |= {"use_reachability": n > 100, "update_passes": 4}
    for doubling in itertools.count(1):
        began = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()):
            found = getattr(solvers, solver).solve(model, expansions=2**doubling, **options)[0]
        vectors, actions = torch.from_numpy(found.alpha_vector_array), torch.from_numpy(found.actions)
        yield (
            (lambda belief, _, v=vectors, a=actions: a[(belief.double() @ v.T).argmax(1)]),
            time.perf_counter() - began,
        )


def _time_to(least: float, attempts: Iterator[tuple[Callable, float]], judge: zdeep.Agent) -> dict[str, float]:
    """Each attempt begins anew, with twice the budget. The judge's log Z only takes the noise out of the return."""
    head = model_of(judge).head
    for choose, seconds in attempts:

        def policy(belief: torch.Tensor, log_z_sa: torch.Tensor, choose: Callable = choose) -> torch.Tensor:
            return torch.eye(log_z_sa.shape[1]).double()[choose(belief, log_z_sa)]

        followed = follow(Merging(head), policy, 64, head.ensemble.beta, torch.Generator().manual_seed(0))
        if (earned := mean_and_stderr(followed.total_reward)[0]) >= least:
            return {"reached": True, "seconds": seconds}
        if seconds > PATIENCE:
            break
    return {"reached": False, "seconds": seconds, "earned": earned}


def race() -> None:
    if not (data := data_folder()):
        return
    for name in RACED:
        file, least = data / "pomdp" / name, 0.98 * POINT_BASED[name]
        judge = zdeep.fit(
            "pomdp", verbose=False, steps=320, **{"env.file": file, "grade": {"samples": 0, "episodes": 0}}
        )
        entrants = {"zdeep": _ours(file)} | {solver: _theirs(judge, solver) for solver in ("Perseus", "FSVI")}
        for who, attempts in entrants.items():
            record("race", f"`{name}`: {who}", goal=least, **_time_to(least, attempts, judge))


def rock_sample() -> None:
    unseen = (4, 5, 6)  # the budget was chosen on lower seeds
    summaries = [zdeep.fit(RockSample(**LARGE), gamma=0.95, seed=seed, verbose=False).summary for seed in unseen]
    seconds = max(summary["seconds"] for summary in summaries)
    met = min(summary["return"] for summary in summaries) >= 20 and seconds <= 600
    what = "RockSample 7 x 8, a `zdeep.Env` of 12,545 states"
    record("returns", what, **outcome(summaries), seconds=seconds, target="20 in 600 s", met=met)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(files, race, rock_sample)
