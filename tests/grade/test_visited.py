"""`close` speaks for the visited states. The functions here are exact ones, spoiled on purpose."""

import math
import os
import signal
import time
import warnings

import pytest
import torch
from gymnasium import spaces
from small_problems import Line

import zdeep
from zdeep.api.signals import Interrupted
from zdeep.core.ensemble import Ensemble
from zdeep.grade import clock, examiner, limits
from zdeep.grade.examiner import Examiner
from zdeep.grade.readings import Readings
from zdeep.grade.settings import GradeSettings
from zdeep.grade.verdict import Evidence, Visited, judge
from zdeep.grade.visited import summed_up
from zdeep.nets.heads import Head
from zdeep.protocol.problem import as_problem

A_STEP = math.log(1 + math.e)
SAMPLED = {"max_states": 0}


class Tosses(zdeep.Env):
    """Lay coins; a head pays 1. A state is (coins laid, a hash of them), so paths seldom merge."""

    n_actions, acyclic = 2, True

    def __init__(self, length=40, codes=61, starts=1):
        self.length, self.codes, self.starts, self.max_steps = length, codes, starts, length
        self.observation_space = spaces.MultiDiscrete([length + 1, codes])

    def start(self, n, generator):
        return torch.stack([torch.zeros(n).long(), torch.randint(self.starts, (n,), generator=generator)], 1)

    def step(self, state, head, generator):
        return torch.stack([state[:, 0] + 1, (2 * state[:, 1] + head) % self.codes], 1), head.float()

    def terminal(self, state):
        return state[:, 0] >= self.length

    def exact(self, state):
        return A_STEP * (self.length - state[:, 0])


class Said(Head):
    def __init__(self, env, function, **ensemble):
        super().__init__(as_problem(env), Ensemble(**ensemble), None)
        self.function, self.dead_end = function, torch.tensor(-1e9)

    def live_log_z(self, state, beta):
        return self.function(state).float()


def graded(env, function, seed=0, max_states=0, **ensemble):
    settings = GradeSettings(max_states=max_states, samples=1024, episodes=2, tolerance=0.5)
    return Examiner(Said(env, function, **ensemble), settings, seed).grade()


def noise(state):
    return math.sqrt(2) * torch.sin(12.9898 * state[:, 0].double() + 78.233 * state[:, 1]) * (state[:, 0] > 0)


@pytest.mark.parametrize("max_states", [0, 10_000])
@pytest.mark.parametrize(("steps", "size"), [(20, 2.0), (20, -2.0), (1, 8.0)])
def test_an_error_far_from_the_start_is_off(max_states, steps, size):
    env = Tosses()
    grade = graded(env, lambda s: env.exact(s) + size * (s[:, 0] >= 40 - steps), max_states=max_states)
    assert grade.log_z == pytest.approx(40 * A_STEP)
    assert grade.verdict.word == "off"
    assert "visited states" in grade.verdict.reasons[0]
    assert grade.visited.rmse == pytest.approx(abs(size) * math.sqrt(steps / 40), rel=0.25)


@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_but_good_function_is_close(seed):
    env = Tosses(codes=10**6 + 3)
    grade = graded(env, lambda s: env.exact(s) + 0.15 * noise(s), seed)
    assert grade.verdict.word == "close"
    assert grade.visited.low <= 0.15 <= grade.visited.high


@pytest.mark.e2e
def test_more_states_are_read_where_single_episodes_cannot_point_to_the_wrong_ones():
    """Small errors add up along an episode, so its weight would not give away a few large ones."""
    env = Tosses(100, codes=10**6 + 3)
    assert graded(env, env.exact).visited.states == 32
    assert graded(env, lambda s: env.exact(s) + 0.3 * noise(s)).visited.states >= 128


@pytest.mark.e2e
def test_long_episodes_are_read_by_importance_sampling():
    env = Tosses(300, codes=10**6 + 3)
    grade = graded(env, lambda s: env.exact(s) + 0.3 * (s[:, 0] > 150) + 0.01 * noise(s))
    assert grade.verdict.word == "close"
    assert grade.visited.rmse == pytest.approx(0.3 / math.sqrt(2), abs=0.05)


