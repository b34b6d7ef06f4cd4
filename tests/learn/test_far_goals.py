"""Goals that random play never meets: guessing them, and the curriculum that leads there."""

import math

import numpy as np
import pytest
import torch
from gymnasium import spaces

import zdeep
from zdeep.api.agent import model_of
from zdeep.learn import curriculum
from zdeep.learn.curriculum import Curriculum
from zdeep.learn.homing import HomingRun
from zdeep.learn.near_ends import WalksOut
from zdeep.nets.find_layout import general_layout
from zdeep.protocol.distance import Distance
from zdeep.protocol.probe import probe
from zdeep.protocol.problem import as_problem

QUICK = {"learn.sweeps": 0, "grade.max_states": 0, "grade.samples": 0, "grade.episodes": 0}
UNTIDY = [3, 0, 8, 5, 1, 7, 2, 6, 4]


class Wheels(zdeep.Env):
    """Turn one of the first n wheels on by one mark, until `done`. No wheel turns back."""

    max_steps = 60

    def __init__(self, done, first=(1, 1, 1, 1, 1, 1, 1, 1), n=8, marks=6):
        self.done, self.first, self.marks = done, torch.tensor(first), marks
        self.n_actions, self.observation_space = n, spaces.MultiDiscrete([marks] * len(first))

    def start(self, n, generator):
        return self.first.repeat(n, 1)

    def step(self, state, action, generator):
        turned = (state.gather(1, action[:, None]) + 1) % self.marks
        return state.scatter(1, action[:, None], turned), -torch.ones(len(state))

    def terminal(self, state):
        return self.done(state)


class Swaps(zdeep.Env):
    """Swap two neighbours, until the row is `wanted`. Getting nearer seldom puts an entry in its place."""

    max_steps = 100

    def __init__(self, wanted=range(8)):
        self.wanted, n = torch.tensor(wanted), len(wanted)
        self.n_actions, self.observation_space = n - 1, spaces.MultiDiscrete([n] * n)

    def start(self, n, generator):
        return self.wanted.flip(0).repeat(n, 1)

    def step(self, state, action, generator):
        pair = action[:, None] + torch.arange(2)
        return state.scatter(1, pair, state.gather(1, pair.flip(1))), -torch.ones(len(state))

    def terminal(self, state):
        return (state == self.wanted).all(1)


def all_zero(state):
    return (state == 0).all(1)


def as_the_code(state):
    return (state[:, :8] == state[:, 8:]).all(1)


def goal_of(env):
    problem = as_problem(env)
    return general_layout(problem, probe(problem)).goal


def guess_from_the_start(env):
    return goal_of(env).of(env.start(1, torch.Generator()))[0].tolist()


@pytest.mark.parametrize("value", [0, 4, 5])
def test_a_goal_of_one_value_is_guessed(value):
    assert guess_from_the_start(Wheels(lambda state: (state == value).all(1))) == [value] * 8


@pytest.mark.parametrize("wanted", [[*range(9)], [*range(1, 9), 0], [*range(8, -1, -1)], [0, 0, 1, 1, 2, 3, 4, 5, 5]])
def test_a_goal_in_order_is_guessed(wanted):
    assert guess_from_the_start(Swaps(wanted)) == wanted


@pytest.mark.parametrize("kept", [list, tuple, np.array, torch.tensor])
def test_a_goal_that_the_environment_keeps_is_guessed(kept):
    wanted = [3, 0, 5, 5, 1, 4, 2, 0]
    env = Wheels(lambda state: (state == torch.tensor(wanted)).all(1))
    env.names, env.ragged, env.costs, env.target = list("abcdefgh"), [[1], [2, 3]], np.linspace(-9, 9, 8), kept(wanted)
    assert guess_from_the_start(env) == wanted


