"""The graph of beliefs and the upper bounds, against plain recursion and published values."""

import math

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.special import logsumexp

import zdeep
from zdeep.core.ensemble import Ensemble
from zdeep.core.pomdp import TabularPOMDP
from zdeep.exact import ceilings
from zdeep.exact.belief import BeliefGraph
from zdeep.exact.ceilings import Ceilings
from zdeep.exact.grid import onto_grid
from zdeep.formats.pomdp import read_pomdp


def recursion(belief, t, o, r, steps, gamma, best):
    if not steps:
        return 0.0
    joint = np.einsum("s,asn,ano->aon", belief, t, o)
    later = [sum(j.sum() * recursion(j / j.sum(), t, o, r, steps - 1, gamma, best) for j in row) for row in joint]
    return best(r @ belief + gamma * np.array(later))


def random_model(seed):
    rng = np.random.default_rng(seed)
    t, o, r = rng.dirichlet([0.5] * 3, (2, 3)), rng.dirichlet([0.7] * 2, (2, 3)), rng.normal(size=(2, 3))
    start = rng.dirichlet([1] * 3)
    return TabularPOMDP(zdeep.TabularMDP.from_arrays(t, r.T, [], start=start), csr_array(o.reshape(6, 2))), t, o, r


@pytest.mark.parametrize("seed", range(3))
def test_the_graph_agrees_with_recursion(seed):
    pomdp, t, o, r = random_model(seed)
    graph = BeliefGraph(pomdp, csr_array(pomdp.mdp.start[None]))
    graph.expand_all(math.inf, 4)
    found = zdeep.exact.solve(graph.mdp(), 2.0, -0.3, gamma=0.9, horizon=4).log_z[0]
    assert found == pytest.approx(recursion(pomdp.mdp.start, t, o, 2 * r - 0.3, 4, 0.9, logsumexp))


@pytest.mark.parametrize("divisions", [1, 8, 512])
def test_a_belief_is_the_mean_of_the_grid_points_around_it(divisions):
    rng = np.random.default_rng(0)
    beliefs = rng.random((200, 7)) ** 8 * (rng.random((200, 7)) < 0.6)
    beliefs[:3], beliefs[~beliefs.any(1)] = (
        [[0, 1, 0, 0, 1, 0, 0], [1] * 7, [1e-300, 0, 1, 0, 0, 0, 1e-30]],
        np.eye(7)[2],
    )
    beliefs /= beliefs.sum(1, keepdims=True)
    row, weight, corners = onto_grid(csr_array(beliefs), divisions)
    corners, mean = corners.toarray(), np.zeros_like(beliefs)
    np.add.at(mean, row, weight[:, None] * corners)
    assert mean == pytest.approx(beliefs, abs=1e-12)
    assert (weight > 0).all()
    assert (corners * divisions % 1 == 0).all()
    assert (corners.sum(1) == 1).all()
    assert (np.abs(corners - beliefs[row]) <= 1 / divisions).all()
    assert not corners[beliefs[row] == 0].any()


@pytest.mark.parametrize("seed", range(3))
def test_finer_grids_come_down_to_the_recursion(seed):
    pomdp, t, o, r = random_model(seed)
    exact, excess = recursion(pomdp.mdp.start, t, o, 5 * r, 4, 0.9, logsumexp), []
    for divisions in (2, 16, 512):
        graph = BeliefGraph(pomdp, csr_array(pomdp.mdp.start[None]), divisions=divisions)
        graph.expand_all(math.inf, 4)
        excess.append(zdeep.exact.solve(graph.mdp(), 5.0, 0.0, gamma=0.9, horizon=4).log_z[0] - exact)
    assert excess[0] > excess[1] > excess[2] > 0
    assert excess[2] < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_the_bounds_hold_with_any_effort_and_close_with_enough(seed, monkeypatch):
    pomdp, t, o, r = random_model(seed)
    start, ensemble = csr_array(pomdp.mdp.start[None]), Ensemble(2.0, -0.3, 0.15)  # six steps leave out 1e-5
    log_z = recursion(pomdp.mdp.start, t, o, 2 * r - 0.3, 6, 0.15, logsumexp)
    value = recursion(pomdp.mdp.start, t, o, r, 6, 0.15, np.max)
    tight = Ceilings(pomdp, start, ensemble)
    assert (tight.log_z, tight.best_return) == pytest.approx((log_z, value), abs=2e-4)
    monkeypatch.setattr(ceilings, "MAX_WORK", 0)
    loose = Ceilings(pomdp, start, ensemble)
    assert loose.log_z > tight.log_z + 1e-5
    assert loose.best_return > value - 2e-4


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("tiger.95.POMDP", 19.3714),
        ("1d.POMDP", 1.2603),
        ("cheese.95.POMDP", 3.4862),
        ("paint.95.POMDP", 3.2936),
        ("shuttle.95.POMDP", 32.8897),
        ("test12.MDP", 15.7895),
    ],
)
def test_the_bound_is_the_published_optimum_where_the_graph_closes(data, name, published):
    pomdp, gamma = read_pomdp(data / "pomdp" / name)
    bounds = Ceilings(pomdp, csr_array(pomdp.mdp.start[None]), Ensemble(50.0, -1.0, gamma))
    assert bounds.best_return == pytest.approx(published, abs=1e-4)
