"""What follows from the graph of a problem alone: cycles, dead states, and a good order to sweep in."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from zdeep.core.ensemble import Backup, Ensemble, auto_mu
from zdeep.core.errors import InputError
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Bools, Ints, expand, owners, pointers, segment_sum
from zdeep.exact import kernels


@dataclass(frozen=True, eq=False)
class Layout:
    """The states whose log Z is finite, by level outward from the terminal ones, and the choices that keep it so."""

    states: Ints
    level_ptr: Ints  # level 0 holds the terminal states, and may be empty
    viable: Bools  # [C]
    acyclic: bool  # if so, every viable choice leads to lower levels only


class Predecessors:
    """The choices that lead into each state, and the backward walks that they allow."""

    def __init__(self, mdp: TabularMDP) -> None:
        marks = np.ones(len(mdp.next_state), np.int8)
        index = (mdp.next_state.astype(np.int32, copy=False), mdp.choice_ptr.astype(np.int32))
        into = sparse.csr_array((marks, *index), shape=(len(mdp.action), mdp.n_states)).tocsc()
        self.mdp, self.ptr, self.into, self.owner = mdp, into.indptr, into.indices, owners(mdp.state_ptr)

    def _walk(self, seeds: Bools, usable: Bools, need: Ints, use_up: bool = False) -> tuple[Ints, Ints]:
        queue, depth = np.empty(len(seeds), np.int32), np.where(seeds, 0, -1).astype(np.int32)
        count = int(seeds.sum())
        queue[:count] = np.flatnonzero(seeds)
        need = np.where(seeds, 0, need).astype(np.int32)
        end = kernels.spread(self.ptr, self.into, self.owner, usable, use_up, need, queue, depth, count)
        return queue[:end], depth

    def reaching(self, targets: Bools, usable: Bools) -> tuple[Ints, Ints]:
        """The states that may reach `targets`, nearest first, and every state's distance (-1 if it cannot)."""
        return self._walk(targets, usable.copy(), np.ones(len(targets), np.int32))

    def before_cycles(self, usable: Bools) -> tuple[Ints, Ints]:
        """The states that cannot reach a cycle, successors first, and the longest path from each (-1 for the rest)."""
        need = segment_sum(np.diff(self.mdp.choice_ptr) * usable, self.mdp.state_ptr)
        return self._walk(need == 0, usable.copy(), need)

    def avoiding_dead_ends(self, usable: Bools) -> Bools:
        """The choices left once all that risk a dead end are gone, and all that risk the dead ends that this makes."""
        left, usable = segment_sum(usable, self.mdp.state_ptr), usable.copy()
        self._walk((left == 0) & ~self.mdp.terminal, usable, left, use_up=True)
        return usable


def allowed(mdp: TabularMDP) -> Bools:
    """The choices that the prior does not rule out."""
    return np.ones(len(mdp.action), bool) if mdp.log_prior is None else mdp.log_prior > -np.inf


def lay_out(mdp: TabularMDP, gamma: float, usable: Bools | None = None) -> Layout:
    """Prune for the variational backup. Without a discount a state must be able to end almost surely."""
    graph = Predecessors(mdp)
    viable = allowed(mdp) if usable is None else usable
    while True:
        viable = graph.avoiding_dead_ends(viable)
        states, depth = graph.reaching(mdp.terminal, viable)
        endless = viable & (depth < 0)[graph.owner]
        if gamma < 1 or not endless.any():
            break
        viable &= ~endless
    if endless.any():
        rest = np.flatnonzero(segment_sum(endless, mdp.state_ptr)).astype(np.int32)
        states, depth[rest] = np.append(states, rest), max(depth.max(), 0) + 1
    ordered, height = graph.before_cycles(viable)
    if acyclic := len(ordered) == mdp.n_states:
        states, depth = ordered[depth[ordered] >= 0], height
    return Layout(states, pointers(np.bincount(depth[states], minlength=1)), viable, acyclic)


def endless_choices(mdp: TabularMDP, usable: Bools) -> Bools:
    """The usable choices with which an agent can make sure that the episode goes on for ever."""
    return Predecessors(replace(mdp, terminal=np.zeros(mdp.n_states, bool))).avoiding_dead_ends(usable)


def as_variational(mdp: TabularMDP, backup: Backup) -> TabularMDP:
    """The averaged backup is the variational one of an agent that also picks each outcome, at a price of log P."""
    if backup == "variational" or mdp.deterministic:
        return mdp
    n = len(mdp.next_state)
    return replace(
        mdp,
        state_ptr=mdp.choice_ptr[mdp.state_ptr],
        action=expand(mdp.action, mdp.choice_ptr),
        choice_ptr=np.arange(n + 1),
        prob=np.broadcast_to(1.0, n),
        log_prior=np.log(mdp.prob) + (0.0 if mdp.log_prior is None else expand(mdp.log_prior, mdp.choice_ptr)),
    )


def viable_choices(mdp: TabularMDP, backup: Backup = "variational", gamma: float = 1.0) -> Bools:
    """The choices whose log Z(s, a) is above -inf, whatever beta and mu are."""
    problem = as_variational(mdp, backup)
    viable = lay_out(problem, gamma).viable
    return viable if problem is mdp else segment_sum(viable, mdp.choice_ptr) > 0


def is_acyclic(mdp: TabularMDP) -> bool:
    """Whether no trajectory can visit a state twice."""
    if (mdp.next_state == owners(mdp.choice_ptr[mdp.state_ptr])).any():
        return False
    return len(Predecessors(mdp).before_cycles(np.ones(len(mdp.action), bool))[0]) == mdp.n_states


def max_step_reward(mdp: TabularMDP) -> float:
    """The largest reward of a step that does not end the episode, or 0 if none is positive."""
    return float(np.max(mdp.reward, where=~mdp.terminal[mdp.next_state], initial=0.0))


def at_start(mdp: TabularMDP, values: np.ndarray) -> float:
    """The mean of `values` [S] over the start states. The others may be infinite or NaN."""
    starts = np.flatnonzero(mdp.start)
    return float(mdp.start[starts] @ values[starts])


def resolve_mu(mdp: TabularMDP, beta: float = 1.0, gamma: float = 1.0, horizon: int | None = None) -> float:
    """The number that mu="auto" stands for."""
    Ensemble(beta, 0.0, gamma, horizon)
    return auto_mu(
        n_actions=mdp.n_actions,
        acyclic=horizon is not None or is_acyclic(mdp),
        beta=beta,
        gamma=gamma,
        max_step_reward=max_step_reward(mdp),
    )


def check_can_end(mdp: TabularMDP, gamma: float) -> None:
    if gamma == 1 and not mdp.terminal.any():
        raise InputError("the problem has no terminal state, so no episode ends; set gamma below 1, or a horizon")
