"""The general recipe's parts: its beams, table and local search; and that restating a problem changes little."""

import math

import numpy as np
import pytest
import torch
from gymnasium import spaces
from scipy.special import logsumexp
from small_problems import Chain, Drift, Line, Motifs

import zdeep
from zdeep.api.agent import model_of
from zdeep.learn.beam_trace import beam_trace
from zdeep.learn.beams import BeamRun, Short
from zdeep.learn.local_search import CHAINS, LocalSearch
from zdeep.learn.slope import carries_over, slope_of_final_reward, tallies_of, trend
from zdeep.protocol.probe import probe

NO_TABLE = {"learn.sweeps": 0, "grade.max_states": 0}
UNGRADED = {"grade.samples": 0, "grade.max_states": 0}


@pytest.mark.parametrize(("length", "words"), [(12, 2), (4, 12), (2, 80)])
def test_beams_are_unbiased_whatever_the_network_says(fit, length, words):
    env = Chain(length, words)
    head = model_of(fit(env, steps=1, **NO_TABLE | UNGRADED)).head
    with torch.no_grad():
        head.trunk.last.weight.normal_(0, 0.1, generator=torch.Generator().manual_seed(0))
        head.unit.fill_(1.0)
        starts = head.problem.start(2000, torch.Generator())
        graph = BeamRun(head, starts, 4, 0.05, torch.Generator().manual_seed(0)).graph()
    found = graph.log_z
    assert found.std() > 0.1
    assert logsumexp(found) - math.log(len(found)) == pytest.approx(env.truth(), abs=0.06)


def test_lines_of_descent_outlast_a_long_episode(fit):
    """These bits weigh 1 each, and the guide is a little noisy. Evening out that noise would leave few ancestors."""
    head = model_of(fit(Chain(100), beta=0, steps=1, **NO_TABLE | UNGRADED | {"learn.envs": 4})).head
    with torch.no_grad():
        head.trunk.last.weight.normal_(0, 0.1, generator=torch.Generator().manual_seed(0))
        head.slope.zero_()
        head.unit.fill_(1.0)
        graph = BeamRun(head, head.problem.start(1, torch.Generator()), 32, 0.0, torch.Generator()).graph()
    last = graph.held.state[graph.first_at_depth[-2] :]
    assert len(last[:, -20:].unique(dim=0)) >= 28


def test_a_table_is_exact_and_is_saved_and_exported_with_the_network(fit, tmp_path):
    env = Chain(8)
    agent = fit(env, beta=40, steps=4, run_dir=tmp_path)
    assert agent.summary["table_states"] == 2**8 - 1
    assert agent.summary["log_z"] == pytest.approx(env.truth(40), rel=1e-6)
    assert agent.summary["oracle"]["rmse"] < 1e-3
    obs = agent.sample(1)[0].observations[:-1]
    assert np.array_equal(zdeep.load(tmp_path).log_z_sa(obs), agent.log_z_sa(obs))
    agent.export(tmp_path / "agent.pt2")
    policy = torch.export.load(tmp_path / "agent.pt2").module()(torch.tensor(obs).long())[1]
    assert policy.detach().numpy() == pytest.approx(agent.policy(obs), abs=1e-5)


def test_a_table_of_the_near_states_serves_a_problem_with_loops_and_too_many_to_list(fit):
    env = Line(10**6, goal=30)
    summary = fit(env, mu=-0.8, steps=4, **UNGRADED).summary
    assert summary["table_states"] == 30
    assert summary["log_z"] == pytest.approx(env.truth(-0.8), abs=1e-4)


class FarGoal(zdeep.Env):
    """Walk from the middle of a long line to a goal 40 steps to the left."""

    n_actions, observation_space = 2, spaces.Discrete(10**4)

    def start(self, n, generator):
        return torch.full((n, 1), 5000)

    def step(self, state, action, generator):
        return (state + 2 * action[:, None] - 1).clamp(0, 10**4 - 1), torch.full(action.shape, -1.0)

    def terminal(self, state):
        return state[:, 0] == 4960


