"""Todorov, "Efficient computation of optimal actions", PNAS 2009."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve
from scipy.special import rel_entr, softmax

from zdeep import classic
from zdeep.classic import LMDP, Schedule, choices, rows
from zdeep.core.segments import Floats, segment_max, segment_sum
from zdeep.exact.system import mean_reward
from zdeep.papers import problems
from zdeep.papers.canvas import Drawing, Figures, heat_map, on_grid, panels


def coin_and_detour() -> Drawing:
    figure, (coin, graph) = panels("Fig. 1: the cost of control", 2)
    heads = np.linspace(0, 1, 101)
    divergence = rel_entr(heads, 0.5) + rel_entr(1 - heads, 0.5)
    best = LMDP([[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]], [0, 1, 0], [1, 2]).solve().control[0, 1]
    coin.plot(heads, np.column_stack([heads, divergence, heads + divergence]), label=["state cost", "KL cost", "sum"])
    coin.axvline(best, color="k", linestyle=":", label=f"optimum, {best:.3f}")
    coin.set(title="a biased coin", xlabel="u(heads)")
    coin.legend()

    # States 0 and 1 are both two steps from the goal, 6. From 0 either way is as short; from 1 only one is.
    places = np.array([(0, 2.5), (0, 0.5), (1, 3), (1, 2), (1, 1), (0.7, -0.3), (2, 1.5), (1.4, -0.3), (2, 0.3)])
    source, target = np.transpose([(0, 2), (0, 3), (1, 4), (1, 5), (2, 6), (3, 6), (4, 6), (5, 7), (7, 8), (8, 6)])
    passive = sparse.csr_array((1 / np.bincount(source)[source], (source, target)), shape=(9, 9))
    cost_to_go = np.abs(LMDP(passive, np.arange(9) != 6, [6]).solve().cost_to_go)
    for one, other in zip(places[source], places[target], strict=True):
        graph.annotate("", other, one, arrowprops={"arrowstyle": "->", "shrinkA": 15, "shrinkB": 15})
    graph.scatter(
        places[:, 0], places[:, 1], s=800, c=["lightgreen", "salmon", *"wwww", "silver", *"ww"], edgecolors="k"
    )
    for (x, y), cost in zip(places, cost_to_go, strict=True):
        graph.text(x, y, f"{cost:.1f}", ha="center", va="center")
    graph.set(title="cost-to-go: two ways beat one", xlim=(-0.3, 2.3), ylim=(-0.8, 3.5), xticks=[], yticks=[])
    return figure, {"heads": best, "two_ways": cost_to_go[0], "one_way": cost_to_go[1]}


def paper_shortest_paths(graph: sparse.csr_array, goals: ArrayLike, rho: float) -> Floats:
    """v / rho from Eq. 8 as printed, in z itself: inf where z underflows."""
    at_goal = np.isin(np.arange(graph.shape[0]), goals)
    step = sparse.diags_array(np.exp(-rho) * ~at_goal) @ problems.random_walk(graph)
    z = spsolve((sparse.eye_array(len(at_goal)) - step).tocsc(), at_goal.astype(float), "MMD_AT_PLUS_A")
    with np.errstate(divide="ignore"):
        return -np.log(np.abs(z)) / rho


def shortest_paths() -> Drawing:
    n, rng = 3000, np.random.default_rng(0)
    node = np.append(np.arange(1, n), rng.integers(1, n, n // 5))  # a random recursive tree, and some more edges
    graph = sparse.csr_array((np.ones(len(node)), (node, rng.integers(node))), shape=(n, n))
    graph = (graph + graph.T).sign()
    goal_sets = [rng.choice(n, rng.integers(1, 6), replace=False) for _ in range(10)]
    hops = np.array([csgraph.dijkstra(graph, indices=goals, min_only=True) for goals in goal_sets])
    rhos = [5, 10, 15, 20, 25, 30, 40, 50, 60, 70, 100]
    plain = np.array([[paper_shortest_paths(graph, goals, rho) for goals in goal_sets] for rho in rhos])
    percent = {
        "rounded wrongly": 100 * np.mean(np.isfinite(plain) & (np.floor(plain) != hops), axis=(1, 2)),
        "underflowed": 100 * np.mean(np.isinf(plain), axis=(1, 2)),
    }
    ours = 100 * np.mean(np.array([classic.shortest_paths(graph, goals) for goals in goal_sets]) != hops)
    figure, (fit, errors) = panels(f"Fig. 2: shortest paths on a random graph of {n} nodes", 2)
    fit.plot(hops.ravel(), plain[rhos.index(40)].ravel(), "_", [0, hops.max()], [0, hops.max()], "r")
    fit.set(title="rho = 40", xlabel="distance", ylabel="v / rho")
    errors.plot(rhos, np.transpose(list(percent.values())), "o-", label=list(percent))
    errors.axhline(ours, color="k", linestyle=":", label="wrong in logs, automatic rho")
    errors.set(xlabel="rho", ylabel="% of nodes")
    errors.legend()
    return figure, {"rho": rhos, "percent_wrong_in_logs": ours} | {name: p.tolist() for name, p in percent.items()}


def repair_experiment(scale: float) -> tuple[Floats, Floats, dict[str, float]]:
    """The optimal and the embedded cost-to-go [50, 100], and how policies fare from a uniformly drawn state."""
    mdp = problems.machine_repair()
    p, cost = choices.dynamics(mdp), -mean_reward(mdp)
    final, embedding = -segment_max(-cost, mdp.state_ptr), classic.embed(mdp, scale)
    solutions = embedding.lmdp.solve_finite(49, scale * final)
    optimal, earned = [final], dict.fromkeys(["nearest", "greedy", "random"], final)
    for solution in reversed(solutions):
        optimal.insert(0, -segment_max(-cost - p @ optimal[0], mdp.state_ptr))
        policies = [embedding.nearest_policy(solution), embedding.greedy_policy(solution), 1 / mdp.n_actions]
        for name, policy in zip(earned, policies, strict=True):
            earned[name] = segment_sum(policy * (cost + p @ earned[name]), mdp.state_ptr)
    embedded = np.array([solution.cost_to_go / scale for solution in solutions] + [final])
    numbers = {f"percent_worse_{name}": 100 * (v.mean() / optimal[0].mean() - 1) for name, v in earned.items()}
    return (
        np.array(optimal),
        embedded,
        {"r_squared": np.corrcoef(np.ravel(optimal), embedded.ravel())[0, 1] ** 2} | numbers,
    )


def machine_repair() -> Drawing:
    (optimal, embedded, literal), (_, scaled, tuned) = repair_experiment(1.0), repair_experiment(7.0)
    figure, axes = panels("Fig. 3: machine repair, embedded", 3)
    for panel, table, title in zip(
        axes, (embedded, optimal), ("embedded cost-to-go", "optimal cost-to-go"), strict=False
    ):
        heat_map(panel, table.T, title, origin="lower", aspect="auto", vmin=0, vmax=optimal.max())
        panel.set(xlabel="time", ylabel="wear")
    for table, numbers, name in [(embedded, literal, "as printed"), (scaled, tuned, "costs times 7")]:
        axes[2].plot(optimal.ravel(), table.ravel(), ".", markersize=1, label=f"{name}: R² {numbers['r_squared']:.3f}")
    axes[2].axline((0, 0), slope=1, color="r")
    axes[2].set(xlabel="optimal", ylabel="embedded")
    axes[2].legend(markerscale=8)
    return figure, {"as printed": literal, "costs times 7": tuned}


def learning_experiment(steps: int, snapshots: int, seeds: int) -> dict[str, Floats]:
    """For each learner [2, snapshots]: the relative error of its cost-to-go, and what its policy pays over the optimum.

    A policy's cost is that of at most 100 steps from a uniformly drawn state, so that it is finite for any policy.
    """
    lmdp = problems.obstacle_grid()[0]
    twin, passive, truth = problems.symbolic_twin(lmdp), lmdp.passive, lmdp.solve().cost_to_go
    p, twin_cost = choices.dynamics(twin), -mean_reward(twin)

    def paid(learned_z: bool, by_state: Floats, by_choice: Floats) -> float:
        if learned_z:
            chain = softmax(np.where(passive.toarray() > 0, by_state, -np.inf), axis=1)  # the walk is uniform
            cost = lmdp.cost + rel_entr(chain, passive.toarray()).sum(axis=1)
        else:
            average = choices.by_state(twin, rows.row_greedy(by_choice, twin.state_ptr))
            chain, cost = (average @ p).toarray(), average @ twin_cost
        total = np.zeros(len(cost))
        for _ in range(100):
            total = cost + chain @ total
        return total.mean() / truth.mean()

    learners = {
        "Z, random": partial(classic.lmdp_z_learning, lmdp),
        "Z, greedy": partial(classic.lmdp_z_learning, lmdp, greedy=True),
        "Q, random": partial(classic.q_learning, twin, epsilon=1.0),
        "Q, greedy": partial(classic.q_learning, twin, epsilon=0.1),
    }
    curves = {name: np.zeros((2, snapshots)) for name in learners}
    for name, learn in learners.items():
        for seed in range(seeds):
            run = learn(Schedule(steps, decay=5000 if name[0] == "Z" else 40_000, snapshots=snapshots, seed=seed))
            curves[name][0] += np.abs(run.by_state + truth).mean(axis=1) / truth.mean() / seeds
            curves[name][1] += np.array([*map(partial(paid, name[0] == "Z"), run.by_state, run.by_choice)]) / seeds
    return curves


def learning() -> Drawing:
    (lmdp, free), steps = problems.obstacle_grid(), np.arange(1, 26) * 2000
    curves = learning_experiment(int(steps[-1]), len(steps), seeds=10)
    figure, (grid, error, cost) = panels("Fig. 4: Z-learning and Q-learning, means of 10 runs", 3)
    heat_map(grid, on_grid(lmdp.solve().cost_to_go, free), "optimal cost-to-go")
    for name, curve in curves.items():
        error.plot(steps, curve[0], label=name)
        cost.plot(steps, curve[1])
    error.set(xlabel="step", ylabel="relative error")
    cost.set(xlabel="step", ylabel="the policy's cost over the optimal cost")
    error.legend()
    return figure, {"error_after_10000_steps": {name: c[0, steps == 10_000].item() for name, c in curves.items()}}


def car() -> Drawing:
    problem, rng = classic.car_on_hill(), np.random.default_rng(0)
    lmdp, start = problem.lmdp, [-2.5, 0.0]
    solution = lmdp.solve()
    figure, (hill, convergence, forward, inverse) = panels("Fig. 5: the car on a hill", 2, 2)
    hill.plot(problem.axes[0], 2 - 2 * np.exp(-(problem.axes[0] ** 2) / 2))
    hill.axvspan(2.45, 2.55, color="tab:green")
    hill.set(title="the road and the parking place", xlabel="position", ylabel="height")

    steps = np.arange(10, 221, 10)
    iterates = [classic.power_iteration(lmdp.mdp, steps=int(n), tol=0).log_z for n in steps]
    convergence.semilogy(steps, np.abs(np.array(iterates) + solution.cost_to_go).max(axis=1))
    convergence.set(title="Z iteration", xlabel="step", ylabel="largest error of the cost-to-go")

    sources = np.repeat(np.flatnonzero(lmdp.live), 20)
    landings = rows.draw(solution.control, np.cumsum(solution.control.data), sources, rng)
    counts = sparse.csr_array((np.ones(len(sources)), (sources, landings)), shape=lmdp.passive.shape)
    found = classic.inverse_control(lmdp.passive, counts)
    compared = found.group == np.bincount(found.group[found.group >= 0]).argmax()
    inferred = np.where(compared, found.cost_to_go, np.nan)
    inferred -= np.nanmean(inferred[lmdp.terminal])
    for panel, table, title in [(forward, solution.cost_to_go, "optimal"), (inverse, inferred, "inferred")]:
        style = {"origin": "lower", "aspect": "auto", "extent": (-3, 3, -9, 9), "vmax": solution.cost_to_go.max()}
        heat_map(panel, table.reshape(problem.shape).T, f"{title} cost-to-go", vmin=0, **style)
        panel.set(xlabel="position", ylabel="speed")

    starts = np.vstack([start, start, rng.uniform([-3, -9], [3, 9], (998, 2))])
    drives = problem.simulate(problem.feedback(solution), starts, 600)
    forward.plot(*drives[:, :2].transpose(2, 0, 1), "k", linewidth=0.8)
    forward.plot(*problem.points[classic.most_likely_trajectory(lmdp, int(problem.nearest(start)))].T, "m", linewidth=2)
    return figure, {
        "parked_of_1000": int((drives[-1] == drives[-2]).all(axis=1).sum()),
        "transitions": len(sources),
        "share_of_states_inferred": compared.mean(),
        "inferred_r_squared": np.corrcoef(inferred[compared], solution.cost_to_go[compared])[0, 1] ** 2,
    }


FIGURES: Figures = {
    "fig1": coin_and_detour,
    "fig2": shortest_paths,
    "fig3": machine_repair,
    "fig4": learning,
    "fig5": car,
}
