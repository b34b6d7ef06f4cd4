import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import rel_entr, softmax

from zdeep.classic import embed
from zdeep.core.errors import InputError
from zdeep.core.mdp import TabularMDP
from zdeep.papers.todorov import repair_experiment


def test_every_action_keeps_its_cost_and_the_state_cost_is_the_largest():
    rng = np.random.default_rng(0)
    p, cost = rng.dirichlet(np.ones(4), (2, 4)), 1 + rng.random((4, 2))
    lmdp = embed(TabularMDP.from_arrays(p, -cost), scale=2).lmdp
    passive = lmdp.passive.toarray()
    np.testing.assert_allclose(lmdp.cost + rel_entr(p, passive).sum(axis=2), 2 * cost.T, atol=1e-9)

    def state_costs(logits):
        return 2 * cost[0] - rel_entr(p[:, 0], softmax(logits)).sum(axis=1)

    agree = {"type": "eq", "fun": lambda logits: np.diff(state_costs(logits))}
    best = minimize(lambda logits: -state_costs(logits)[0], np.zeros(4), constraints=agree, tol=1e-12)
    assert lmdp.cost[0] == pytest.approx(-best.fun, abs=1e-6)


def test_weighted_shortest_paths_keep_the_cheapest_of_twin_actions():
    mdp = TabularMDP.from_transitions([0, 0, 0, 1], [0, 1, 2, 0], [1, 1, 2, 2], 1.0, [-5, -1, -4, -2], {2: -1.0})
    embedding = embed(mdp, scale=30)
    solution = embedding.lmdp.solve()
    np.testing.assert_allclose(solution.cost_to_go / 30, [4, 3, 1])
    assert embedding.nearest_policy(solution).tolist() == embedding.greedy_policy(solution).tolist() == [0, 1, 0, 1]


def test_machine_repair():
    literal, scaled = repair_experiment(1.0)[2], repair_experiment(7.0)[2]
    assert literal["r_squared"] == pytest.approx(0.966, abs=5e-4)
    assert literal["percent_worse_nearest"] == pytest.approx(5.6, abs=0.15)
    assert literal["percent_worse_random"] == pytest.approx(64.9, abs=0.05)
    assert scaled["r_squared"] == pytest.approx(0.980, abs=5e-4)
    assert scaled["percent_worse_greedy"] == pytest.approx(0.70, abs=0.005)


def test_what_cannot_be_embedded():
    blend = TabularMDP.from_transitions(0, [0, 1, 2, 2], [1, 2, 1, 2], [1, 1, 0.5, 0.5], -1.0, [1, 2])
    with pytest.raises(InputError, match="state 0 cannot be embedded"):
        embed(blend)
    with pytest.raises(InputError, match="state 1 is a dead end"):
        embed(TabularMDP.from_transitions(0, [0, 1], [1, 2], 1.0, -1.0, [2]))