@pytest.mark.e2e
def test_a_table_that_cannot_be_trusted_shows_the_way_but_gives_no_answer(fit, monkeypatch):
    monkeypatch.setattr("zdeep.learn.tabular.MOST_STEPS", 200)
    monkeypatch.setattr("zdeep.learn.guided_table.MOST_STEPS", 0)
    summary = fit(FarGoal(), mu=-0.8, steps=200, **UNGRADED | {"learn.envs": 32}).summary
    weight = math.exp(-1.8)
    assert summary["table_states"] == 0
    assert summary["log_z"] == pytest.approx(40 * math.log((1 - (1 - 4 * weight**2) ** 0.5) / (2 * weight)), abs=0.5)


def test_loops_are_learned_without_a_table(fit):
    env = Line(100, goal=8)
    summary = fit(env, mu=-0.8, steps=300, **NO_TABLE | {"learn.envs": 64}).summary
    assert summary["table_states"] == 0
    assert summary["log_z"] == pytest.approx(env.truth(-0.8), abs=0.2)


def test_loops_that_gain_are_refused(fit):
    with pytest.raises(zdeep.DivergenceError, match="Z is infinite"):
        fit(Line(30, goal=20, reward=0.0), mu=-0.1, steps=4, **UNGRADED)


@pytest.mark.parametrize("max_states", [0, 10**5])
@pytest.mark.e2e
def test_the_spread_of_random_starts_does_not_count_against_an_exact_answer(fit, max_states):
    summary = fit(Line(40, 0, reward=-30.0, random_goal=True), steps=4, grade={"max_states": max_states}).summary
    verdict = summary["verdict"]
    assert verdict["high"] - verdict["low"] > 4 * verdict["tolerance"]
    assert verdict["word"] == "close"


class PaidLate(Chain):
    """Each word has a price for its place, and all is paid at the end. No word may follow itself."""

    def __init__(self, picky):
        super().__init__(40, 3)
        self.price, self.picky = 20 * torch.randn(40, 4, generator=torch.Generator().manual_seed(0)), picky

    def legal(self, state):
        return state.gather(1, (state == 0).sum(1, keepdim=True) % self.length) != torch.arange(1, 4)

    def step(self, state, action, generator):
        return super().step(state, action, generator)[0], torch.zeros(len(state))

    def final_reward(self, state):
        if self.picky and ((state[:, 1:] == state[:, :-1]) & (state[:, 1:] > 0)).any():
            raise ValueError("no episode ends here")
        return self.price[torch.arange(40), state].sum(1)


@pytest.mark.parametrize(("picky", "affordable"), [(False, 1000), (False, 40), (True, 1000)])
def test_a_final_reward_that_is_a_sum_is_credited_to_each_choice(fit, monkeypatch, picky, affordable):
    """Also if fewer episodes are `affordable` than there are prices."""
    monkeypatch.setattr("zdeep.learn.slope.MOST_ENTRIES", affordable * 40 * 40)
    env = PaidLate(picky)
    head = model_of(fit(env, steps=1, **NO_TABLE | UNGRADED)).head
    slope, _ = slope_of_final_reward(head, torch.Generator().manual_seed(0))
    if picky:
        assert slope is None
    else:
        assert slope[:120].view(40, 3).diff().numpy() == pytest.approx(env.price[:, 1:].diff(), abs=0.1)


@pytest.mark.parametrize("env", [Chain(6), Chain(5, words=4), Line(300, goal=200), Drift()])
def test_the_slope_is_applied_to_the_inputs_that_it_was_fitted_to(fit, env):
    agent = fit(env, mu=-1, steps=1, **NO_TABLE | UNGRADED | {"learn.envs": 4})
    head = model_of(agent).head
    state, slope = probe(head.problem).state, torch.randn(len(head.slope), dtype=torch.float64)
    assert head.along(slope, state).numpy() == pytest.approx(head.plain_inputs(state).double() @ slope)


def test_the_level_ends_right_along_a_path_that_has_all_the_weight(fit):
    env = Chain(10, words=5)
    summary = fit(env, beta=300, steps=60, **NO_TABLE | UNGRADED | {"learn.envs": 128}).summary
    assert summary["log_z"] == pytest.approx(env.truth(300), abs=0.3)


