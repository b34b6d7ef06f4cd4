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
        ("shuttle.95.POMDP", 32.8897),
        ("test12.MDP", 15.7895),
    ],
)
def test_the_bound_is_the_published_optimum_where_the_graph_closes(data, name, published):
    pomdp, gamma = read_pomdp(data / "pomdp" / name)
    bounds = Ceilings(pomdp, csr_array(pomdp.mdp.start[None]), Ensemble(50.0, -1.0, gamma))
    assert bounds.best_return == pytest.approx(published, abs=1e-4)