def test_a_goal_that_the_state_holds_is_guessed():
    code = [5, 0, 4, 4, 5, 0, 3, 5]
    goal = goal_of(Wheels(as_the_code, [1] * 8 + code))
    other = torch.tensor([[2, 2, 2, 0, 0, 0, 0, 0] + [2] * 8])
    assert goal.of(other).tolist() == [[2] * 16]


class FloatSwaps(Swaps):
    """The row holds the numbers from -3, in a `Box`."""

    def __init__(self, wanted):
        super().__init__(wanted)
        self.wanted, self.observation_space = self.wanted - 3.0, spaces.Box(-3, len(wanted) - 4, (len(wanted),))


@pytest.mark.parametrize("wanted", [[*range(9)], UNTIDY])
def test_a_goal_among_whole_floats_is_guessed_and_reached(fit, wanted):
    env = FloatSwaps(wanted)
    assert guess_from_the_start(env) == wanted
    head = model_of(fit(env, steps=1, **QUICK)).head
    distance = Distance(head.layout.goal, head.view, head.view.of_probe(probe(head.problem), head.layout.sizes))
    course = Curriculum(head, WalksOut(head, distance.goal), distance, False, torch.Generator().manual_seed(0))
    assert course.graph(96, 12, 0.05, 0.0).episodes_ended


def distance_of(env, state):
    problem = as_problem(env)
    layout = general_layout(problem, played := probe(problem))
    return int(Distance(layout.goal, layout.view, played)(torch.tensor([state])))


def test_the_distance_follows_the_moves_that_an_entry_makes():
    """These wheels turn only one way."""
    assert distance_of(Wheels(all_zero), [1, 5, 4, 0, 0, 0, 0, 0]) == 5 + 1 + 2
    assert distance_of(Wheels(as_the_code, [1] * 8 + [4] * 8), [5, 3] + [4] * 14) == 5 + 1


def test_the_distance_goes_by_strides_where_random_play_does_not_link_the_values():
    assert distance_of(Wheels(lambda state: (state == 99).all(1), marks=100), [90, 1] + [99] * 6) == 9 + 98


def test_entries_that_the_goal_ignores_are_left_free():
    goal = goal_of(Wheels(lambda state: all_zero(state[:, :8]), [1] * 10, n=10))
    assert goal.of(torch.full((1, 10), 3)).tolist() == [[0] * 8 + [3, 3]]


def test_nothing_is_guessed_where_no_guess_holds_or_none_is_needed():
    assert goal_of(Wheels(lambda state: (state == torch.tensor([3, 0, 5, 5, 1, 4, 2, 0])).all(1))) is None
    assert goal_of(Wheels(all_zero, [1, 1], n=2)) is None


def test_an_environment_may_refuse_a_guess():
    class Strict(Swaps):
        def terminal(self, state):
            if (state.sort().values != torch.arange(9)).any():
                raise ValueError("not a permutation")
            return super().terminal(state)

    assert guess_from_the_start(Strict(UNTIDY)) == UNTIDY


def wheels_log_z(n, marks, mu):
    """From all wheels at 1. By Fourier's transform, the walks to the goal over those from the goal to itself."""
    waves = np.exp(2j * np.pi * np.arange(marks) / marks)
    total = sum(np.meshgrid(*[waves] * n, sparse=True))
    resolvent = np.fft.ifftn(1 / (1 - math.exp(mu - 1) * total)).real
    return math.log(resolvent[(1,) * n] / resolvent[(0,) * n])


@pytest.mark.e2e
def test_a_far_goal_is_learned_though_no_step_can_be_undone(fit):
    summary = fit(Wheels(all_zero), mu=-1.2, steps=500, **QUICK).summary
    assert summary["log_z"] == pytest.approx(wheels_log_z(8, 6, -1.2), abs=0.5)


@pytest.mark.e2e
def test_a_far_goal_is_learned_though_the_distance_misleads(fit):
    summary = fit(Swaps(range(7)), steps=700, **QUICK).summary
    exact = fit(Swaps(range(7)), steps=2, **QUICK | {"learn.sweeps": 1000}).summary
    assert (summary["table_states"], exact["table_states"]) == (0, math.factorial(7) - 1)
    assert summary["log_z"] == pytest.approx(exact["log_z"], abs=1.0)


