"""The preview of a final reward: where it is used, what it gives, and a run that is opened without it."""

import math

import numpy as np
import pytest
import torch
from gymnasium import spaces

import zdeep
from zdeep.api.agent import model_of
from zdeep.nets.find_layout import general_layout
from zdeep.protocol.preview import preview
from zdeep.protocol.probe import probe
from zdeep.protocol.problem import as_problem
from zdeep.protocol.view import View
from zdeep.protocol.work import work_a_row

BRIEF = {"learn.sweeps": 0, "grade.samples": 0, "grade.max_states": 0, "learn.envs": 64}


class Spins(zdeep.Env):
    """A chain that is set from the left, and whose energy is paid at the end. An entry is 0 until it is set."""

    acyclic, n_actions = True, 2

    def __init__(self, length=30):
        self.length, self.observation_space = length, spaces.MultiDiscrete([3] * length)
        self.coupling = 1.5 * torch.randn(length - 1, generator=torch.Generator().manual_seed(0))

    def start(self, n, generator):
        return torch.zeros(n, self.length, dtype=torch.long)

    def step(self, state, action, generator):
        place = state.count_nonzero(1)[:, None] % self.length
        return state.scatter(1, place, action[:, None] + 1), torch.zeros(state.shape[0])

    def terminal(self, state):
        return state[:, -1] > 0

    def energy(self, spin):
        return (spin[:, 1:] * spin[:, :-1]) @ self.coupling

    def final_reward(self, state):
        return self.energy(2.0 * state - 3)

    def so_far(self, state):
        return self.energy((2.0 * state - 3) * (state > 0))

    def log_z(self, state):
        """Each bond that is not yet set is independent of the others."""
        bonds = (state[:, 1:] == 0).float() @ (2 * self.coupling.cosh()).log()
        return (self.so_far(state) + bonds + math.log(2) * (state[:, 0] == 0)).numpy()


def paying(reward, length=30):
    return type("Paying", (Spins,), {"final_reward": reward})(length)


def completions_of(env, beta=1.0):
    problem = as_problem(env)
    return general_layout(problem, probe(problem), beta).completions


def some_states(env):
    return probe(as_problem(env)).state[::7]


def test_the_preview_of_an_energy_is_that_of_the_spins_so_far():
    env = Spins()
    state, completions = some_states(env), completions_of(env)
    beyond = preview(as_problem(env), View(), state, torch.zeros(30), completions) - env.so_far(state)
    for count in (1, 12, 29):
        assert beyond[state.count_nonzero(1) == count].std() < 1e-5


@pytest.mark.parametrize(
    ("env", "beta"),
    [
        pytest.param(Spins(20), 1.0, id="a table holds it"),
        pytest.param(Spins(), 0.01, id="it is small"),
        pytest.param(paying(lambda self, state: state[:, 1:].float() @ self.coupling), 1.0, id="it is a sum"),
        pytest.param(paying(lambda _, state: (state @ 3 ** torch.arange(30) % 1009) / 50), 1.0, id="it is noise"),
        pytest.param(paying(lambda self, state: torch.tensor(self.so_far(state).tolist())), 1.0, id="it leaves torch"),
        pytest.param(type("Own", (Spins,), {"baseline": lambda self, state, _: self.so_far(state)})(), 1.0, id="own"),
    ],
)
def test_there_is_no_preview_where_it_would_not_pay(env, beta):
    assert completions_of(env, beta) is None


def test_work_is_counted_in_numbers_calls_and_products():
    rows, weights = torch.ones(3, 100), torch.ones(100, 6400)
    assert work_a_row(lambda x: x * 2, rows) == pytest.approx(100, rel=0.2)
    assert work_a_row(lambda x: x @ weights, rows) == pytest.approx(6400 + 2 * 100 * 6400 / 64, rel=0.01)
    assert work_a_row(lambda x: torch.stack([row.sum() for row in x]), rows) > 4096
    assert work_a_row(lambda x: torch.from_numpy(x.numpy().sum(1)), rows) == math.inf


@pytest.mark.parametrize("refusal", ["error", "infinity"])
def test_an_environment_may_refuse_a_completed_state(fit, refusal):
    class Balanced(Spins):
        def legal(self, state):
            return torch.stack([(state == value).sum(1) < 15 for value in (1, 2)], dim=1)

        def final_reward(self, state):
            invalid = torch.maximum((state == 1).sum(1), (state == 2).sum(1)) > 15
            if refusal == "error" and (invalid & self.terminal(state)).any():
                raise ValueError("not balanced")
            return self.so_far(state).masked_fill(invalid, -math.inf)

    assert completions_of(Balanced()).tolist() == [[0] * 30]
    assert math.isfinite(fit(Balanced(), steps=4, **BRIEF).summary["log_z"])


@pytest.mark.parametrize("refusal", ["error", "penalty"])
def test_states_are_not_completed_past_a_limit_that_random_play_never_meets(refusal):
    class Limited(Spins):
        def legal(self, state):
            return (state == 2).sum(1, keepdim=True) + torch.arange(2) <= 47

        def final_reward(self, state):
            fines = torch.tensor([0.0] * 48 + [1e9] * (13 if refusal == "penalty" else 0))
            return self.so_far(state) - fines[(state == 2).sum(1)]

    problem = as_problem(Limited(60))
    completions = completions_of(Limited(60))
    greedy = torch.tensor([[2] * 47 + [0] * 13])
    assert preview(problem, View(), greedy, torch.zeros(60), completions) == pytest.approx(
        Limited(60).so_far(greedy), abs=1e-4
    )


@pytest.fixture(scope="module")
def trained(fit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("spins")
    return fit(Spins(), steps=300, run_dir=folder, **BRIEF | {"grade.samples": 256}), folder


def test_an_energy_that_is_paid_at_the_end_is_learned_at_every_state(trained):
    agent, state = trained[0], some_states(Spins())
    assert np.sqrt(np.mean((agent.log_z(state.numpy()) - Spins().log_z(state)) ** 2)) < 0.15
    assert agent.summary["estimate"]["ess"] > 0.9


def test_it_opens_and_exports_with_the_same_answers(trained, tmp_path):
    (agent, folder), state = trained, some_states(Spins())
    assert np.array_equal(zdeep.load(folder, env=Spins()).log_z(state.numpy()), agent.log_z(state.numpy()))
    agent.export(tmp_path / "agent.pt2")
    exported = torch.export.load(tmp_path / "agent.pt2").module()(state)[0]
    assert exported.detach().numpy() == pytest.approx(agent.log_z(state.numpy()), abs=1e-4)


def test_without_its_environment_a_run_keeps_its_policy_and_says_how_wrong_log_z_is(trained):
    agent, folder = trained
    with pytest.warns(zdeep.ZDeepWarning, match="A second network stands in"):
        alone = zdeep.load(folder)
    obs = np.concatenate([path.observations[:-1] for path in agent.sample(64, seed=5)])
    error = np.sqrt(np.mean((alone.log_z(obs) - agent.log_z(obs)) ** 2))
    assert alone.policy(obs) == pytest.approx(agent.policy(obs), abs=1e-6)
    assert error == pytest.approx(float(model_of(agent).head.stand_in.error), rel=0.5)
    assert error < 1.5
    assert (agent.summary["verdict"]["word"], alone.summary["verdict"]["word"]) == ("close", "unchecked")