@pytest.mark.parametrize(("size", "word"), [(0.0, "close"), (3.0, "off")])
def test_under_a_discount_the_bracket_reads_each_state(size, word):
    env = Tosses(12)

    def spoiled(state):
        return A_STEP * (1 - 0.9 ** (12 - state[:, 0])) / 0.1 + size * (state[:, 0] >= 8)

    grade = graded(env, spoiled, gamma=0.9)
    assert grade.verdict.word == word
    assert grade.visited.rmse == pytest.approx(size / math.sqrt(3), abs=0.4)


@pytest.mark.parametrize("error", [0.0, 1.2])
def test_noise_in_the_readings_gives_no_wrong_word(error):
    generator, learned, stderr = torch.Generator().manual_seed(0), torch.zeros(32).double(), torch.ones(32).double()
    for _ in range(40):
        read = error + torch.randn(32, generator=generator).double()
        visited = summed_up(Readings(read, read, stderr, read, stderr), learned, torch.ones(32).double())
        assert visited.high > 0.5 if error else visited.low < 0.5


@pytest.mark.parametrize(
    ("low", "high", "word"),
    [(0.1, 0.4, "close"), (0.3, 0.7, "unchecked"), (0.0, None, "unchecked"), (0.6, None, "off")],
)
def test_the_word_follows_the_visited_states_and_not_the_plain_rmse(low, high, word):
    assert judge(1.0, Evidence(1.0, 1.0, rmse=9.0, visited=Visited(low, low, high, 9)), 0.5, "").word == word


def test_states_behind_a_penalty_do_not_count():
    class Forbidding(Tosses):
        def step(self, state, head, generator):
            return torch.stack([state[:, 0] + 1, state[:, 1] | head], 1), -1e6 * head * (state[:, 1] == 0)

    grade = graded(Forbidding(codes=2), lambda state: torch.zeros(len(state)), max_states=1000)
    assert (grade.verdict.word, grade.visited.rmse) == ("close", 0)
    assert grade.oracle.rmse > 5


@pytest.mark.parametrize("max_states", [0, 1000])
def test_on_a_maze_every_cell_counts(oracle_of, max_states):
    maze = zdeep.envs.Maze(size=11)
    exact = oracle_of(maze, mu=-1.5)
    aside = torch.from_numpy(exact.solution.visits < 0.01)

    def spoiled(state):
        return exact.log_z(state, None) - 3 * aside[exact.listing.index(state)]

    grade = graded(maze, spoiled, max_states=max_states, mu=-1.5)
    assert grade.verdict.word == "off"
    assert grade.visited.rmse == pytest.approx(3 * math.sqrt(0.75 * aside.double().mean()), rel=0.25)


@pytest.mark.parametrize("max_states", [0, 10_000])
def test_the_share_of_random_starts_that_are_close_is_given(max_states):
    env = Tosses(10, starts=4)
    grade = graded(env, lambda s: env.exact(s) + 1.0 * (s == 0).all(1), max_states=max_states)
    assert grade.visited.starts_close == pytest.approx(0.75, abs=0.07)
    assert "% of the starts" in str(grade.verdict)


@pytest.mark.parametrize("ends", [True, False])
@pytest.mark.e2e
def test_a_constant_in_the_rewards_leaves_the_tolerance(ends):
    def tolerance(constant):
        class Shifted(Tosses):
            acyclic = ends

            def step(self, state, head, generator):
                landed, reward = super().step(state, head, generator)
                return landed if ends else landed % 50, reward + constant

        return graded(Shifted(60, 2), lambda s: s[:, 0], max_states=1000, gamma=0.9, mu=10.0).verdict.tolerance

    assert tolerance(0) > 1
    assert [tolerance(1000), tolerance(-10)] == pytest.approx([tolerance(0)] * 2, rel=1e-3)


def test_an_oracle_that_sampling_refutes_certifies_nothing():
    env = type("Mistaken", (Tosses,), {"closed_form": lambda self, ensemble: 10 * A_STEP - 0.3})(10)
    grade = graded(env, env.exact)
    assert (grade.verdict.word, grade.verdict.low) == ("unchecked", None)
    assert "closed_form" in grade.warnings[0]


def test_a_continuing_task_is_not_warned_of(fit):
    ring = zdeep.TabularMDP.from_transitions([0, 1], 0, [1, 0], 1.0, [1, 0], [])
    with warnings.catch_warnings(record=True, action="always") as seen:
        fit(ring, gamma=0.5, steps=1)
    assert not any("episode ended" in str(warning.message) for warning in seen)


