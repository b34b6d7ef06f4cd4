"""Rahme & Adams, "A Theoretical Connection Between Statistical Physics and Reinforcement Learning"."""

import gymnasium
import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from zdeep import exact
from zdeep import functional as zf
from zdeep.classic import Schedule, boltzmann_policy, power_iteration, q_learning, z_learning
from zdeep.core.mdp import TabularMDP
from zdeep.core.pomdp import TabularPOMDP
from zdeep.core.segments import Floats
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


def minimise_delta(mdp: TabularMDP, beta: float, mu: float, in_logs: bool) -> list[Floats]:
    """The iterates of L-BFGS on Delta (section 3.2), for Z(rho) = prod_s theta_s^rho_s. Each is log theta [S]."""
    model, live = TabularPOMDP.blind(mdp), torch.from_numpy(~mdp.terminal)
    pushed = torch.from_numpy(model.transition.toarray()).view(mdp.n_actions, mdp.n_states, -1)[:, live]
    gain = torch.from_numpy(beta * model.reward + mu + model.log_prior)[:, live]

    def everywhere(free: Tensor) -> Tensor:
        return torch.from_numpy(beta * mdp.final_reward).masked_scatter(live, free)

    def delta_and_gradient(values: Floats) -> tuple[float, Floats]:
        free = torch.tensor(values, requires_grad=True)
        log_z_sa = (gain + pushed @ everywhere(free)).T
        delta = zf.belief_loss(free, log_z_sa, in_logs=in_logs, ceiling=10.0).mean()
        return delta.item(), torch.autograd.grad(delta, free)[0].numpy()

    iterates = [np.zeros(int(live.sum()))]
    options = {"maxiter": 1000, "ftol": 0, "gtol": 1e-14}
    minimize(delta_and_gradient, iterates[0], jac=True, method="L-BFGS-B", callback=iterates.append, options=options)
    return [everywhere(torch.from_numpy(free)).numpy() for free in iterates]


def delta() -> Drawing:
    lake = TabularMDP.from_gymnasium(gymnasium.make("FrozenLake-v1"))
    small, large = (list_states(Maze(size=size, slip=0.2)).mdp for size in (5, 7))
    cases = {"FrozenLake, beta 2": (lake, 2.0), "slippery 5 x 5 maze, beta 0.1": (small, 0.1)}
    cases["slippery 7 x 7 maze, beta 2"] = large, 2.0
    figure, axes = panels("Section 3.2: the minimum of Delta is the variational solution", len(cases))
    numbers: dict[str, dict[str, float]] = {}
    for panel, (name, (mdp, beta)) in zip(axes, cases.items(), strict=True):
        log_z = exact.solve(mdp, beta, -1.5).log_z
        numbers[name] = {"lowest log Z": float(log_z.min())}
        for label, in_logs in (("on Z", False), ("in logs", True)):
            errors = np.abs(np.array(minimise_delta(mdp, beta, -1.5, in_logs)) - log_z).max(1)
            panel.semilogy(errors, label=label)
            numbers[name][f"largest error, {label}"] = float(errors[-1])
        panel.set(title=name, xlabel="step of L-BFGS", ylabel="largest error of log Z", ylim=(1e-12, 1e3))
    axes[0].legend()
    return figure, numbers


FIGURES: Figures = {"fig1": tree, "delta": delta, "algorithms": algorithms}
