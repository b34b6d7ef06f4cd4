import subprocess
import sys

import gymnasium
import hydra
import numpy as np
import pytest
import torch

import zdeep
from zdeep.config.overrides import defaults
from zdeep.config.presets import HYDRA_BASE
from zdeep.envs import Maze


@pytest.fixture(scope="module")
def agent(fit):
    return fit(gymnasium.make("zdeep/Maze-v0", size=7), steps=500, **{"learn.replayed": 3000})


def test_it_answers_as_the_oracle_does(agent, oracle_of):
    exact = oracle_of(agent.env)
    cells, live = exact.listing.states.numpy(), ~exact.listing.mdp.terminal
    assert agent.log_z(cells) == pytest.approx(exact.solution.log_z, abs=0.03)
    assert agent.policy(cells[live]) == pytest.approx(exact.solution.policy[live], abs=0.01)
    assert agent.estimate(500).log_z == pytest.approx(exact.solution.log_z[0], abs=0.01)
    assert len(agent.search([1, 1])) == -zdeep.exact.optimal(exact.listing.mdp).value[0]


def test_shapes_follow_the_input(agent):
    assert [agent.log_z(obs).shape for obs in ([1, 1], [[1, 1]], np.zeros((0, 2)))] == [(), (1,), (0,)]
    assert agent.predict(np.array([[1, 1], [1, 1]]))[0].shape == (2,)
    assert agent.predict([1, 1]) == (agent.policy([1, 1]).argmax(), None)
    assert len(set(agent.predict([[1, 1]] * 500, deterministic=False)[0])) > 1


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda agent: agent.log_z([1, 1, 1]), "shape"),
        (lambda agent: agent.log_z([9, 1]), "outside"),
        (lambda agent: agent.log_z([1.5, 1]), "outside"),
        (lambda agent: agent.log_z([0, 0]), "wall"),
        (lambda agent: agent.log_z([1, 1], beta=2), "beta=1 only"),
        (lambda agent: agent.value([1, 1]), "beta_range"),
        (lambda agent: agent.predict([1, 1], action_masks=[0, 1, 1, 1]), "a mask changes Z"),
        (lambda agent: agent.sample(0), "at least 1"),
        (lambda agent: agent.search([[1, 1], [1, 1]]), "one observation"),
        (lambda agent: agent.belief_log_z([[1, 1]], [1]), "head=belief"),
    ],
)
def test_misuse_is_named(agent, call, cause):
    with pytest.raises(zdeep.InputError, match=cause):
        call(agent)


def test_fit_is_seeded_and_leaves_the_process_as_it_was(fit):
    state, threads = torch.get_rng_state(), torch.get_num_threads()
    with hydra.initialize(**HYDRA_BASE):
        found = [fit("tree", steps=20, seed=seed, threads=threads + 1).log_z(0) for seed in (0, 0, 1)]
        assert hydra.compose(overrides=["+a=1"]).a == 1
    assert found[0] == found[1] != found[2]
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.get_num_threads() == threads


def test_discrete_states_may_come_as_a_column(fit):
    agent = fit("tree", steps=16)
    assert agent.log_z([[0], [1], [2]]).tolist() == agent.log_z([0, 1, 2]).tolist()
    with pytest.raises(zdeep.InputError, match="expected observations of shape"):
        agent.log_z([[0, 1]])


def test_minutes_replace_steps(fit):
    summary = fit("tree", steps=1, minutes=0.005).summary
    assert summary["status"] == "finished"
    assert summary["steps"] > 1


def test_the_oracle_imports_no_torch():
    code = "import sys, zdeep; zdeep.exact.solve, zdeep.classic.LMDP; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


RUN_EXPORTS = """
import pathlib, sys, torch
sys.modules["zdeep"] = None
for path in pathlib.Path(sys.argv[1]).glob("*.pt2"):
    program = torch.export.load(path).module()
    inputs, expected = torch.load(path.with_suffix(".pt"))
    for n in (1, 2, 300):
        outputs = program(*(x[:n] for x in inputs))
        torch.testing.assert_close(outputs, [x[:n] for x in expected], atol=1e-4, rtol=1e-4, msg=path.name)
    print(path.stem)
"""


@pytest.mark.e2e
def test_exports_run_without_zdeep(fit, tmp_path):
    mixture = {"head": "belief", "belief.family": "mixture", "horizon": 3, "gamma": 1}
    cases = {
        "maze": {"env.size": 7, "env.slip": 0.1, "head": "state"},
        "ising": {"env.size": 3, "beta_range": [0.1, 0.6]},
        "puzzle": {"env.size": 2, "net": "tiny"},
        "hypergrid": {"env.size": 4},
        "cartpole": {},
        "frozenlake": mixture,
        "tree": {},
    }
    for name, keys in cases.items():
        agent = fit(
            name, steps=16, **{"learn.envs": 16, "net.depth": 1, "grade.samples": 0, "grade.episodes": 0} | keys
        )
        if name == "frozenlake":
            obs = np.arange(300) % 5
        else:
            obs = np.resize(
                np.concatenate([path.observations[:-1] for path in agent.sample(8)]), (300, agent.env.leaves[0].width)
            )
            obs = obs.reshape(300, *agent.env.leaves[0].shape)
        context = {"ising": {"beta": 0.3}, "frozenlake": {"time": 1}}.get(name, {})
        inputs = [torch.tensor(obs).long() if agent.env.discrete else torch.tensor(obs)]
        inputs += [torch.full((300,), value) for value in context.values()]
        agent.export(tmp_path / f"{name}.pt2")
        torch.save(
            (inputs, [torch.tensor(f(obs, **context)) for f in (agent.log_z, agent.policy)]), tmp_path / f"{name}.pt"
        )
    done = subprocess.run([sys.executable, "-c", RUN_EXPORTS, tmp_path], capture_output=True, text=True)
    assert sorted(done.stdout.split()) == sorted(cases), done.stderr


@pytest.mark.e2e
def test_agents_for_separate_goals_compose(fit, oracle_of, tmp_path):
    def maze(left, right, **more):
        return Maze(size=7, loops=0.5, exits=[(5, 1, left), (1, 5, right)], **more)

    agents = [
        fit(maze(*rewards), steps=400, net="tiny", **{"learn.replayed": 2000}) for rewards in [(0, -30), (-30, 0)]
    ]
    mixed, exact = zdeep.compose(agents, [0.2, 3.0]), oracle_of(maze(np.log(0.2), np.log(3.0)))
    mixed.save(tmp_path)
    for one in (mixed, zdeep.load(tmp_path)):
        assert one.log_z(exact.listing.states.numpy()) == pytest.approx(exact.solution.log_z, abs=0.05)
        assert one.summary["oracle"]["rmse"] < 0.02
    with pytest.raises(zdeep.InputError, match="terminal cells"):
        zdeep.compose([agents[0], fit(Maze(size=7, loops=0.5), steps=1)], [1, 1])
    with pytest.raises(zdeep.InputError, match="backup=averaged"):
        zdeep.compose([fit(maze(0, 0, slip=0.1), steps=1)], [1])


def test_a_change_to_a_presets_values_stays_with_its_caller():
    defaults("tree", {})["learn"]["envs"] = -1
    assert defaults("tree", {})["learn"]["envs"] == 32
