"""Rahme & Adams, "A Theoretical Connection Between Statistical Physics and Reinforcement Learning"."""

import numpy as np

from zdeep import exact
from zdeep.classic import Schedule, boltzmann_policy, power_iteration, q_learning, z_learning
from zdeep.envs.maze import Maze
from zdeep.envs.tree import Tree
from zdeep.papers.canvas import Drawing, Figures, panels
from zdeep.protocol.listing import list_states


def tree() -> Drawing:
    mdp, betas = list_states(Tree()).mdp, np.linspace(0, 8, 33)
    policies = {
        "partition function": np.array([exact.solve(mdp, beta, 0.0).choice_policy[:3] for beta in betas]),
        "Boltzmann (Eq. 11)": np.array([boltzmann_policy(mdp, beta).choice_policy[:3] for beta in betas]),
    }
    figure, axes = panels("Fig. 1: the first action on the decision tree", 2)
    for panel, (name, policy) in zip(axes, policies.items(), strict=True):
        for action, label in enumerate(["two good leaves", "one good leaf", "one bad leaf"]):
            panel.plot(betas, policy[:, action], ["-", "--", ":"][action], label=label)
        panel.set(title=name, xlabel="beta", ylabel="probability", ylim=(0, 0.7))
    axes[1].legend()
    return figure, {name: {"beta 0": p[0].tolist(), "beta 8": p[-1].tolist()} for name, p in policies.items()}


def algorithms() -> Drawing:
    mdp, mu = list_states(Maze(size=11)).mdp, -1.5
    log_z, value = exact.solve(mdp, 1.0, mu).log_z, exact.optimal(mdp, 1.0).value
    figure, (planning, learning) = panels("Sections 2.4 and 4.2 on an 11 x 11 maze", 2)
    steps = np.arange(1, 91)
    errors = [np.abs(power_iteration(mdp, 1.0, mu, steps=int(n), tol=0).log_z - log_z).max() for n in steps]
    planning.semilogy(steps, errors)
    planning.set(title="power iteration", xlabel="step", ylabel="largest error of log Z")

    schedule = Schedule(10_000, decay=np.inf, snapshots=100)
    numbers = {"power iteration": {"steps": int(steps[-1]), "largest_error": errors[-1]}}
    for name, learned, truth in [
        ("Z, Boltzmann", z_learning(mdp, schedule, mu=mu), log_z),
        ("Z, epsilon-greedy", z_learning(mdp, schedule, mu=mu, exploration="epsilon_greedy"), log_z),
        ("Q, epsilon-greedy", q_learning(mdp, schedule), value),
    ]:
        error = np.abs((learned.by_state - truth) @ mdp.start / (truth @ mdp.start))
        learning.plot(learned.steps, error, label=name)
        numbers[name] = {"steps": schedule.steps, "relative_error": error[-1]}
    learning.set(title="learning", xlabel="step", ylabel="relative error at the start")
    learning.legend()
    return figure, numbers


FIGURES: Figures = {"fig1": tree, "algorithms": algorithms}
