from collections import Counter
from itertools import pairwise

import networkx
import numpy as np
import pytest
import torch
from scipy import special

from zdeep import DivergenceError, InputError, TabularMDP, ZDeepWarning, fit_rewards, log_likelihood

NAMES = ["minutes", "toll", "u_turns"]


def values(by_name):
    return np.array(list(by_name.values()))


def test_a_horizon_gives_the_logit_over_the_list_of_all_walks(town):
    fitted = fit_rewards(town.graph, town.trips, NAMES, errors="hessian", horizon=6)
    coef, information, flows = values(fitted.coef), 0, Counter()
    for pair, sums in town.sums.items():
        chances = special.softmax(sums @ coef)
        information += 40 * np.cov(sums.T, aweights=chances, bias=True)
        for walk, chance in zip(town.walks[pair], chances, strict=True):
            for edge in pairwise(walk):
                flows[edge] += 40 * chance
    log_z = [special.logsumexp(town.sums[trip[0], trip[-1]] @ coef) for trip in town.trips]
    observed = np.array([town.totals(trip) for trip in town.trips])
    assert sum(40 * special.softmax(sums @ coef) @ sums for sums in town.sums.values()) == pytest.approx(
        observed.sum(0)
    )
    assert fitted.log_prob() == pytest.approx(observed @ coef - log_z)
    assert fitted.covariance == pytest.approx(np.linalg.inv(information))
    assert fitted.visits() == pytest.approx({edge: flows[edge] for edge in town.graph.edges})


def test_shaped_rewards_change_no_derivative(town, monkeypatch):
    shared = fit_rewards(town.graph, town.trips, NAMES)
    flows = shared.visits()
    monkeypatch.setattr("zdeep.rewards.destinations.SMALLEST_Z", 0.05)  # as if most Z were to underflow
    shaped = fit_rewards(town.graph, town.trips, NAMES)
    assert shaped.coef == pytest.approx(shared.coef)
    assert shaped.covariance == pytest.approx(shared.covariance)
    assert shaped.visits() == pytest.approx(flows)


@pytest.mark.parametrize("names", [NAMES, NAMES[:2]])
def test_one_lu_agrees_with_a_solve_for_each_destination(town, monkeypatch, names):
    trips = [(trip[:2], trip[-1]) if i % 3 == 0 else trip for i, trip in enumerate(town.trips)]  # some are cut short
    shared = fit_rewards(town.graph, trips, names)
    flows = shared.visits()
    monkeypatch.setattr("zdeep.rewards.destinations.SMALLEST_PIVOT", np.inf)
    apart = fit_rewards(town.graph, trips, names)
    assert shared.coef == pytest.approx(apart.coef)
    assert shared.covariance == pytest.approx(apart.covariance)
    assert flows == pytest.approx(apart.visits())


def test_one_destination_is_the_table_of_walks_to_it(town):
    trips = [trip for trip in town.trips if trip[-1] == 8]
    graph, minutes = town.graph, np.zeros((9, 4))
    for node in graph:
        minutes[node, : len(graph[node])] = [edge["minutes"] for edge in graph[node].values()]
    paths = [(trip, [list(graph[a]).index(b) for a, b in pairwise(trip)]) for trip in trips]
    table = fit_rewards(TabularMDP.from_networkx(graph, 8, None), paths, {"minutes": minutes})
    fitted = fit_rewards(graph, trips, ["minutes", "links"], fixed={"links": -1})
    assert fitted.coef["minutes"] == pytest.approx(table.coef["minutes"])
    assert fitted.stderr["minutes"] == pytest.approx(table.stderr["minutes"])
    assert [fitted.policy(8)[4, node] for node in graph[4]] == pytest.approx(table.policy(4))


@pytest.mark.parametrize("gamma", [1.0, 0.8])
@pytest.mark.parametrize("seed", range(2))
def test_gradients_of_edges_and_turns_agree_with_finite_differences(town, seed, gamma):
    generator, trips = torch.Generator().manual_seed(seed), [*town.trips[::40], ([0, 1, 4], 8)]
    weights = (-1.5 - torch.rand(24, generator=generator, dtype=torch.float64)).requires_grad_()

    def of_turns(own):
        return log_likelihood(
            town.graph, trips, lambda before, edge: own[edge] + (before >= 0) * own[before] / 3, gamma
        )

    assert torch.autograd.gradcheck(of_turns, weights, fast_mode=True)
    assert torch.autograd.gradcheck(lambda own: log_likelihood(town.graph, trips, own, gamma), weights, fast_mode=True)


@pytest.mark.parametrize("in_logs", [False, True])
def test_a_z_that_underflows_is_shaped_or_solved_in_logs(monkeypatch, in_logs):
    if in_logs:
        monkeypatch.setattr("zdeep.rewards.destinations.SMALLEST_PIVOT", np.inf)
    else:
        monkeypatch.delattr("zdeep.rewards.destinations.Network.towards")
    graph = networkx.MultiDiGraph()
    for node in range(30):
        graph.add_edges_from([(node, node + 1, {"slow": 0, "far": 1}), (node, node + 1, {"slow": 1, "far": 1})])
    trips = [[(node, node + 1, int(node % 5 == 0)) for node in range(end)] for end in (5, 30, 30)]
    fitted = fit_rewards(graph, trips, ["slow", "far"], errors="hessian", fixed={"far": -40})
    assert fitted.coef["slow"] == pytest.approx(np.log(13 / 52))
    assert fitted.stderr["slow"] == pytest.approx(np.sqrt(1 / 13 + 1 / 52))
    assert (fitted.visits()[0, 1, 1], fitted.visits()[29, 30, 0]) == pytest.approx((3 * 0.2, 2 * 0.8))
    with pytest.raises(InputError, match="path 0, step 0: several edges lead from 0 to 1"):
        fit_rewards(graph, [[0, 1]], ["slow"])


