"""The general recipe and the one for maps: how they are chosen, what they see, and what they learn."""

import math

import numpy as np
import pytest
import torch
from gymnasium import spaces
from small_problems import Chain, Drift

import zdeep
from zdeep.config.automatic import resolve
from zdeep.config.overrides import defaults, override
from zdeep.config.schema import TrainConfig, validate
from zdeep.envs import Maze, Tree
from zdeep.learn.schedules import Plateau
from zdeep.nets.coding import Coder
from zdeep.nets.find_layout import lay_out
from zdeep.protocol.counter import MOVED, TOTAL
from zdeep.protocol.probe import probe
from zdeep.protocol.problem import as_problem
from zdeep.protocol.reach import surely_more_states_than


class Ring(Chain):
    def step(self, state, action, generator):
        return torch.where(action[:, None] == 0, state, super().step(state, action, generator)[0]), -torch.ones(
            len(state)
        )


def resolved(env, **keys):
    return resolve(validate(TrainConfig, override(defaults("custom", {}), keys)), as_problem(env))


@pytest.mark.parametrize(
    ("make", "keys", "recipe"),
    [
        (Chain, {}, "general"),
        (lambda: Chain(acyclic=False), {}, "general"),
        (lambda: Ring(acyclic=False), {}, "general"),
        (lambda: Ring(acyclic=False), {"horizon": 9}, "general"),
        (Chain, {"gamma": 0.9}, "chance"),
        (Chain, {"beta_range": [0, 1]}, "standard"),
        (Chain, {"head": "belief"}, "standard"),
        (Tree, {}, "standard"),
        (lambda: Maze(size=81), {}, "standard"),
        (lambda: Maze(size=131), {}, "map"),
        (lambda: Maze(size=131, slip=0.1), {}, "standard"),
    ],
)
def test_the_recipe_follows_from_the_problem(make, keys, recipe):
    assert resolved(make(), **keys).recipe == recipe


def test_a_dear_step_takes_up_to_half_of_the_rounds_away():
    class Dear(Chain):
        def step(self, state, action, generator):
            torch.ones(len(state), 50_000).exp()
            return super().step(state, action, generator)

    assert resolved(Dear()).steps == pytest.approx(resolved(Chain()).steps / 2, rel=0.02)


def test_a_recipe_changes_no_key_that_was_given_nor_which_z_is_learned():
    config = resolved(Chain(acyclic=False), steps=50, **{"learn.trace": 1.0, "net.width": 128})
    assert (config.steps, config.learn.trace, config.net.width, config.net.depth) == (50, 1, 128, 3)
    assert (config.early_stop, resolved(Chain()).early_stop) == (False, True)
    assert config.mu == resolved(Chain(acyclic=False), recipe="standard").mu < 0
    for recipe in ("general", "map"):
        with pytest.raises(zdeep.InputError, match=f"recipe={recipe} needs"):
            resolved(Maze(slip=0.1), recipe=recipe)


def layout_of(env):
    return lay_out(as_problem(env), probe(as_problem(env)))


def test_written_entries_are_shown_by_how_long_ago_they_were_written():
    layout = layout_of(Chain(length=4))
    assert (layout.counter.entry, layout.length, layout.dead_ends) == (MOVED, 4, False)
    assert layout.written_at.tolist() == [-1, 3, 2, 1]  # the first is set only when the episode ends
    features = Coder(layout)(as_problem(Chain(length=4)), torch.tensor([[0, 0, 1, 2]]))[0]
    assert features[2:5].tolist() == pytest.approx([0, 1, -math.exp(-0.02)])
    assert features[5:7].tolist() == [1, -1]  # the latest first


def test_the_length_of_a_list_that_shrinks_at_any_place_is_a_counter():
    class Crossing(zdeep.Env):
        acyclic, n_actions, observation_space = True, 8, spaces.MultiDiscrete([50] * 8)

        def start(self, n, generator):
            return torch.randint(1, 50, (n, 8), generator=generator)

        def legal(self, state):
            return state > 0

        def step(self, state, action, generator):
            source = torch.arange(8) + (torch.arange(8) >= action[:, None])
            return torch.nn.functional.pad(state, (0, 1)).gather(1, source), torch.zeros(len(state))

        def terminal(self, state):
            return state[:, 0] == 0

    played = probe(as_problem(Crossing()))
    assert torch.equal(layout_of(Crossing()).counter(played.state), played.age)


def test_other_counters_and_dead_ends_are_found(examples):
    assert layout_of(zdeep.envs.Hypergrid(3, 9)).counter.entry == TOTAL
    drift = layout_of(Drift()).counter
    assert (drift.entry, drift.tick) == (1, pytest.approx(-0.1))
    assert layout_of(Ring(acyclic=False)).counter.size == 1
    assert layout_of(examples["own_env"].Queens(6)).dead_ends


