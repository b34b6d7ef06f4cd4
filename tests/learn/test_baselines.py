import math
import os
import signal

import pytest
import torch
from gymnasium import spaces
from small_problems import Chain

import zdeep
from zdeep.api.agent import model_of
from zdeep.envs import Fleet, Maze
from zdeep.protocol.listing import list_states
from zdeep.record.folder import CHECKPOINT, read_checkpoint

BASELINES = ["dqn", "soft_q", "trajectory_balance", "tabular_z"]
SMALL = {"net": "tiny", "learn.batch": 64, "grade.samples": 0}


class Ledge(zdeep.Env):
    """Four steps of 0, 1 or 2. A sum above 3 before the end is a dead end."""

    n_actions, acyclic, observation_space = 3, True, spaces.MultiDiscrete([9, 5])

    def start(self, n, generator):
        return torch.zeros(n, 2, dtype=torch.long)

    def step(self, state, action, generator):
        moved = state + torch.stack([action, torch.ones_like(action)], dim=1)
        return moved.minimum(torch.tensor([8, 4])), torch.zeros(action.shape)

    def terminal(self, state):
        return state[:, 1] == 4

    def legal(self, state):
        return (state[:, :1] <= 3).expand(-1, 3)


@pytest.mark.parametrize("algorithm", BASELINES[1:])
@pytest.mark.e2e
def test_each_reaches_a_known_log_z(fit, algorithm):
    env = Chain(length=4)
    summary = fit(env, algorithm=algorithm, beta=0.7, mu=-0.3, steps=240, **SMALL).summary
    assert summary["log_z"] == pytest.approx(env.truth(0.7) - 0.3 * 4, abs=0.03)
    assert summary["oracle"]["policy_tv"] < 0.02


@pytest.mark.parametrize("algorithm", BASELINES[1:])
@pytest.mark.e2e
def test_a_prior_and_a_horizon_are_part_of_z(fit, algorithm):
    keys = {"env.size": 5, "env.starts": "fixed", "horizon": 4, "prior": [1, 2, 3, 4]}
    summary = fit("maze", algorithm=algorithm, steps=200, **SMALL | keys).summary
    assert summary["log_z"] == pytest.approx(summary["oracle"]["log_z"], abs=0.03)


@pytest.mark.parametrize("algorithm", BASELINES[1:])
@pytest.mark.e2e
def test_dead_ends_count_for_nothing(fit, algorithm):
    ways = 3 * (1 + 3 + 6 + 7)  # three steps that sum to 0, 1, 2 or 3, and then any
    summary = fit(Ledge(), algorithm=algorithm, steps=320, **SMALL).summary
    assert summary["log_z"] == pytest.approx(math.log(ways), abs=0.15)


@pytest.mark.parametrize(
    ("algorithm", "backup"), [("soft_q", "variational"), ("tabular_z", "variational"), ("tabular_z", "averaged")]
)
@pytest.mark.e2e
def test_under_chance_the_backup_is_the_one_asked_for(fit, algorithm, backup):
    env = Fleet(1, 3)
    truths = {
        name: zdeep.exact.solve(list_states(env).mdp, mu=0.0, backup=name) for name in ("variational", "averaged")
    }
    log_z = {name: float(solution.log_z[0]) for name, solution in truths.items()}
    assert log_z["averaged"] > log_z["variational"] + 0.5
    summary = fit(env, algorithm=algorithm, backup=backup, steps=400, **SMALL | {"learn.batch": 256}).summary
    assert summary["log_z"] == pytest.approx(log_z[backup], abs=0.1)


@pytest.mark.parametrize(
    ("env", "gamma", "graded", "within"),
    [(Maze(size=5), 0.9, slice(None), 0.01), (Fleet(1, 3), 1.0, slice(1), 0.15)],
    ids=["every cell of a maze", "the start, under chance"],
)
@pytest.mark.e2e
def test_dqn_reaches_the_values_of_value_iteration(fit, env, gamma, graded, within):
    listing = list_states(env)
    best, live = zdeep.exact.optimal(listing.mdp, gamma=gamma).value, ~listing.mdp.terminal
    agent = fit(env, algorithm="dqn", beta=2.0, gamma=gamma, steps=400, **SMALL | {"learn.batch": 256})
    states = listing.states[live]
    with torch.no_grad():
        values = model_of(agent).head.log_z_sa(states, torch.full((len(states),), 2.0)).amax(1) / 2
    assert values.numpy()[graded] == pytest.approx(best[live][graded], abs=within)