@pytest.mark.parametrize("at_the_goal", [lambda state: state, lambda state: state - 1])
def test_without_a_way_out_of_the_goal_the_distance_still_leads_there(fit, at_the_goal):
    class Final(Wheels):
        def step(self, state, action, generator):
            landed, reward = super().step(state, action, generator)
            return torch.where(self.terminal(state)[:, None], at_the_goal(state), landed), reward

    head = model_of(fit(Final(all_zero, [3] * 8, marks=9), steps=1, **QUICK)).head
    distance = Distance(head.layout.goal, head.view, probe(head.problem))
    course = Curriculum(head, WalksOut(head, distance.goal), distance, False, torch.Generator().manual_seed(0))
    with torch.no_grad():
        graph = course.graph(room=96, width=12, epsilon=0.05, progress=0.0)
    assert not course.near.farthest
    assert (graph.held.state[: len(graph.log_z)] == 3).all()
    assert np.isfinite(graph.first_end).any()


def test_the_first_guides_values_are_at_the_price_that_its_beams_found(fit):
    head = model_of(fit(Wheels(all_zero), mu=-1.2, steps=1, **QUICK)).head
    distance = Distance(head.layout.goal, head.view, probe(head.problem))
    starts, generator = head.problem.start(4, torch.Generator()), torch.Generator().manual_seed(0)
    with torch.no_grad():
        run = HomingRun(head, starts, 64, 0.05, generator, limit=80).towards(distance)
        graph = run.graph()
    assert run.price * 40 > 120
    assert graph.held.log_z[:4] == pytest.approx(wheels_log_z(8, 6, -1.2), abs=10)


@pytest.mark.e2e
def test_a_table_of_the_solutions_that_were_found_bounds_log_z_only_from_below(fit, monkeypatch):
    monkeypatch.setattr("zdeep.learn.tabular.MOST_STEPS", 50)
    env = Wheels(all_zero, [7, 7, 7, 7, 8, 8], n=6, marks=9)
    summary = fit(env, beta=10, mu=-1.0, steps=120, **{"grade.max_states": 0}).summary
    verdict = summary["verdict"]
    assert summary["table_states"] > 0
    assert verdict["low"] == pytest.approx(math.log(math.factorial(10) / 2**4) - 10 * 11, abs=0.05)
    assert (verdict["word"], verdict["high"]) == ("unchecked", None)
    assert "nothing rules out a better one" in " ".join(verdict["reasons"])


def test_ends_near_the_goal_do_not_count_as_the_tasks(fit):
    with pytest.warns(zdeep.ZDeepWarning, match="no episode has ended"):
        fit(Swaps(range(12)), steps=8, **QUICK | {"learn.updates": 2, "grade.samples": 16})


@pytest.mark.e2e
def test_it_resumes_bit_for_bit_and_opens_and_exports(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(curriculum, "FIRST_LIMIT", 8)
    env = Wheels(as_the_code, [1] * 8 + [5, 0, 4, 4, 5, 0, 3, 5])
    keys = QUICK | {"steps": 12, "learn.updates": 2, "learn.envs": 8, "net.width": 16}
    obs = torch.randint(6, (5, 16), generator=torch.Generator().manual_seed(0))
    whole = fit(env, **keys).log_z(obs.numpy())

    fit(env, run_dir=tmp_path, callback=lambda step, *_: step >= 8, **keys)
    fit(env, resume=tmp_path, **keys)
    agent = zdeep.load(tmp_path, env=env)
    assert agent.log_z(obs.numpy()).tolist() == whole.tolist()
    agent.export(tmp_path / "agent.pt2")
    exported = torch.export.load(tmp_path / "agent.pt2").module()(obs)[1]
    assert exported.detach().numpy() == pytest.approx(agent.policy(obs.numpy()), abs=1e-5)