def test_beams_that_begin_at_other_counts_do_not_share_their_level(fit):
    """A network that is 0 everywhere is wrong by 6 log 2 at the start of these bits, and by 2 log 2 near their end."""
    head = model_of(fit(Chain(6), beta=0, steps=1, **NO_TABLE | UNGRADED)).head
    with torch.no_grad():
        for tensor in (head.trunk.last.weight, head.trunk.last.bias, head.level, head.slope):
            tensor.zero_()
        starts = head.problem.start(2, torch.Generator())
        for _ in range(4):
            starts[1:] = head.problem.step(starts[1:], torch.zeros(1, dtype=torch.long), torch.Generator())[0]
        graph = BeamRun(head, starts, 64, 0.05, torch.Generator().manual_seed(0)).graph()
        change = beam_trace(head, graph, decay=0.5, power=0.0)
    left = 6 - head.counter(graph.held.state).numpy()
    assert change[: len(left)].numpy() == pytest.approx(left * math.log(2), abs=1e-6)


def test_a_short_beam_takes_the_networks_word_for_the_rest(fit):
    """These bits weigh 1 each, and the network says that log Z is 10 everywhere."""
    head = model_of(fit(Chain(6), beta=0, steps=1, **NO_TABLE | UNGRADED)).head
    with torch.no_grad():
        for tensor in (head.trunk.last.weight, head.trunk.last.bias, head.slope):
            tensor.zero_()
        head.level.fill_(10.0)
        starts = head.problem.start(3, torch.Generator())
        graph = BeamRun(head, starts[:1], 64, 0.05, torch.Generator(), Short(starts[1:], torch.tensor([2, 3]))).graph()
    held, tried = graph.held, graph.tried
    finished = np.exp(held.weight[tried.parent] + tried.gain + tried.log_z) * tried.final
    assert np.bincount(held.beam[tried.parent], finished) == pytest.approx([2**6, 4 * math.e**10, 8 * math.e**10])
    assert np.bincount(graph.held.beam).tolist() == [63, 2, 3]


@pytest.mark.e2e
def test_local_search_leads_the_policy_to_hidden_modes(fit):
    env = Motifs(30, 4)
    agent = fit(env, steps=400, **NO_TABLE | UNGRADED | {"learn.envs": 48})
    ends = np.stack([path.observations[-1] for path in agent.sample(200)])
    assert (ends[:, None] != env.modes.numpy()).sum(2).min(0).max() <= 2
    assert agent.summary["recovery"] is None


@pytest.mark.parametrize(("beta", "least", "most"), [(0, 2, 2), (1, 25, 100)])
def test_local_search_rests_where_all_episodes_weigh_the_same(fit, beta, least, most):
    """A pass plays each chain's episode again for each of its steps. The first ones go on while the chains climb."""
    head = model_of(fit(Chain(12), beta=beta, steps=1, **NO_TABLE | UNGRADED)).head
    search = LocalSearch(head, torch.Generator().manual_seed(0))
    with torch.no_grad():
        examples = search.missed(-5.0)
    assert least <= search.steps_taken / (CHAINS * 12) <= most
    assert (examples is None) == (search.rest > 0) == (beta == 0)


def test_local_search_climbs_to_every_mode_before_training(fit):
    class Herd(zdeep.Env):
        """Each of 30 members takes one of three sides, and every pair that agrees is paid."""

        n_actions, observation_space, acyclic = 3, spaces.MultiDiscrete([4] * 30), True

        def start(self, n, generator):
            return torch.zeros(n, 30, dtype=torch.long)

        def step(self, state, action, generator):
            place = state.count_nonzero(1)[:, None] % 30
            return state.scatter(1, place, action[:, None] + 1), 0.2 * (state == action[:, None] + 1).sum(1)

        def terminal(self, state):
            return state[:, -1] > 0

    search = LocalSearch(model_of(fit(Herd(), steps=1, **NO_TABLE | UNGRADED)).head, torch.Generator().manual_seed(0))
    with torch.no_grad():
        search.missed(0.0)
    united = [((search.chains.action == side).sum(1) >= 28).float().mean() for side in range(3)]
    assert min(united) > 0.2