def test_a_cycle_through_the_destination_may_pay():
    graph = networkx.DiGraph([("a", "b", {"x": 1}), ("b", "c", {"x": 1}), ("a", "c", {"x": 1}), ("c", "a", {"x": 1})])
    fitted = fit_rewards(graph, [["a", "b", "c"]] * 9 + [["a", "c"]], ["x"])
    assert fitted.coef["x"] == pytest.approx(np.log(9))


def test_a_cheap_cycle_that_no_trip_meets_does_not_trap_the_fit():
    """Z is finite where x + y < 0, and Newton's steps make for the wrong side of that."""
    graph = networkx.DiGraph()
    graph.add_edges_from(["ab", "bc", "ac", "de", "ef", "df", "gh", "hg", "hc", "hf"], x=0, y=0)
    graph.add_edges_from([("a", "b", {"x": 1}), ("d", "e", {"y": 1}), ("g", "h", {"x": 1, "y": 1})])
    trips = [list(trip) for trip in ["abc"] + ["ac"] * 150 + ["def"] * 100 + ["df"]]
    assert fit_rewards(graph, trips, ["x", "y"]).coef == pytest.approx({"x": -np.log(150), "y": np.log(100)})
    with pytest.raises(DivergenceError, match="the likelihood rises until Z is infinite"):
        fit_rewards(graph, trips[:50] + trips[150:], ["x", "y"])


def test_a_first_guess_from_few_destinations_changes_nothing(town, monkeypatch):
    whole = fit_rewards(town.graph, town.trips, NAMES)
    monkeypatch.setattr("zdeep.rewards.graph.FEW", 1)
    assert fit_rewards(town.graph, town.trips, NAMES).coef == pytest.approx(whole.coef, abs=1e-4)


def test_a_function_of_turns_and_an_undirected_graph(town):
    streets = networkx.Graph(town.graph)
    built_in = fit_rewards(networkx.DiGraph(streets), town.trips, ["minutes", "u_turns"])
    fitted = fit_rewards(streets, town.trips, {"time": "minutes", "back": lambda a, b, c: a == c})
    assert values(fitted.coef) == pytest.approx(values(built_in.coef))
    policy = fitted.policy(2)
    assert policy[None, (0, 1)] * policy[(0, 1), (1, 2)] == pytest.approx(np.exp(fitted.log_prob([[0, 1, 2]])[0]))


def test_closing_a_road_moves_its_trips():
    graph = networkx.DiGraph()
    for via, toll in (("a", 0), ("b", 1), ("c", 1)):
        graph.add_edges_from([("home", via, {"toll": toll}), (via, "work", {"toll": 0})])
    trips = [["home", via, "work"] for via in "aaaaaabbbc"]
    fitted = fit_rewards(graph, trips, ["toll"])
    closed = fitted.on(networkx.restricted_view(graph, [], [("home", "b")]))
    assert fitted.visits()["home", "c"] == pytest.approx(2)
    assert closed.visits()["home", "c"] == pytest.approx(10 / 4)
    assert closed.visits([["home", "work"]] * 100)["a", "work"] == pytest.approx(75)
    with pytest.warns(ZDeepWarning, match="path 6, step 0: there is no edge from 'home' to 'b'"):
        assert np.exp(closed.log_prob()) == pytest.approx([0.75] * 6 + [0] * 3 + [0.25])
    with pytest.warns(ZDeepWarning, match="1 of the trips are left out: path 1 has no way from 'work' to 'a'"):
        assert closed.visits([["b", "work"], ["work", "a"]])["b", "work"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("trip", "features", "message"),
    [
        ([0, 1, 5], NAMES, "path 1, step 1: there is no edge from 1 to 5"),
        ([0, 1, "x"], NAMES, "path 1, step 1: the graph has no node 'x'"),
        ([0, 1, 2, 1], NAMES, "path 1, step 1: it leaves its destination 1"),
        (([0, 1], 99), NAMES, "the graph has no node 99, its destination"),
        ([(0, 1), (2, 5)], NAMES, r"path 1, step 1: the edge \(2, 5\) does not begin where"),
        ([0], NAMES, "path 1 takes no step"),
        ([0, 1], ["km"], r"the edge \(0, \d\) has no 'km'; its features can be 'minutes', 'toll', 'links', 'u_turns'"),
        ([0, 1], {"a": "minutes", "b": "minutes"}, "'a' and 'b' cannot be told apart"),
        ([0, 1], ["links"], "'links' predicts some choices perfectly: no path could have less"),
    ],
)
def test_what_cannot_be_fitted_is_named(town, trip, features, message):
    with pytest.raises(InputError, match=message):
        fit_rewards(town.graph, [[0, 1, 2], trip], features)