@pytest.mark.parametrize("env", ["maze", "fleet", Chain(length=4)], ids=["standard", "chance", "general"])
def test_a_baseline_has_the_network_of_the_default_run(fit, env):
    keys = {"steps": 1, "grade.samples": 0, "grade.max_states": 0, "learn.sweeps": 0}
    own, baseline = (model_of(fit(env, algorithm=name, **keys)).head for name in ("zdeep", "soft_q"))
    assert type(own) is type(baseline)
    assert [p.shape for p in own.parameters()] == [p.shape for p in baseline.parameters()]


@pytest.mark.parametrize("algorithm", BASELINES)
@pytest.mark.e2e
def test_an_interrupted_run_resumes_bit_for_bit_and_loads(fit, tmp_path, algorithm):
    keys = SMALL | {"algorithm": algorithm, "steps": 32, "env.dims": 2, "env.size": 3, "learn.updates": 4}
    whole = fit("lattice", **keys)

    def interrupt(step, metrics, agent):
        if step == 16:
            os.kill(os.getpid(), signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        fit("lattice", run_dir=tmp_path, callback=interrupt, **keys)
    assert zdeep.load(tmp_path).summary["steps"] == 16
    fit(resume=tmp_path)
    states = [[0, 0], [1, 2], [3, 1]]
    assert zdeep.load(tmp_path).log_z(states).tolist() == whole.log_z(states).tolist()
    with pytest.raises(zdeep.InputError, match="algorithm cannot change"):
        fit(resume=tmp_path, algorithm="zdeep")


def test_a_checkpoint_without_the_key_opens_and_resumes(fit, tmp_path):
    before = fit("tree", steps=24, run_dir=tmp_path)
    saved = read_checkpoint(tmp_path)
    del saved["config"]["algorithm"]
    assert saved["format"] == 3
    torch.save(saved, tmp_path / CHECKPOINT)
    assert zdeep.load(tmp_path).log_z([0, 1]).tolist() == before.log_z([0, 1]).tolist()
    assert fit(resume=tmp_path, steps=48, algorithm="zdeep").summary["steps"] == 48


@pytest.mark.parametrize(
    ("algorithm", "env", "keys", "cause"),
    [
        ("trajectory_balance", "fleet", {}, "no chance in its steps"),
        ("trajectory_balance", "lattice", {"gamma": 0.9}, "needs gamma=1"),
        ("trajectory_balance", "maze", {}, "set a horizon"),
        ("soft_q", "fleet", {"backup": "averaged"}, "backup=variational"),
        ("soft_q", "tree", {"head": "state"}, "add head=state_action"),
        ("soft_q", "tree", {"head": "belief"}, "beliefs"),
        ("soft_q", "tree", {"beta_range": [0.5, 2]}, "one beta"),
        ("soft_q", "tree", {"learn.power": 0.5}, "its own learning rule"),
        ("dqn", "tree", {"prior": "uniform"}, "prior plays no part"),
        ("tabular_z", "lattice", {"env.dims": 8}, "holds 1,048,576 states"),
        ("tabular_z", "cartpole", {}, "discrete observations"),
    ],
)
def test_a_baseline_is_refused_where_it_does_not_apply(fit, algorithm, env, keys, cause):
    with pytest.raises(zdeep.InputError, match=f"algorithm={algorithm} .*{cause}"):
        fit(env, algorithm=algorithm, **keys)


def test_a_table_of_unknown_size_stops_when_it_is_full(fit, monkeypatch):
    monkeypatch.setattr("zdeep.nets.lookup.MOST_ENTRIES", 100)
    with pytest.raises(zdeep.InputError, match="the table is full"):
        fit(Chain(length=12), algorithm="tabular_z", steps=64, **{"grade.max_states": 0})


@pytest.mark.e2e
def test_todorovs_comparison_is_one_command(command):
    keys = ["env.size=5", "env_steps=800", "seed=0", "explore.epsilon=1", "grade.samples=0"]
    assert command("train", "experiment=todorov", *keys, "hydra.sweep.dir=sweep").code == 0
    text = command("report", "runs=sweep", "x=env_steps", "y=oracle.rmse").out
    assert all(f"- maze algorithm={name}: " in text for name in ("zdeep", "tabular_z", "soft_q", "dqn"))
