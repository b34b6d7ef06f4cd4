"""Learning from walks out of the goal."""

import csv
import json
import math
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from gymnasium import spaces
from PIL import Image

import zdeep
from zdeep.envs import Cube, Permutation, Puzzle
from zdeep.infer.search import replay
from zdeep.nets.pairs import PairTables
from zdeep.protocol.problem import as_problem
from zdeep.protocol.walks import states_within_reach, walk


def pancakes(n):
    return {"goal": list(range(n)), "moves": {f"f{k}": [*range(k)[::-1], *range(k, n)] for k in range(2, n + 1)}}


ONE_WAY = {"goal": [0, 0, 1, 1, 2, 3], "moves": {"turn": [1, 2, 3, 4, 5, 0], "cycle": [1, 2, 0, 3, 4, 5]}}


class Countdown(zdeep.Env):
    """Take 1 or 2 from a pile, at a cost of what is taken. The ways to empty a pile of n number Fibonacci(n + 1)."""

    observation_space, n_actions, acyclic = spaces.Discrete(13), 2, True

    def start(self, n, generator):
        return torch.full((n, 1), 12)

    def step(self, state, action, generator):
        return (state - 1 - action[:, None]).clamp(min=0), -0.25 * (1 + action)

    def legal(self, state):
        return state > torch.arange(2)

    def terminal(self, state):
        return state[:, 0] == 0

    def walk_start(self, n, generator):
        return torch.zeros(n, 1, dtype=torch.long)

    def step_back(self, state, action, generator):
        return (state + 1 + action[:, None]).clamp(max=12)


@pytest.mark.parametrize("env", [Cube(), Puzzle(3), Permutation(**ONE_WAY), Countdown()])
def test_a_walk_read_backwards_is_a_plan_with_its_weight(env):
    problem = as_problem(env)
    walked = walk(problem, 1, 40, 2.0, -0.5, torch.Generator().manual_seed(0))
    for i, depth in enumerate(walked.depth.long().tolist()):
        total = replay(problem, walked.state[i], walked.action[i + 1 - depth : i + 1].flip(0).tolist())
        assert walked.log_weight[i] == pytest.approx(2 * total - 0.5 * depth)
    assert walked.depth.max() > 5


@pytest.mark.parametrize("n", [6, 8])
def test_meetings_of_walks_count_the_states(n):
    assert states_within_reach(Permutation(**pancakes(n))) == pytest.approx(math.factorial(n), rel=0.3)


def test_a_users_own_environment_learns_its_true_log_z(fit):
    agent = fit(Countdown(), steps=256, **{"net.width": 32, "net.depth": 2, "learn.batch": 64})
    assert agent.summary["verdict"]["word"] == "close"
    assert agent.log_z([12]) == pytest.approx(math.log(233) - 3, abs=0.1)
    assert agent._config.recipe == "walks"


@pytest.mark.e2e
def test_moves_need_no_inverses(fit):
    summary = fit(Permutation(**ONE_WAY), steps=320).summary
    assert (summary["verdict"]["word"], summary["oracle"]["greedy_success"]) == ("close", 1)


def test_a_wrong_step_back_is_named(fit):
    class Wrong(Countdown):
        def step_back(self, state, action, generator):
            return (state + 3).clamp(max=12)

    with pytest.raises(zdeep.InputError, match="step_back"):
        fit(Wrong(), steps=16)


@pytest.mark.e2e
def test_a_run_resumes_bit_for_bit_and_exports(fit, tmp_path, monkeypatch):
    monkeypatch.setattr("zdeep.learn.walks.BURN_IN", 20)
    keys = {"steps": 64, "net.width": 32, "net.depth": 2, "learn.batch": 64}
    keys["grade"] = {"samples": 0, "episodes": 0, "max_states": 0}
    whole = fit("cube", **keys)
    fit("cube", run_dir=tmp_path / "run", callback=lambda step, *_: step >= 32, **keys)
    resumed, states = fit(resume=tmp_path / "run", **keys), np.stack([Cube().after(s) for s in ("R U", "F B' L")])
    assert resumed.log_z_sa(states).tolist() == whole.log_z_sa(states).tolist()
    resumed.export(tmp_path / "net.pt2")
    log_z, policy = torch.export.load(tmp_path / "net.pt2").module()(torch.from_numpy(states))
    assert log_z.tolist() == pytest.approx(whole.log_z(states), abs=1e-4)
    assert policy.detach().numpy() == pytest.approx(whole.policy(states), abs=1e-4)