class Restated(zdeep.Env):
    """`Chain`, with the same log Z at the start."""

    acyclic = True

    def __init__(self, actions=False, entries=False, useless=False, potential=0.0, constant=0.0):
        self.plain, generator = Chain(12, words=3), torch.Generator().manual_seed(1)
        self.n_actions, self.extra, self.constant = 3, int(useless), constant
        self.action = torch.tensor([2, 0, 1] if actions else [0, 1, 2])
        self.order = torch.randperm(12, generator=generator) if entries else torch.arange(12)
        self.worth = potential * torch.randn(12, generator=generator)
        self.observation_space = spaces.MultiDiscrete([4] * 12 + [5] * self.extra)

    def plainly(self, state):
        return state[:, :12][:, self.order.argsort()]

    def potential(self, plain):
        return (plain.float() @ self.worth) * ~self.plain.terminal(plain)

    def start(self, n, generator):
        return torch.cat([self.plain.start(n, generator), torch.randint(5, (n, self.extra), generator=generator)], 1)

    def step(self, state, action, generator):
        before = self.plainly(state)
        after, reward = self.plain.step(before, self.action[action], generator)
        reward = reward + self.potential(after) - self.potential(before) + self.constant
        return torch.cat([after[:, self.order], state[:, 12:]], dim=1), reward

    def terminal(self, state):
        return self.plain.terminal(self.plainly(state))


@pytest.mark.parametrize(
    "change", [{}, {"actions": True}, {"entries": True}, {"useless": True}, {"potential": 1.0}, {"constant": 100.0}]
)
def test_a_restated_problem_is_learned_about_as_well(fit, change):
    env = Restated(**change)
    summary = fit(env, mu=-env.constant, steps=200, **NO_TABLE | {"learn.envs": 96}).summary
    assert summary["log_z"] == pytest.approx(env.plain.truth(), abs=0.1)
    assert summary["visited"]["rmse"] < 0.2
    assert summary["estimate"]["ess"] > 0.9


@pytest.mark.parametrize(("n_starts", "linear"), [(6, False), (200, True)])
def test_a_slope_must_carry_over_to_other_starts(n_starts, linear):
    """Six starts in twenty dimensions fit any values exactly."""
    generator = torch.Generator().manual_seed(0)
    places = torch.randn(n_starts, 20, generator=generator)
    values = 5 * places.sum(1) if linear else 5 * torch.randn(n_starts, generator=generator)
    start = torch.arange(n_starts).repeat(50)
    assert carries_over(places[start], values[start].double(), start % 2 == 0, 0.5) == linear


class Shop(Chain):
    """Leave or take each of 30 goods, four at the most, and pay at the end. Random play never takes the last ones."""

    def __init__(self):
        super().__init__(30, 2)
        self.price = 20 * torch.randn(30, generator=torch.Generator().manual_seed(0))

    def legal(self, state):
        return (state == 2).sum(1, keepdim=True) + torch.arange(2) <= 4

    def step(self, state, action, generator):
        return super().step(state, action, generator)[0], torch.zeros(len(state))

    def final_reward(self, state):
        return (state == 2).float() @ self.price


def test_a_choice_that_random_play_never_makes_is_credited_too(fit):
    head = model_of(fit(env := Shop(), steps=1, **NO_TABLE | UNGRADED)).head
    slope, _ = slope_of_final_reward(head, torch.Generator().manual_seed(0))
    one_taken = 1 + torch.eye(30, dtype=torch.long)
    credit = head.along(slope, one_taken) - head.along(slope, torch.ones_like(one_taken))
    assert credit.numpy() == pytest.approx(env.price, abs=0.2)


def test_fewer_episodes_than_entries_show_the_price_of_a_shared_budget(fit):
    head = model_of(fit(Shop(), steps=1, **NO_TABLE | UNGRADED)).head
    state = torch.randint(1, 3, (12, 30), generator=torch.Generator().manual_seed(0))
    state[:, 0] = 0  # the last to be written
    inputs, values = head.plain_inputs(state), -3.0 * (state == 2).sum(1).double()
    slope = trend(inputs - inputs.mean(0), tallies_of(head.layout), values - values.mean(), torch.arange(12) < 6)
    ends = head.along(slope, torch.tensor([[0] + [1] * 29, [0] + [2] * 29]))
    assert float(ends.diff()) == pytest.approx(-87, abs=0.1)


def test_other_starts_do_not_set_the_level_where_the_task_starts(fit):
    """Half of the lattice's beams begin near its end, where log Z is tens of nats lower."""
    agent = fit("lattice", steps=15, **{"env.dims": 5, "env.size": 10, "learn.updates": 5}, **NO_TABLE | UNGRADED)
    truth = math.lgamma(51) - 5 * math.lgamma(11)
    assert agent.history["eval/log_z"] == pytest.approx(truth, abs=3)
