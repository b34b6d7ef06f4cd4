"""POMDPs and plain MDPs in Cassandra's text format."""

from collections import Counter
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from zdeep.core.errors import InputError
from zdeep.core.mdp import TabularMDP
from zdeep.core.pomdp import TabularPOMDP
from zdeep.core.segments import Bools, Floats, owners
from zdeep.core.tables import Rows, absorbing
from zdeep.formats.entries import SUM_TOLERANCE, Axis, Probabilities, mean_rewards, refuse_improper
from zdeep.formats.rounding import unrounded
from zdeep.formats.statements import Statement, is_number, read_statements
from zdeep.formats.text import PathLike, counted, say_read

LARGEST = {"states": 100_000, "actions": 1000, "observations": 100_000}
MAX_PAIRS = 5_000_000  # of a state and an action
LARGEST_REWARD = 1e15
LEAST_DISCOUNT = 1e-20  # stands for 0, which the solvers do not take; later steps are lost in round-off


def read_pomdp(path: PathLike) -> tuple[TabularPOMDP, float]:
    """The problem and its discount. In a plain MDP the observation is the state. A discount of 0 gives 1e-20."""
    preamble, entries = _sorted_statements(path)
    discount, sign = _discount(preamble["discount"]), _sign(preamble.get("values"))
    states, actions = _axis(preamble["states"]), _axis(preamble["actions"])
    if states.size * actions.size > MAX_PAIRS:
        raise preamble["actions"].refuse(f"states times actions passes the limit of {MAX_PAIRS:,}")
    start, n = _start(preamble.get("start"), states), states.size

    def matrix(table: Probabilities, needed: Bools, declared: Statement) -> csr_array:
        for statement in entries[table.keyword]:
            table.write(statement)
        return table.matrix(path, needed, declared.line)

    axes, every = [actions, states, states], np.ones(actions.size * n, bool)
    transition = matrix(Probabilities("T", actions, states, states, start), every, preamble["states"])
    action, state = np.divmod(owners(transition.indptr), n)
    if "observations" in preamble:
        axes.append(_axis(preamble["observations"]))
        landed = np.bincount(action * n + transition.indices, minlength=len(every)) > 0
        observation = matrix(Probabilities("O", actions, states, axes[3]), landed, preamble["observations"])
    elif entries["O"]:
        raise entries["O"][0].refuse("O: needs an 'observations:' statement")
    else:
        observation = vstack([eye_array(n)] * actions.size, format="csr")
    if not entries["R"]:
        raise InputError(f"{path} has no R: statement, so nothing pays; is it cut short?")
    reward = sign * mean_rewards(entries["R"], axes, transition, observation) + 0.0
    if np.abs(reward).max() > LARGEST_REWARD:
        raise InputError(f"{path} has a reward beyond {LARGEST_REWARD:g}; scale the rewards down")

    columns = (state, action, transition.indices, transition.data, reward)
    idle = absorbing(Rows(*columns), n)
    for statement in entries["E"]:
        if (leaving := np.flatnonzero(_listed(statement, states) & ~idle)).size:
            raise statement.refuse(
                f"E: ends episodes in {states.name(leaving[0])}, which an action leaves or is paid in"
            )
    # Under a discount the agent is not told that nothing more can happen. Without one, only an end keeps Z finite.
    terminal = idle & (discount == 1)
    names: dict[str, Any] = {"state_labels": states.labels, "action_labels": actions.labels}
    mdp = TabularMDP.from_transitions(*columns, terminal, start=start, n_states=n, n_actions=actions.size, **names)
    sizes = [counted(axis.size, axis.what) for axis in (states, actions, *axes[3:])]
    kind = ("a POMDP" if len(axes) == 4 else "a plain MDP") + (", whose costs are negative rewards" if sign < 0 else "")
    say_read(
        path,
        kind,
        ", ".join(sizes),
        f"discount {discount:g}",
        f"a start over {counted(int(np.count_nonzero(start)), 'state')}",
    )
    return TabularPOMDP(mdp, observation, axes[-1].labels, start_seen=len(axes) == 3), discount or LEAST_DISCOUNT


