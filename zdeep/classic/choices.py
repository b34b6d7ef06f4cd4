"""A TabularMDP as matrices and vectors over its choices."""

import numpy as np
from scipy import sparse

from zdeep.core.errors import InputError
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Bools, Floats
from zdeep.exact.structure import Layout, lay_out


def dynamics(mdp: TabularMDP) -> sparse.csr_array:
    """P(s' | choice), [C, S]."""
    return sparse.csr_array((mdp.prob, mdp.next_state, mdp.choice_ptr), (len(mdp.action), mdp.n_states), copy=True)


def by_state(mdp: TabularMDP, weight: Floats) -> sparse.csr_array:
    """The matrix [S, C] that sums each state's choices with these weights."""
    return sparse.csr_array((weight, np.arange(len(weight)), mdp.state_ptr), (mdp.n_states, len(weight)), copy=True)


def state_name(mdp: TabularMDP, state: int | np.integer) -> str:
    return f"state {state}" + (f" ({mdp.state_labels[int(state)]})" if mdp.state_labels else "")


def check_start(mdp: TabularMDP, alive: Bools, problem: str) -> None:
    """Raise if no episode begins in a state that is `alive`."""
    if not mdp.start[alive].any():
        raise InputError(f"the start, {state_name(mdp, mdp.start.argmax())}, {problem}")


def finite_part(mdp: TabularMDP, gamma: float) -> tuple[Layout, Bools]:
    """The oracle's layout of the states of finite value, and their mask [S]. Raises if no episode begins in one."""
    layout, alive = lay_out(mdp, gamma), np.zeros(mdp.n_states, bool)
    alive[layout.states] = True
    check_start(mdp, alive, "cannot be sure to reach a terminal state" if gamma == 1 else "cannot avoid a dead end")
    return layout, alive
