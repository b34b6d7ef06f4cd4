"""A state is seen alike however it is written, and its step counter is found beside other entries."""

import math

import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch.nn import functional

import zdeep
from zdeep.api.agent import model_of
from zdeep.nets.coding import Coder
from zdeep.nets.find_layout import general_layout
from zdeep.protocol.probe import probe
from zdeep.protocol.problem import as_problem

LENGTH, LETTERS = 24, 5
BRIEF = {"learn.sweeps": 0, "grade.samples": 0, "grade.max_states": 0, "learn.envs": 64, "verbose": False}
PAIRS = torch.randn(LETTERS + 1, LETTERS + 1, generator=torch.Generator().manual_seed(0))


class Word(zdeep.Env):
    """Each pair of neighbours is paid at the end. An entry is the letter plus 1, or 0 until it is written."""

    acyclic, n_actions = True, LETTERS
    observation_space = spaces.MultiDiscrete([LETTERS + 1] * LENGTH)

    def write(self, word):
        return word

    def read(self, state):
        return state

    def start(self, n, generator):
        return self.write(torch.zeros(n, LENGTH, dtype=torch.long))

    def step(self, state, action, generator):
        word = self.read(state)
        word = word.scatter(1, word.count_nonzero(1)[:, None] % LENGTH, action[:, None] + 1)
        return self.write(word), torch.zeros(state.shape[0])

    def terminal(self, state):
        return self.read(state)[:, -1] > 0

    def final_reward(self, state):
        return paid(self.read(state))


def paid(word):
    return PAIRS[word[:, :-1], word[:, 1:]].sum(1)


class Floats(Word):
    observation_space = spaces.Box(-10, 10, (LENGTH,))

    def write(self, word):
        return word - 1.0

    def read(self, state):
        return (state + 1).long()


class OneHot(Word):
    observation_space = spaces.MultiBinary(LENGTH * LETTERS)

    def write(self, word):
        return functional.one_hot(word, LETTERS + 1)[..., 1:].flatten(1)

    def read(self, state):
        return (state.unflatten(1, (LENGTH, LETTERS)) * torch.arange(1, LETTERS + 1)).sum(2)


class FloatPlanes(OneHot):
    """A plane for each letter."""

    observation_space = spaces.Box(0, 1, (LENGTH * LETTERS,))

    def write(self, word):
        return functional.one_hot(word, LETTERS + 1)[..., 1:].mT.flatten(1).float()

    def read(self, state):
        return super().read(state.unflatten(1, (LETTERS, LENGTH)).mT.flatten(1).long())


class CountingDown(Word):
    observation_space = spaces.MultiDiscrete([LETTERS] * LENGTH + [LENGTH + 1])

    def write(self, word):
        return torch.cat([(word - 1).clamp(min=0), LENGTH - word.count_nonzero(1)[:, None]], dim=1)

    def read(self, state):
        return (state[:, :-1] + 1) * (torch.arange(LENGTH) < LENGTH - state[:, -1:])

    def final_reward(self, state):
        return paid(state[:, :-1] + 1)


FORMS = [Floats, OneHot, FloatPlanes, CountingDown]


def laid_out(env):
    played = probe(problem := as_problem(env))
    return general_layout(problem, played), played


def some_words(n=200):
    generator = torch.Generator().manual_seed(1)
    letters = torch.randint(1, LETTERS + 1, (n, LENGTH), generator=generator)
    return letters * (torch.arange(LENGTH) < torch.randint(LENGTH, (n, 1), generator=generator))


def exact_log_z(words):
    ahead = [torch.zeros(LETTERS + 1)]
    for _ in range(LENGTH):
        ahead.append((PAIRS[:, 1:] + ahead[-1][1:]).logsumexp(1))
    written = words.count_nonzero(1)
    so_far = (PAIRS[words[:, :-1], words[:, 1:]] * (words[:, 1:] > 0)).sum(1)
    rest = torch.stack(ahead)[LENGTH - written, words.gather(1, (written[:, None] - 1).clamp(min=0))[:, 0]]
    return (so_far + rest).where(written > 0, ahead[-2][1:].logsumexp(0)).numpy()


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_viewed_as_the_plain_one_and_nothing_is_lost(form):
    env, words = form(), some_words()
    layout, state = laid_out(env)[0], env.write(words)
    seen = layout.view(state)
    assert torch.equal(seen[:, layout.sizes == LETTERS + 1].long(), words)
    assert torch.equal(layout.view.inverse(seen), state)
    assert torch.equal(layout.counter(seen), words.count_nonzero(1))
    assert int((layout.written_at >= 0).sum()) == LENGTH - 1


@pytest.mark.e2e
@pytest.mark.parametrize("form", [Floats, OneHot, CountingDown])
def test_each_form_is_learned_and_opens_again(form, tmp_path):
    env, words = form(), some_words()
    agent = zdeep.fit(env, steps=150, run_dir=tmp_path / "run", **BRIEF)
    log_z = agent.log_z(state := env.write(words).numpy())
    assert np.sqrt(np.mean((log_z - exact_log_z(words)) ** 2)) < 0.15
    assert zdeep.load(tmp_path / "run", env=env).log_z(state) == pytest.approx(log_z, abs=1e-4)
    with pytest.warns(zdeep.ZDeepWarning, match="A second network stands in"):
        assert zdeep.load(tmp_path / "run").policy(state) == pytest.approx(agent.policy(state), abs=1e-5)


