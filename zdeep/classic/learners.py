"""Tabular learning from sampled steps: Z-learning, geometric and arithmetic, and Q-learning as their baseline."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from zdeep.classic import choices, rows
from zdeep.classic.lmdp import LMDP
from zdeep.core.compiled import compiled_lazily
from zdeep.core.ensemble import Backup, Ensemble
from zdeep.core.errors import InputError
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Floats, Ints, segment_max

Exploration = Literal["boltzmann", "epsilon_greedy"]


@dataclass(frozen=True)
class Schedule:
    """Step t learns at the rate alpha decay / (decay + t).

    Attributes:
        steps: How many to take.
        alpha: The first rate, above 0 and at most 1.
        decay: The steps after which it has halved; inf for a constant rate.
        episode_steps: Episodes restart after so many.
        snapshots: How many evenly spaced copies of the table to keep.
        seed: Of all that is drawn.

    Raises:
        InputError: If a count, `alpha` or `decay` is out of range.
    """

    steps: int = 100_000
    alpha: float = 1.0
    decay: float = 5000.0
    episode_steps: int = 1000
    snapshots: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("steps", "episode_steps", "snapshots"):
            rows.require_count(name, getattr(self, name))
        rows.require(0 < self.alpha <= 1, "alpha", "above 0 and at most 1", self.alpha)
        rows.require(self.decay > 0, "decay", "positive", self.decay)


@dataclass(frozen=True, eq=False, repr=False)
class Learned:
    """Snapshots of a learner: log Z for the Z-learners, and values for Q-learning. The last is the final one."""

    steps: Ints  # [K]
    by_state: Floats  # [K, S]
    by_choice: Floats  # [K, C]


class _Rule(NamedTuple):
    beta: float = 1.0
    mu: float = 0.0
    gamma: float = 1.0
    epsilon: float = 0.0
    hard: bool = False  # a state is worth its best choice, not their sum
    arithmetic: bool = False
    boltzmann: bool = False
    tilted: bool = False  # landing states are drawn in proportion to p z


def z_learning(
    mdp: TabularMDP,
    schedule: Schedule | None = None,
    beta: float = 1.0,
    mu: float = 0.0,
    gamma: float = 1.0,
    exploration: Exploration = "boltzmann",
    epsilon: float = 0.1,
    backup: Backup = "variational",
) -> Learned:
    """Learn Z(s, a) from sampled steps, beginning at Z = 1.

    Args:
        mdp: The problem.
        schedule: By default `Schedule()`.
        beta: The inverse temperature.
        mu: What each step adds to log Z.
        gamma: The discount.
        exploration: "boltzmann" follows the present policy, Z(s, a) / Z(s).
        epsilon: The chance of a uniform action, under "epsilon_greedy".
        backup: "variational" is the geometric rule (Rahme & Adams, Eq. 22), and "averaged" the arithmetic one.

    Returns:
        K snapshots of log Z, the final one last, as `steps` [K], `by_state` [K, S] and `by_choice` [K, C].

    Raises:
        InputError: If a setting is out of range, or the start has no action.
    """
    Ensemble(beta, mu, gamma, backup=backup)
    rows.require(
        exploration in ("boltzmann", "epsilon_greedy"), "exploration", "boltzmann or epsilon_greedy", exploration
    )
    rule = _Rule(float(beta), float(mu), float(gamma), float(epsilon))
    return _learn(mdp, schedule, rule._replace(arithmetic=backup == "averaged", boltzmann=exploration == "boltzmann"))


def q_learning(mdp: TabularMDP, schedule: Schedule | None = None, gamma: float = 1.0, epsilon: float = 0.1) -> Learned:
    """Q(s, a) from Q = 0, acting epsilon-greedily (Rahme & Adams, Eq. 21).

    Args:
        mdp: The problem.
        schedule: By default `Schedule()`.
        gamma: The discount.
        epsilon: The chance of a uniform action.

    Returns:
        K snapshots of the values, the final one last, as `steps` [K], `by_state` [K, S] and `by_choice` [K, C].

    Raises:
        InputError: If a setting is out of range, or the start has no action.
    """
    Ensemble(gamma=gamma)
    return _learn(mdp, schedule, _Rule(gamma=float(gamma), epsilon=float(epsilon), hard=True))


def lmdp_z_learning(lmdp: LMDP, schedule: Schedule | None = None, greedy: bool = False) -> Learned:
    """z(x) from z = 1 (Todorov, Eq. 17), following the passive dynamics, from uniformly drawn starts.

    Args:
        lmdp: The problem.
        schedule: By default `Schedule()`.
        greedy: Whether to follow the control that looks best so far instead, and weight each step by p / u.

    Returns:
        K snapshots of log z, as for `z_learning`.

    Raises:
        InputError: If some state cannot reach a terminal state.
    """
    lmdp.check_reachable()
    return _learn(lmdp.mdp, schedule, _Rule(arithmetic=True, tilted=bool(greedy)))


def _learn(mdp: TabularMDP, schedule: Schedule | None, rule: _Rule) -> Learned:
    schedule = schedule or Schedule()
    rows.require(0 <= rule.epsilon <= 1, "epsilon", "between 0 and 1", rule.epsilon)
    start = mdp.start * (np.diff(mdp.state_ptr) > 0)
    if not start.any():
        raise InputError(f"the start, {choices.state_name(mdp, mdp.start.argmax())}, has no action")
    table = np.zeros(len(mdp.action))
    prior = table.copy() if rule.hard or mdp.log_prior is None else mdp.log_prior
    worth = segment_max(table, mdp.state_ptr) if rule.hard else rows.row_lse(table, mdp.state_ptr)
    worth[mdp.terminal] = rule.beta * mdp.final_reward[mdp.terminal]
    steps = np.arange(1, schedule.snapshots + 1) * schedule.steps // schedule.snapshots
    model = (mdp.state_ptr, mdp.choice_ptr, mdp.next_state, np.log(mdp.prob), mdp.reward, prior, np.cumsum(start))
    pace = (float(schedule.alpha), float(schedule.decay), int(schedule.episode_steps))
    return Learned(steps, *_run(model, rule, pace, steps, table, worth, np.random.default_rng(schedule.seed)))


@compiled_lazily
def _run(
    model: tuple, rule: _Rule, pace: tuple, steps: Ints, table: Floats, worth: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    def lse(entries: Floats) -> float:
        total = -np.inf
        for entry in entries:
            total = np.logaddexp(total, entry)
        return total

    def pick(scores: Floats, greedy: bool) -> int:
        """An index drawn from softmax(scores) by the Gumbel trick, or one of the largest, with random ties."""
        best, best_key = 0, (-np.inf, -np.inf)
        for index, score in enumerate(scores):
            noise = -math.log(-math.log(rng.random()))
            key = (score if greedy else score + noise, noise)
            if key > best_key:
                best, best_key = index, key
        return best

    state_ptr, choice_ptr, next_state, log_prob, reward, prior, start = model
    alpha, decay, episode_steps = pace
    by_state, by_choice = np.empty((len(steps), len(worth))), np.empty((len(steps), len(table)))
    state, age, step = 0, episode_steps, 0
    for snapshot, until in enumerate(steps):
        while step < until:
            if age == episode_steps or state_ptr[state] == state_ptr[state + 1]:
                state, age = np.searchsorted(start, rng.random() * start[-1], side="right"), 0
            own = table[state_ptr[state] : state_ptr[state + 1]]
            explores = not rule.boltzmann and rng.random() < rule.epsilon
            choice = state_ptr[state] + (int(rng.random() * len(own)) if explores else pick(own, not rule.boltzmann))

            first = choice_ptr[choice]
            log_u = log_prob[first : choice_ptr[choice + 1]].copy()
            for k in range(len(log_u) if rule.tilted else 0):
                log_u[k] += worth[next_state[first + k]]
            landing = first + pick(log_u, False)
            target = rule.beta * reward[landing] + rule.mu + prior[choice] + rule.gamma * worth[next_state[landing]]
            if rule.tilted:
                target += log_prob[landing] - (log_u[landing - first] - lse(log_u))

            rate = alpha / (1 + step / decay)
            if rate == 1:  # 0 * -inf is NaN
                table[choice] = target
            elif rule.arithmetic:
                table[choice] = np.logaddexp(math.log1p(-rate) + table[choice], math.log(rate) + target)
            else:
                table[choice] = (1 - rate) * table[choice] + rate * target
            worth[state] = max(own) if rule.hard else lse(own)
            state, age, step = next_state[landing], age + 1, step + 1
        for index, entry in enumerate(worth):  # a slice assignment takes seconds to compile
            by_state[snapshot, index] = entry
        for index, entry in enumerate(table):
            by_choice[snapshot, index] = entry
    return by_state, by_choice
