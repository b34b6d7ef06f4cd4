"""The Z equation of the live part of a problem, renumbered so that a sweep reads memory in order."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import InputError
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Bools, Floats, Ints, expand, gather, owners, pointers, segment_sum
from zdeep.exact import kernels
from zdeep.exact.structure import Layout

LARGEST_GAIN = 1e150  # leaves room for sums along a trajectory, and for their squares


def mean_reward(mdp: TabularMDP) -> Floats:
    """The expected reward of each choice."""
    return mdp.reward if mdp.deterministic else segment_sum(mdp.prob * mdp.reward, mdp.choice_ptr)


def gains(mdp: TabularMDP, ensemble: Ensemble) -> tuple[Floats, Floats]:
    """The log weight of each choice before what follows it [C], and of ending in each state [S]."""
    with np.errstate(over="ignore", invalid="ignore"):
        gain = float(ensemble.beta) * mean_reward(mdp) + ensemble.mu
        final = float(ensemble.beta) * np.where(mdp.terminal, mdp.final_reward, 0.0)
    if not all(np.abs(part).max(initial=0.0) < LARGEST_GAIN for part in (gain, final)):
        raise InputError(f"beta * reward + mu is NaN or beyond {LARGEST_GAIN:g}; check the rewards, or lower beta")
    return gain if mdp.log_prior is None else gain + mdp.log_prior, final


def _fold_self_loops(mdp: TabularMDP, viable: Bools, gain: Floats) -> Bools:
    """Sum the choices that surely stay as a geometric series: Z = (the rest) / (1 - q), where q is their weight.

    Updates `gain` in place, and returns the choices that remain.
    A q near 1 would magnify round-off unseen, so such loops are left to the solver.
    """
    owner = owners(mdp.state_ptr)
    stays = mdp.next_state == (owner if mdp.deterministic else expand(owner, mdp.choice_ptr))
    loops = np.flatnonzero(viable & (stays if mdp.deterministic else segment_sum(~stays, mdp.choice_ptr) == 0))
    q = np.bincount(owner[loops], np.exp(np.minimum(gain[loops], 0.0)), mdp.n_states)
    viable = viable.copy()
    viable[loops] = q[owner[loops]] > 0.8
    gain -= np.log1p(-np.where(q > 0.8, 0.0, q))[owner]
    return viable


@dataclass(frozen=True, eq=False)
class System:
    """log Z(s) = lse over the choices c of s of (gain[c] + gamma * the mean log Z of its landing states)."""

    states: Ints  # the problem's number for each state here
    choices: Ints  # and for each choice
    level_ptr: Ints
    state_ptr: Ints
    choice_ptr: Ints
    landing: Ints
    prob: Floats
    gain: Floats
    final: Floats  # log Z of level 0, the terminal states
    gamma: float
    acyclic: bool

    @classmethod
    def build(cls, mdp: TabularMDP, layout: Layout, ensemble: Ensemble, fold: bool = False) -> "System":
        """`fold` removes self-loops. That keeps log Z and speeds the sweeps, but changes the policy."""
        states, viable = layout.states, layout.viable
        gain, final = gains(mdp, ensemble)
        if fold and ensemble.gamma == 1 and not layout.acyclic:
            viable = _fold_self_loops(mdp, viable, gain)
        choices = gather(mdp.state_ptr, states)[1]
        choices = choices[viable[choices]]
        state_ptr = pointers(segment_sum(viable, mdp.state_ptr)[states]).astype(np.int32)
        gain, final = gain[choices], final[states[: layout.level_ptr[1]]]
        if mdp.deterministic:
            choice_ptr, transitions = np.arange(len(choices) + 1, dtype=np.int32), choices
        else:
            choice_ptr, transitions = gather(mdp.choice_ptr, choices)  # type: ignore[assignment]
        rank = np.empty(mdp.n_states, np.int32)
        rank[states] = np.arange(len(states))
        return cls(
            states,
            choices,
            layout.level_ptr,
            state_ptr,
            choice_ptr.astype(np.int32, copy=False),
            rank[mdp.next_state[transitions]],
            mdp.prob[transitions].astype(np.float64, copy=False),
            gain,
            final,
            float(ensemble.gamma),
            layout.acyclic,
        )

    @property
    def levels(self) -> int:
        return len(self.level_ptr) - 1

    def _visit(self, window: int, log_z: Floats, policy: Floats, residual: Floats, update: bool) -> None:
        states, choices, landing = map(kernels.unsigned, (self.state_ptr, self.choice_ptr, self.landing))
        kernels.soft_sweep(
            self.level_ptr,
            window,
            states,
            choices,
            landing,
            self.prob,
            self.gain,
            self.gamma,
            log_z,
            policy,
            residual,
            update,
        )

    def sweep(self, log_z: Floats, window: int) -> None:
        """Improve `log_z` in place."""
        self._visit(window, log_z, np.empty(0), np.empty(0), True)

    def backup(self, log_z: Floats) -> tuple[Floats, Floats]:
        """The residual of each state's equation, and the policy by choice."""
        policy, residual = np.empty(len(self.gain)), np.zeros(len(log_z))
        self._visit(1, log_z, policy, residual, False)
        return residual, policy

    def matrix(self, policy: Floats) -> sparse.csr_array:
        """gamma times the policy's transition matrix. A row may name a column twice; such entries add."""
        weight = policy * self.prob if len(policy) == len(self.prob) else expand(policy, self.choice_ptr) * self.prob
        weight *= self.gamma
        return sparse.csr_array((weight, self.landing, self.choice_ptr[self.state_ptr]), shape=(len(self.states),) * 2)

    def mean_landing(self, values: Floats) -> Floats:
        """The mean of `values` over each choice's landing states."""
        return segment_sum(self.prob * values[self.landing], self.choice_ptr)

    def scatter(self, values: Floats, n_states: int, dead: float) -> Floats:
        """Back to the problem's own numbering."""
        result = np.full(n_states, dead)
        result[self.states] = values
        return result
