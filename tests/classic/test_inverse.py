import numpy as np
import pytest
from scipy import sparse

from zdeep.classic import LMDP, inverse_control
from zdeep.core.errors import InputError
from zdeep.papers.problems import grid_graph, random_walk


def walk(king):
    passive, rng = random_walk(grid_graph(np.ones((7, 7), bool), king)), np.random.default_rng(0)
    lmdp = LMDP(passive, 2 * rng.random(49), [48])
    solution = lmdp.solve()
    return lmdp, solution, sparse.diags_array(rng.uniform(50, 150, 49) * lmdp.live) @ solution.control


def test_exact_counts_give_the_costs():
    lmdp, solution, counts = walk(king=True)
    found = inverse_control(lmdp.passive, counts)
    np.testing.assert_allclose(found.cost[:48], lmdp.cost[:48], atol=1e-8, rtol=0)
    np.testing.assert_allclose(found.cost_to_go, solution.cost_to_go - solution.cost_to_go.min(), atol=1e-8, rtol=0)
    assert np.isnan(found.cost[48])
    assert found.steps <= 10


def test_a_bipartite_walk_has_two_free_constants():
    lmdp, solution, counts = walk(king=False)
    found = inverse_control(lmdp.passive, counts)
    np.testing.assert_array_equal(found.group != found.group[0], np.arange(49) % 2)
    assert np.isnan(found.cost).all()
    found = inverse_control(lmdp.passive, counts, known={state: solution.cost_to_go[state] for state in (47, 48)})
    np.testing.assert_allclose(found.cost[:48], lmdp.cost[:48], atol=1e-8, rtol=0)


def test_samples_give_estimates_and_states_never_landed_on_are_masked():
    lmdp, solution, _ = walk(king=True)
    rng, control = np.random.default_rng(1), solution.control.toarray()
    plenty = inverse_control(lmdp.passive, rng.multinomial(100_000, control))
    assert np.abs(plenty.cost - lmdp.cost)[:48].mean() < 0.02
    counts = rng.multinomial(2, control)
    few = inverse_control(lmdp.passive, counts)
    assert (counts.sum(axis=0) == 0).any()
    np.testing.assert_array_equal(np.isnan(few.cost_to_go), counts.sum(axis=0) == 0)


@pytest.mark.parametrize(
    ("counts", "known", "message"),
    [
        ([[0, 1, 0], [0, 0, 0], [4, 0, 0]], None, "from state 2 to state 0"),
        ([[0, 1, 0], [0, 0, 0], [0, 0, 0]], {2: 0.0}, "state 2"),
        ([[1, 1, 0], [0, 0, 0], [0, 0, 0]], {0: 0.0, 1: 1.0}, "state 1"),
        (np.zeros((3, 3)), None, "no transition"),
        (np.ones((2, 2)), None, "shape"),
    ],
)
def test_bad_data(counts, known, message):
    with pytest.raises(InputError, match=message):
        inverse_control([[0.5, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0.5]], counts, known)
