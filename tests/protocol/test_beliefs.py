"""The belief MDP, against known values and the solver's tree of beliefs."""

import numpy as np
import pytest
import torch

import zdeep
from zdeep.gym.make import from_id
from zdeep.pomdp.beliefs import Beliefs
from zdeep.protocol.table import Table
from zdeep.protocol.wrappers import Horizon


def log_z(beliefs, belief, beta, mu):
    """By recursion over the outcomes."""
    found = beta * beliefs.final_reward(belief).double()
    if (live := ~beliefs.terminal(belief)).any():
        landed, prob, reward = beliefs.outcomes(belief[live])
        legal = beliefs.legal(belief[live])
        real, after = (prob > 0) & legal[..., None], torch.zeros(prob.shape, dtype=torch.float64)
        after[real] = log_z(beliefs, landed[real], beta, mu)
        log_prior = beliefs.log_prior(belief[live])
        by_action = (prob * (beta * reward + mu + after)).sum(2) + (0 if log_prior is None else log_prior)
        found[live] = by_action.masked_fill(~legal, -torch.inf).logsumexp(1)
    return found


def test_frozen_lake_has_its_known_value():
    beliefs = Beliefs(Horizon(from_id("FrozenLake-v1"), 5), 12)
    belief = beliefs.merge(torch.tensor([[[10, 0], [13, 0]]]), torch.ones(1, 2))
    assert float(log_z(beliefs, belief, 5, -1.5)) == pytest.approx(0.34910903, abs=1e-5)


def random_table(seed):
    """Five live states and two ends with final rewards. Action 2 is illegal in state 1."""
    rng = np.random.default_rng(seed)
    pairs = [(s, a) for s in range(5) for a in range(3) if (s, a) != (1, 2)]
    rows = [(s, a, rng.integers(7), p, rng.normal()) for s, a in pairs for p in rng.dirichlet([1, 1, 1])]
    ends = {5: 2.0, 6: -0.7}
    return zdeep.TabularMDP.from_transitions(*zip(*rows, strict=True), ends, log_prior=rng.normal(size=(7, 3)))


@pytest.mark.parametrize("seed", range(4))
def test_final_rewards_priors_and_masks_agree_with_the_solver(seed):
    mdp = random_table(seed)
    beliefs = Beliefs(Horizon(Table(mdp), 3), 8)
    belief = beliefs.merge(torch.tensor([[[0, 0], [1, 0], [0, 0]]]), torch.tensor([[1.0, 6.0, 1.0]]))
    expected = zdeep.exact.belief_log_z(mdp, [0.25, 0.75, 0, 0, 0, 0, 0], beta=1.5, mu=-0.3, horizon=3)
    assert float(log_z(beliefs, belief, 1.5, -0.3)) == pytest.approx(expected, abs=1e-5)


def test_a_point_belief_on_an_end_has_its_final_reward():
    beliefs = Beliefs(Table(random_table(0)), 4)
    points = beliefs.complete(torch.tensor([[5], [6], [2]]))
    assert beliefs.terminal(points).tolist() == [True, True, False]
    assert beliefs.final_reward(points)[:2].tolist() == pytest.approx([2, -0.7])


def test_a_belief_keeps_its_heaviest_states_and_says_what_it_loses():
    fan = ([0, 0, 0, 0, 1, 2, 3], 0, [1, 2, 3, 4, 4, 4, 4], [0.1, 0.2, 0.3, 0.4, 1, 1, 1], 0.0, [4])
    beliefs = Beliefs(Table(zdeep.TabularMDP.from_transitions(*fan)), 2)
    start = beliefs.start(1, None)
    landed, prob, _ = beliefs.outcomes(start)
    kept = beliefs.split(landed[:, 0, 0])
    assert kept.states.flatten().tolist() == [3, 2]
    assert kept.weights.flatten().tolist() == pytest.approx([0.6, 0.4])
    assert prob.flatten().tolist() == pytest.approx([0.6, 0.4])
    assert float(beliefs.overflow(start)) == pytest.approx(0.1)


def test_training_begins_at_live_beliefs_of_every_kind():
    beliefs = Beliefs(Table(random_table(0)), 4)
    states, weights, _ = beliefs.split(beliefs.training_start(20_000, torch.Generator().manual_seed(0)))
    assert set(states.flatten().tolist()) == {0, 1, 2, 3, 4}
    assert weights.sum(1).numpy() == pytest.approx(1)
    assert float(weights[weights[:, 1] > 0, 1].mean()) == pytest.approx(0.25, abs=0.01)  # the lesser of u and 1 - u
    assert float((weights[:, 1] > 0).double().mean()) == pytest.approx(0.3 * 0.8, abs=0.01)
    at_start = (states[:, 0, 0] == 0) & (weights[:, 1] == 0)
    assert float(at_start.double().mean()) == pytest.approx(0.1 + 0.6 / 5 + 0.3 / 25, abs=0.01)


def test_first_beliefs_cover_every_state_and_illegal_actions_lose_nothing():
    beliefs = Beliefs(Table(random_table(0), "fixed"), 1)
    assert beliefs.first_states.flatten().tolist() == [0, 1, 2, 3, 4]
    assert beliefs.overflow(beliefs.complete(torch.tensor([[1]])))[0, 2] == 0