@pytest.mark.parametrize(("error", "end"), [(lambda n: 0.001, 80), (lambda n: 0.3, 400), (lambda n: 100 / n, None)])
def test_a_run_cools_down_once_it_stops_improving(error, end):
    plateau = Plateau(True, episode_length=10, unroll=16)
    for n in range(1, 1000):
        plateau.observe(error(n), n)
    assert plateau.end == end


@pytest.mark.parametrize(("error", "end"), [(0.1, 50), (0.2, None)])
def test_a_run_that_may_settle_does_so_only_if_it_is_good(error, end):
    plateau = Plateau(True, episode_length=10, unroll=16)
    for n in range(1, 100):
        plateau.observe(error, n, may_settle=n >= 20)
    assert plateau.end == end


@pytest.mark.e2e
def test_a_long_chain_is_learned_saved_and_used_without_its_code(fit, tmp_path):
    env = Chain()
    agent = fit(env, beta=3, steps=400, run_dir=tmp_path, grade={"max_states": 10**5}, learn={"envs": 48, "sweeps": 0})
    assert agent.summary["log_z"] == pytest.approx(env.truth(3), abs=0.1)
    assert (agent.summary["verdict"]["word"], agent.summary["oracle"]) == ("close", None)
    assert agent.summary["estimate"]["ess"] > 0.9
    obs = agent.sample(1)[0].observations[:-1]
    assert np.array_equal(zdeep.load(tmp_path).log_z_sa(obs), agent.log_z_sa(obs))
    agent.export(tmp_path / "agent.pt2")
    policy = torch.export.load(tmp_path / "agent.pt2").module()(torch.tensor(obs).long())[1]
    assert policy.detach().numpy() == pytest.approx(agent.policy(obs), abs=1e-5)


@pytest.mark.parametrize(
    ("make", "keys", "truth"),
    [
        (lambda: Chain(4, words=12), {}, Chain(4, words=12).truth()),
        (Chain, {"horizon": 6, "head": "state"}, Chain().truth(steps=6)),
        (lambda: Chain(5), {"prior": "uniform", "mu": -1}, Chain(5).truth() - 5 * (1 + math.log(2))),
        (Drift, {}, 10 * math.log(2 * math.cosh(0.5))),
    ],
)
@pytest.mark.e2e
def test_other_kinds_of_problem(fit, make, keys, truth):
    agent = fit(make(), steps=320, **{"grade.max_states": 0, "learn.sweeps": 0, "learn.envs": 48} | keys)
    assert agent.summary["log_z"] == pytest.approx(truth, abs=0.1)
    assert agent.summary["estimate"]["ess"] > 0.8


@pytest.mark.parametrize(
    ("make", "keys"),
    [
        (Chain, {"learn.sweeps": 0}),
        (lambda: Chain(5), {}),
        (lambda: Maze(size=9), {"recipe": "map", "learn.updates": 8, "learn.sweeps": 8, "net": "tiny"}),
    ],
)
def test_each_recipe_resumes_bit_for_bit(fit, tmp_path, make, keys):
    keys = {"steps": 48, "grade.samples": 0, "grade.max_states": 0, "learn.envs": 32, "learn.batch": 64} | keys
    whole = fit(make(), **keys)
    fit(make(), run_dir=tmp_path, callback=lambda step, *_: step == 24, **keys)
    resumed = fit(None if "recipe" in keys else make(), resume=tmp_path)
    obs = whole.sample(1)[0].observations[:-1]
    assert np.array_equal(resumed.log_z_sa(obs), whole.log_z_sa(obs))


@pytest.mark.parametrize("keys", [{}, {"gamma": 0.9}], ids=["general", "chance"])
@pytest.mark.parametrize(("given", "later"), [("auto", 10), (3, 3)])
@pytest.mark.e2e
def test_a_trial_run_that_is_resumed_gets_rounds_of_the_usual_size(fit, tmp_path, keys, given, later):
    keys = keys | {"learn.updates": given, "learn.sweeps": 0, "grade.samples": 0, "grade.max_states": 0}
    seen = []
    fit(Chain(), steps=2, run_dir=tmp_path, **keys)
    fit(Chain(), resume=tmp_path, steps=200, callback=lambda step, *_: seen.append(step) or True)
    assert seen == [2 + later]


@pytest.mark.e2e
def test_the_map_recipe_learns_a_maze(fit):
    agent = fit(Maze(size=15), recipe="map", steps=800, net="tiny", learn={"updates": 80, "sweeps": 60})
    oracle = agent.summary["oracle"]
    assert oracle["rmse"] < 0.2
    assert oracle["greedy_success"] == 1


@pytest.mark.parametrize(("length", "limit", "more"), [(19, 2**20, False), (14, 2**15, False), (30, 10**6, True)])
def test_a_hopeless_listing_is_not_begun(length, limit, more):
    assert surely_more_states_than(limit, as_problem(Chain(length))) == more