@pytest.mark.drawn
@pytest.mark.e2e
def test_from_a_file_of_moves_to_plans_in_their_names(command):
    Path("moves.json").write_text(json.dumps(pancakes(5)))
    done = command("train", "env=permutation", "env.file=moves.json", "steps=160", "threads=1", "hydra.run.dir=run")
    assert done.out.splitlines()[-1].startswith("verdict   close")
    Path("moves.json").unlink()
    Path("starts.txt").write_text("f2 f5 f3\n")
    assert "f3 f5 f2" in command("evaluate", "run=run", "starts=starts.txt", "search.plans=3", "out=out").out
    with Path("out/plans.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    plans, puzzle = [" ".join(json.loads(row["actions"])) for row in rows], Permutation(**pancakes(5))
    assert [puzzle.after(f"f2 f5 f3 {plan}").tolist() for plan in plans] == [puzzle.goal] * 3
    assert (len(set(plans)), [row["rank"] for row in rows]) == (3, ["1", "2", "3"])
    assert Image.open("out/plan.png").width > 400
    Path("starts.txt").write_text("f2 f5\nf2 f9 f3\n")
    assert "line 2: 'f9' is not a move" in command("evaluate", "run=run", "starts=starts.txt").err


@pytest.mark.parametrize(
    ("moves", "log_z"),
    [({"a": [1, 0, 2], "b": [1, 0, 2]}, -3.1), ({"a": [1, 2, 0]}, -3.1)],
    ids=["two swaps", "one cycle"],
)
@pytest.mark.e2e
def test_the_smallest_puzzles_are_exact(fit, moves, log_z):
    """Each of d actions ends at once, and is worth -beta - log d - 0.1."""
    puzzle = Permutation(goal=[0, 1, 2], moves=moves, start="a'")
    agent = fit(puzzle, beta=3.0, steps=200, **{"net.width": 32, "learn.batch": 64})
    assert agent.summary["log_z"] == pytest.approx(log_z, abs=0.05)


@pytest.mark.parametrize("n", [20, 70])
def test_the_network_sees_every_place(n):
    tables, goal = PairTables([n] * n), torch.arange(n)
    puzzle = SimpleNamespace(categories=lambda state: state)
    tables.choose_pairs(walk(Permutation(**pancakes(n)), 64, 16, 0, 0, torch.Generator().manual_seed(0)).state)
    changed = (goal + torch.eye(n, dtype=torch.long)) % n
    assert (tables(puzzle, changed) != tables(puzzle, goal[None])).any(1).all()


def test_walks_are_not_stopped_by_rounding():
    class Line(Countdown):
        observation_space = spaces.Box(-9, 9, (1,))

        def step(self, state, action, generator):
            return state + 0.2 * action[:, None] - 0.1, -torch.ones(len(state))

        def step_back(self, state, action, generator):
            return self.step(state, 1 - action, generator)[0]

        def legal(self, state):
            return torch.ones(len(state), 2, dtype=torch.bool)

        def walk_start(self, n, generator):
            return torch.zeros(n, 1)

    walked = walk(as_problem(Line()), 1, 40, 1.0, 0.0, torch.Generator().manual_seed(0))
    assert float(walked.state.abs().max()) == pytest.approx(4, abs=1e-3)


def test_a_run_on_your_own_walks_asks_for_their_code(fit, tmp_path):
    agent = fit(Countdown(), steps=16, run_dir=tmp_path)
    with pytest.raises(zdeep.InputError, match="env="):
        zdeep.load(tmp_path)
    assert zdeep.load(tmp_path, env=Countdown()).log_z(5) == agent.log_z(5)


def test_the_command_line_takes_a_scramble_with_primes(command):
    assert "start: R U' F" in command("train", "env=cube", "env.start=R U' F", "--cfg", "job").out