def _sorted_statements(path: PathLike) -> tuple[dict[str, Statement], dict[str, list[Statement]]]:
    """Those that stand once, and the rest by keyword."""
    preamble: dict[str, Statement] = {}
    entries: dict[str, list[Statement]] = {keyword: [] for keyword in "TORE"}
    for statement in read_statements(path):
        keyword = statement.keyword.split()[0]
        if keyword in entries:
            entries[keyword].append(statement)
        elif keyword in preamble:
            raise statement.refuse(f"{keyword}: was already given on line {preamble[keyword].line}")
        elif ":" in statement.words:
            place = max(0, statement.words.index(":") - 1)
            raise statement.refuse(f"{statement.words[place][:40]!r} is no keyword of this format", place)
        elif not statement.words:
            raise statement.refuse(f"nothing follows {keyword}:")
        else:
            preamble[keyword] = statement
    for keyword in ("discount", "states", "actions"):
        if keyword not in preamble:
            raise InputError(f"{path} has no '{keyword}:' statement")
    return preamble, entries


def _discount(statement: Statement) -> float:
    discount = float(statement.numbers(0, 1)[0])
    if not 0 <= discount <= 1:
        raise statement.refuse(f"the discount must be at least 0 and at most 1, not {discount:g}")
    return discount


def _sign(statement: Statement | None) -> float:
    if statement is None:
        return 1.0
    kind = " ".join(statement.words).lower().removesuffix("s")
    if kind not in ("reward", "cost"):
        raise statement.refuse(f"values: must be 'reward' or 'cost', not {' '.join(statement.words)[:40]!r}")
    return 1.0 if kind == "reward" else -1.0


def _axis(statement: Statement) -> Axis:
    words, what, largest = statement.words, statement.keyword[:-1], LARGEST[statement.keyword]
    counted = len(words) == 1 and is_number(words[0])
    size = float(words[0]) if counted else len(words)
    if not (1 <= size <= largest and size % 1 == 0):
        raise statement.refuse(
            f"there must be a whole number of {what}s, from 1 to the limit of {largest:,}, not {size:g}"
        )
    name, times = Counter(words).most_common(1)[0]
    if times > 1 or "*" in words:
        raise statement.refuse(f"the {what} {name[:40]!r} is named twice" if times > 1 else f"no {what} can be named *")
    return Axis(what, int(size), None if counted else words)


def _start(statement: Statement | None, states: Axis) -> Floats:
    if statement is None or statement.words == ["uniform"]:
        return np.full(states.size, 1 / states.size)
    words = statement.words
    numbers = statement.keyword == "start" and all(map(is_number, words))
    if numbers and (not all(word.isdigit() for word in words) or _is_certain(words, states.size)):
        prob = statement.numbers(0, states.size)
        refuse_improper(statement, 0, prob)
        prob = unrounded(statement.path, prob, np.zeros(len(prob), np.int64), SUM_TOLERANCE)
        if abs(prob.sum() - 1) > SUM_TOLERANCE:
            raise statement.refuse(f"the start's probabilities sum to {prob.sum():.6g}, not 1")
        return prob / prob.sum()
    if numbers and len(words) > 1 and not set(words) <= set(states.labels or ()):
        raise statement.refuse(
            f"start: needs {states.size:,} probabilities that sum to 1; list states with 'start include:'"
        )
    chosen = _listed(statement, states) ^ statement.keyword.endswith("exclude")
    if not chosen.any():
        raise statement.refuse("every state is excluded from the start")
    return chosen / chosen.sum()


def _is_certain(words: list[str], n_states: int) -> bool:
    """Whether whole numbers are probabilities: a 1 among zeros, one for each state."""
    return len(words) == n_states and sum(map(float, words)) == 1


def _listed(statement: Statement, states: Axis) -> Bools:
    chosen = np.zeros(states.size, bool)
    for place in range(len(statement.words)):
        chosen[states.all(states.find(statement, place))] = True
    return chosen
