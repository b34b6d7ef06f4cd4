"""Every head and loss learns, held to the oracle or to a closed form."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from gymnasium import spaces

import zdeep
from zdeep.config.automatic import resolve
from zdeep.config.build import build_head, build_learner
from zdeep.config.overrides import defaults, override
from zdeep.config.schema import TrainConfig, validate
from zdeep.envs import Maze

SMALL = {"steps": 384, "learn.replayed": 2000, "net": "tiny"}


def learner_for(problem, keys):
    config = resolve(validate(TrainConfig, override(defaults("maze", {}), keys)), problem)
    return build_learner(config, build_head(config, problem), problem)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"head": "state"},
        {"learn.sweeps": 0, "steps": 600},
        {"learn.sweeps": 0, "learn.trace": 0, "steps": 2000},
        {"learn.replay": 0, "explore.rule": "greedy"},
        {"optim": "adam", "steps": 800},
        {"gamma": 0.9},
        {"horizon": 5},
        {"prior": [4, 1, 2, 3], "beta": 0.5},
        {"env.moves": 8, "seed": 3},
        {"env.starts": "fixed"},
        {"env.slip": 0.2, "head": "state"},
        {"env.slip": 0.2, "head": "belief"},
        {"env.slip": 0.2, "head": "state", "backup": "averaged"},
    ],
    ids=str,
)
@pytest.mark.e2e
def test_a_small_maze(fit, keys):
    oracle = fit("maze", **{"env.size": 7} | SMALL | keys).summary["oracle"]
    assert oracle["rmse"] < 0.05
    assert oracle["policy_tv"] < 0.02
    assert oracle["greedy_success"] == (None if "horizon" in keys else 1)


@pytest.mark.parametrize("backup", ["variational", "averaged"])
@pytest.mark.e2e
def test_a_slippery_maze_from_samples(fit, backup):
    agent = fit(Maze(size=7, slip=0.2), backup=backup, **SMALL | {"learn.envs": 1024, "steps": 720})
    assert agent.summary["oracle"]["rmse"] < 0.2


@pytest.mark.parametrize("head", ["state_action", "state"])
@pytest.mark.parametrize(("backup", "bets"), [("variational", 5.54485e-5), ("averaged", 0.995481)])
def test_each_loss_lands_on_its_own_side_of_the_bet(fit, bet, head, backup, bets):
    agent = fit(bet, head=head, backup=backup, mu=0, **SMALL | {"learn.envs": 1024})
    log_odds = np.diff(agent.log_z_sa(0))[0]
    assert log_odds == pytest.approx(math.log(bets / (1 - bets)), abs=0.1)


@pytest.mark.parametrize("loss", ["log", "z"])
@pytest.mark.e2e
def test_two_doors_tell_the_belief_families_apart(fit, two_doors, loss):
    keys = {"head": "belief", "beta": 2.0, "mu": 0, "belief.support": 2, "steps": 600, "net": "tiny"}
    keys["learn"] = {"loss": loss, "envs": 64, "unroll": 4, "replayed": 1000}
    product, mixture = fit(two_doors, **keys), fit(two_doors, **keys, **{"belief.family": "mixture"})
    assert product.log_z(0) == pytest.approx(math.log(2 * (math.e**2 + 1)), abs=0.02)
    assert mixture.log_z(0) == pytest.approx(math.log(4 * math.e), abs=0.02)
    assert mixture.summary["oracle"]["log_z"] == pytest.approx(math.log(4 * math.e))
    assert product.belief_log_z([1, 2], [0.5, 0.5]) == pytest.approx(math.log(math.e**2 + 1), abs=0.02)
    assert mixture.belief_log_z([1, 2], [0.5, 0.5]) == pytest.approx(math.log(2 * math.e), abs=0.02)
    assert mixture.belief_policy([1, 2], [0.75, 0.25])[0] == pytest.approx(1 / (1 + math.exp(-1)), abs=1e-5)


@pytest.mark.e2e
def test_beliefs_need_no_list_of_states(fit):
    keys = {"env.dims": 12, "belief.family": "mixture", "belief.support": 2, "grade.samples": 2, "grade.episodes": 1}
    keys |= {"learn.envs": 8, "learn.unroll": 4}
    agent = fit("lattice", head="belief", steps=16, **keys)
    assert agent.summary["oracle"] is None
    assert agent.belief_policy([[0] * 12, [15] + [0] * 11], [0.5, 0.5])[0] == 0


@pytest.mark.parametrize(("scouts", "found"), [(0.0, False), (1.0, True)])
def test_scouts_find_a_goal_that_random_actions_miss(scouts, found):
    maze = Maze(size=31, loops=0, starts="fixed")
    keys = {"net.width": 64, "learn.envs": 32, "explore": {"epsilon": 1, "scouts": scouts}}
    source = learner_for(maze, keys).source
    with torch.no_grad():
        for _ in range(100):
            source.collector.collect(12, progress=0)
    assert (source.counts["ended"] > 0) == found


@pytest.mark.e2e
def test_dead_ends_count_for_nothing(fit, examples):
    agent = fit(examples["own_env"].Queens(5), steps=240, learn={"envs": 32, "unroll": 5})
    assert agent.summary["log_z"] == pytest.approx(math.log(10), abs=0.03)


def test_a_tables_dead_ends_are_masked(fit):
    mdp = zdeep.TabularMDP.from_transitions([0, 0, 1], [0, 1, 0], [1, 2, 1], 1.0, -1.0, [2])
    agent = fit(mdp, mu=-1, steps=200)
    assert agent.policy(0).tolist() == [0, 1]
    assert agent.log_z([0, 1]) == pytest.approx([-2, -np.inf], abs=0.01)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("tree", {"steps": 240}),
        ("lattice", {"env.dims": 2, "env.size": 4, "steps": 400, "net": "tiny"}),
        ("hypergrid", {"env.size": 8, "steps": 320, "net": "tiny"}),
        ("hanoi", {"env.discs": 3, "steps": 480, "net": "tiny"}),
        ("puzzle", {"env.size": 2, "steps": 300, "net": "tiny", "learn.envs": 64, "learn.batch": 128}),
    ],
)
@pytest.mark.e2e
def test_each_environments_defaults_learn(fit, name, keys):
    summary = fit(name, **keys).summary
    assert summary["oracle"]["rmse"] < 0.05
    assert summary["estimate"]["log_z"] == pytest.approx(summary["oracle"]["log_z"], abs=0.02)


@pytest.mark.e2e
def test_one_network_for_a_range_of_temperatures(fit, oracle_of):
    agent = fit("ising", beta_range=[0.1, 0.6], steps=1500, net="tiny", **{"env.size": 4, "learn.envs": 128})
    start = [0] * 5
    for beta in (0.2, 0.5):
        exact = oracle_of(agent.env, beta=beta, mu=0).solution
        assert agent.log_z(start, beta=beta) == pytest.approx(exact.log_z[0], abs=0.03)
        assert agent.value(start, beta=beta) == pytest.approx(exact.value[0], rel=0.04)
        assert agent.variance(start, beta=beta) == pytest.approx(exact.variance[0], rel=0.25)
    slope = (agent.value(start, beta=0.41) - agent.value(start, beta=0.39)) / 0.02
    assert agent.variance(start, beta=0.4) == pytest.approx(slope, rel=0.01)


def test_the_oracle_never_changes_what_is_learned(fit, monkeypatch, tmp_path):
    keys = {"env.size": 7, "steps": 100}
    graded = fit("maze", run_dir=tmp_path, **keys)
    monkeypatch.setattr("zdeep.grade.examiner.find_oracle", lambda *_: None)
    cells = graded.env.all_states().numpy()
    assert np.array_equal(fit("maze", **keys).log_z_sa(cells), graded.log_z_sa(cells))


class Corridor(zdeep.Env):
    """Action 0 goes on to the end at 10. From `fork`, action 1 goes to 11: a dead end, or a trap that loops."""

    observation_space, n_actions = spaces.Discrete(12), 2

    def __init__(self, pay, fork, trap):
        self.pay, self.fork, self.trap, self.acyclic = pay, fork, trap, not trap
        self.n_states = self.observation_space.n  # a NumPy integer

    def start(self, n, generator):
        return torch.zeros(n, 1, dtype=torch.long)

    def legal(self, state):
        return torch.cat([(state < 11) | self.trap, state == self.fork], dim=1)

    def step(self, state, action, generator):
        return torch.where(action[:, None] == 1, 11, (state + 1).clamp(max=11)), torch.full(action.shape, self.pay)

    def terminal(self, state):
        return state[:, 0] == 10


@pytest.mark.parametrize("head", ["state_action", "state"])
@pytest.mark.parametrize(("pay", "fork", "trap"), [(5.0, 9, False), (-20.0, 0, False), (-1.0, 3, True)])
@pytest.mark.e2e
def test_a_way_with_no_end_is_never_taken(fit, head, pay, fork, trap):
    keys = {"steps": 240, "learn": {"envs": 16, "batch": 64, "replayed": 500, "unroll": 10}, "grade.samples": 8}
    agent = fit(Corridor(pay, fork, trap), head=head, mu=0, **SMALL | keys)
    assert agent.log_z(0) == pytest.approx(10 * pay, abs=0.1)
    assert agent.policy(fork)[1] < 1e-6


def test_a_risk_of_a_dead_end_is_flagged(fit):
    mdp = zdeep.TabularMDP.from_transitions(0, [0, 1, 1], [1, 1, 2], [1, 0.99, 0.01], [-2, 0, 0], [1])
    with pytest.warns(zdeep.ZDeepWarning, match="small risk"):
        fit(mdp, horizon=3, steps=24)


def test_an_infinite_z_is_suspected_without_an_oracle(fit):
    keys = {"env.size": 7, "steps": 200, "learn.replayed": 3000, "grade.max_states": 0, "grade.samples": 0}
    with pytest.warns(zdeep.ZDeepWarning, match="may be infinite"):
        fit("maze", beta=0, mu=-1, **SMALL | keys)


def test_beliefs_that_do_not_fit_their_support_are_reported(fit, two_doors):
    keys = {"head": "belief", "belief": {"family": "mixture", "support": 1}, "steps": 1}
    with pytest.warns(zdeep.ZDeepWarning, match="lost up to 0.5"):
        fit(two_doors, **keys)
    with pytest.raises(zdeep.InputError, match="spread over 2"):
        fit(replace(two_doors, start=np.array([0.5, 0.5, 0, 0])), **keys)


@pytest.mark.parametrize("keys", [{}, {"horizon": 9}])
def test_training_and_solving_mean_the_same_problem(fit, keys):
    """With a prior over a dead end, and a start that is partly terminal."""
    edges = ([0, 0, 1, 1], [0, 1, 0, 1], [1, 3, 2, 3], 1.0, -1.0, [2])
    mdp = zdeep.TabularMDP.from_transitions(*edges, start=[0.4, 0.3, 0.3, 0])
    agent = fit(mdp, prior="uniform", steps=300, **{"env.starts": "fixed"} | keys)
    assert agent.summary["oracle"]["log_z"] == pytest.approx((0.4 * 2 + 0.3) * (-1 - math.log(2)))
    assert agent.summary["oracle"]["rmse"] < 0.05


@pytest.mark.parametrize("kind", ["state_action", "state"])
@torch.no_grad()
def test_sweeps_cannot_gain_where_every_step_costs(kind):
    """However rough the network, and however far the few sampled landings are from the model's."""
    maze = Maze(slip=0.2)
    learner = learner_for(maze, {"head": kind, "learn.envs": 1024, "learn.sweeps": 300})
    head, cells = learner.head, maze.all_states()
    head.trunk.last.weight *= 10_000
    sample = learner.source.draw(progress=0)
    residuals = learner.backup.residuals(sample, progress=0)
    target = residuals.predicted + learner.recipe.multistep(learner.context.network, sample, residuals, 0)
    assert target.max() <= head.log_z(cells, torch.ones(len(cells))).max() + 1