def test_nor_is_one_that_is_off_without_an_oracle(fit):
    ring = zdeep.TabularMDP.from_transitions([0, 1], 0, [1, 0], 1.0, [100, 0], [])
    with warnings.catch_warnings(record=True, action="always") as seen:
        verdict = fit(ring, gamma=0.5, steps=1, **{"grade.max_states": 0}).summary["verdict"]
    assert verdict["word"] == "off"
    assert not any("episode ended" in str(warning.message) for warning in seen)


def test_a_part_that_runs_out_of_time_is_given_up(fit, monkeypatch):
    monkeypatch.setattr(examiner, "limits_for", lambda *_: limits.Limits(start=-1))
    assert "the estimate took over" in fit(Tosses(5), steps=1, grade=SAMPLED).summary["verdict"]["reasons"][0]
    monkeypatch.setattr(examiner, "limits_for", lambda *_: limits.Limits(visited=-1))
    summary = fit(Tosses(5), steps=1, grade=SAMPLED | {"tolerance": 100}).summary
    assert (summary["verdict"]["word"], summary["visited"]) == ("unchecked", None)


@pytest.mark.e2e
def test_a_run_in_which_no_episode_ended_is_graded_more_briefly(fit, monkeypatch):
    monkeypatch.setattr(limits, "LOST_SECONDS", 0.0)
    monkeypatch.setattr(limits, "LOST_SHARE", 0.0)
    keys = {"steps": 1, "grade": SAMPLED, "learn.sweeps": 0, "mu": -0.8}
    assert "the estimate took over" in fit(Line(10**6, goal=10**5), **keys).summary["verdict"]["reasons"][0]
    assert fit(Line(10, goal=2), **keys).summary["estimate"]["log_z"] < 0


def test_the_grade_reports_its_progress():
    parts, env = [], Tosses(5)
    with clock.reporting(parts.append):
        graded(env, env.exact)
    assert {"log Z at the start", "the visited states"} <= set(parts)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_grade_and_a_resumed_run_is_graded(fit, monkeypatch, tmp_path, number):
    def endless(*_):
        os.kill(os.getpid(), number)
        time.sleep(30)
        pytest.fail("the grade went on")

    with monkeypatch.context() as patch, pytest.raises(Interrupted):
        patch.setattr(examiner, "estimate", endless)
        fit("tree", steps=2, run_dir=tmp_path / "run")
    saved = zdeep.load(tmp_path / "run").summary
    assert (saved["status"], saved["steps"]) == ("interrupted", 2)
    resumed = zdeep.fit(resume=tmp_path / "run", verbose=False).summary
    assert (resumed["status"], resumed["steps"], resumed["log_z"]) == ("finished", 2, saved["log_z"])


def test_a_fault_that_only_the_policy_reaches_voids_the_verdict():
    class Impure(Tosses):
        def pay(self, state):
            return 1e-2 * (state[:, 0] > 30) * (state[0, 1] % 2)

        def step(self, state, head, generator):
            landed, reward = super().step(state, head, generator)
            return landed, reward + self.pay(state)

    env = Impure()
    grade = graded(env, env.exact)
    assert (grade.verdict.word, grade.verdict.low) == ("unchecked", None)
    assert "that row alone" in grade.warnings[0]


@pytest.mark.parametrize("max_states", [0, 1000])
def test_where_training_walks_out_of_the_goal_those_states_count(max_states):
    class Corridor(zdeep.Env):
        """The start is beside the goal."""

        observation_space, n_actions, acyclic = spaces.Discrete(31), 1, True

        def start(self, n, generator):
            return torch.ones(n, 1, dtype=torch.long)

        def step(self, state, action, generator):
            return (state - 1).clamp(min=0), torch.zeros(len(state))

        def terminal(self, state):
            return state[:, 0] == 0

        def walk_start(self, n, generator):
            return torch.zeros(n, 1, dtype=torch.long)

        def step_back(self, state, action, generator):
            return (state + 1).clamp(max=30)

    assert graded(Corridor(), lambda state: 2.0 * (state[:, 0] > 8), max_states=max_states).verdict.word == "off"