@pytest.mark.e2e
@pytest.mark.parametrize("form", [FloatPlanes, CountingDown])
def test_a_view_is_exported(form, tmp_path):
    agent, state = zdeep.fit(form(), steps=10, **BRIEF), form().write(some_words())
    agent.export(tmp_path / "agent.pt2")
    exported = torch.export.load(tmp_path / "agent.pt2").module()(state)[0]
    assert exported.detach().numpy() == pytest.approx(agent.log_z(state.numpy()), abs=1e-4)


def test_a_final_reward_has_its_preview_if_only_the_counter_shows_that_there_are_no_loops():
    assert laid_out(type("Unflagged", (Word,), {"acyclic": False})())[0].completions is not None


def test_a_float_beyond_the_values_that_were_seen_is_taken_for_the_nearest():
    state = torch.tensor([[9.0, -7.0] + [-1.0] * (LENGTH - 2)])
    assert laid_out(Floats())[0].view(state)[0, :3].tolist() == [LETTERS, 0, 0]


class Subset(zdeep.Env):
    """Ten of many items, in any order. So few episodes are played at random that most items are taken just once."""

    acyclic, n_actions, observation_space = True, 800, spaces.MultiBinary(800)

    def start(self, n, generator):
        return torch.zeros(n, self.n_actions, dtype=torch.long)

    def legal(self, state):
        return state == 0

    def step(self, state, action, generator):
        return state.scatter(1, action[:, None], 1), torch.zeros(len(state))

    def terminal(self, state):
        return state.sum(1) == 10


def test_entries_that_may_be_set_at_any_step_are_left_as_they_are():
    layout, played = laid_out(Subset())
    assert torch.equal(layout.view(played.state), played.state)


class Tour(Subset):
    """The cities that were visited, and then the present one."""

    n_actions, observation_space = 10, spaces.MultiDiscrete([2] * 10 + [10])

    def start(self, n, generator):
        return torch.zeros(n, 11, dtype=torch.long)

    def legal(self, state):
        return state[:, :-1] == 0

    def step(self, state, action, generator):
        return torch.cat([state[:, :-1].scatter(1, action[:, None], 1), action[:, None]], 1), torch.zeros(len(state))

    def terminal(self, state):
        return state[:, :-1].all(1)


def test_the_counter_is_found_beside_an_entry_that_moves_freely():
    layout, played = laid_out(Tour())
    assert torch.equal(layout.counter(played.state), played.age)
    assert layout.counter.size == 11


class Hops(zdeep.Env):
    """Hop 1 to 3 places along a line, at a price that depends on the place."""

    acyclic, n_actions, observation_space = True, 3, spaces.Discrete(301)
    price = 2 * torch.randn(301, 3, generator=torch.Generator().manual_seed(0))

    def start(self, n, generator):
        return torch.zeros(n, 1, dtype=torch.long)

    def step(self, state, action, generator):
        return (state + action[:, None] + 1).clamp(max=300), self.price[state[:, 0], action]

    def terminal(self, state):
        return state[:, 0] == 300


def test_a_cursor_that_moves_by_varying_steps_is_the_counter():
    layout, played = laid_out(Hops())
    assert torch.equal(layout.counter(played.state), played.state[:, 0])


class Rising(zdeep.Env):
    """The subsets of 60 items, each taken in rising order. Random play takes about 4, and a typical subset has 30."""

    acyclic, n_actions, observation_space = True, 61, spaces.MultiBinary(61)

    def start(self, n, generator):
        return torch.zeros(n, 61, dtype=torch.long)

    def legal(self, state):
        return state.flip(1).cumsum(1).flip(1) == 0

    def step(self, state, action, generator):
        return state.scatter(1, action[:, None], 1), torch.zeros(len(state))

    def terminal(self, state):
        return state[:, -1] > 0


@pytest.mark.e2e
def test_episodes_that_are_far_longer_than_random_ones_are_learned():
    agent = zdeep.fit(Rising(), steps=400, **BRIEF | {"learn.envs": 300})
    assert model_of(agent).head.counter.size > 60
    assert agent.summary["log_z"] == pytest.approx(60 * math.log(2), abs=0.5)


class Digits(Word):
    """So many values that the older ones are not shown as categories."""

    n_actions, observation_space = 200, spaces.MultiDiscrete([201] * LENGTH)
    final_reward = zdeep.Env.final_reward


def test_an_old_choice_among_many_values_is_still_shown():
    env = Digits()
    layout, played = laid_out(env)
    state = played.state[played.age == 20][:1].repeat(2, 1)
    state[:, 0] = torch.tensor([10, 190])
    one, other = Coder(layout)(as_problem(env), state)
    assert not layout.one_hot.any()
    assert (other - one).sum() > 1


class Bigrams(Digits):
    score = torch.randn(201, 4, generator=torch.Generator().manual_seed(0))
    score = 0.7 * score @ torch.randn(4, 200, generator=torch.Generator().manual_seed(1))

    def step(self, state, action, generator):
        last = functional.pad(state, (1, 0)).gather(1, state.count_nonzero(1)[:, None])[:, 0]
        return super().step(state, action, generator)[0], self.score[last, action]


@pytest.mark.e2e
def test_a_policy_over_many_actions_is_learned_from_the_few_that_are_tried():
    agent = zdeep.fit(Bigrams(), steps=250, **BRIEF)
    last = torch.arange(1, 201)
    state = torch.cat([torch.ones(200, LENGTH - 2), last[:, None], torch.zeros(200, 1)], dim=1).long()
    divergence = functional.kl_div(
        torch.as_tensor(agent.policy(state.numpy())).log(), Bigrams.score[last].softmax(1), reduction="batchmean"
    )
    assert divergence < 0.2
