"""The papers' example problems. Where a paper shows a layout only as a picture, the one here is our own."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import rel_entr

from zdeep.classic import LMDP
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Bools, Floats, Ints, owners

PRIZE = 10.0


def grid_graph(free: Bools, king: bool = False) -> sparse.csr_array:
    """The adjacency of the free cells, in row order. `king` adds the diagonals and staying put."""
    down, right = (sparse.eye_array(n, k=1) + sparse.eye_array(n, k=-1) for n in free.shape)
    if king:
        links = sparse.kron(down + sparse.eye_array(free.shape[0]), right + sparse.eye_array(free.shape[1]))
    else:
        links = sparse.kronsum(right, down)
    graph = sparse.csr_array(links)[free.ravel()][:, free.ravel()]
    graph.eliminate_zeros()
    return graph


def random_walk(adjacency: sparse.csr_array) -> sparse.csr_array:
    total = adjacency.sum(axis=1)
    return sparse.diags_array(1 / np.where(total > 0, total, 1)) @ adjacency


def corner_gridworld(size: int, potential: float = 1.0) -> tuple[sparse.csr_array, Floats]:
    """The adjacency and potential of a square whose first and last cells are terminal."""
    live = np.pad(np.ones(size**2 - 2), 1)
    return sparse.diags_array(live) @ grid_graph(np.ones((size, size), bool)), potential * live


def machine_repair() -> TabularMDP:
    """Todorov's Fig. 3. State x is a wear of x + 1; repairs roll the 18 chances of a change in wear to the left."""
    wear, repair, change = np.meshgrid(np.arange(100), np.arange(10), np.arange(-9, 9), indexing="ij")
    prob = np.where((change + 9 + repair) % 18 < 9, 0.1, 0.9) * (wear + change >= 0) * (wear + change < 100)
    prob /= prob.sum(axis=2, keepdims=True)
    columns = (wear, repair, wear + change, prob, -0.02 * (wear + 1) - 0.1 * repair)
    state, action, landing, chance, reward = (column[prob > 0] for column in columns)
    return TabularMDP.from_transitions(state, action, landing, chance, reward)


def obstacle_grid() -> tuple[LMDP, Bools]:
    """Todorov's Fig. 4: a walk on 10 x 10 cells that costs 1 a step until the last one. Also the free cells."""
    free = np.ones((10, 10), bool)
    free[2, 2:7] = free[2:6, 6] = free[7, :4] = False
    cost = np.append(np.ones(free.sum() - 1), 0.0)
    return LMDP(random_walk(grid_graph(free, king=True)), cost, [len(cost) - 1]), free


def symbolic_twin(lmdp: LMDP) -> TabularMDP:
    """An ordinary MDP with the same cost-to-go: its actions are the optimal control, and that control rolled."""
    control, entries = lmdp.solve().control, []
    for state in np.flatnonzero(lmdp.live):
        row = slice(*control.indptr[state : state + 2])
        best = control.data[row]
        cost = lmdp.cost[state] + rel_entr(best, lmdp.passive.data[row]).sum()
        for action in range(len(best)):
            outcomes = zip(control.indices[row], np.roll(best, action), strict=True)
            entries += [(state, action, landing, prob, -cost) for landing, prob in outcomes]
    states, actions, landings, probs, rewards = zip(*entries, strict=True)
    ends = {int(state): -lmdp.cost[state] for state in lmdp.terminal}
    return replace(TabularMDP.from_transitions(states, actions, landings, probs, rewards, ends), start=lmdp.mdp.start)


@dataclass(frozen=True, eq=False)
class Task:
    """A problem for path programming, with what it takes to draw it."""

    mdp: TabularMDP
    places: Floats  # [S, 2]
    marks: dict[int, str]  # the states that the paper discusses


def _task(links: Bools, reward: Floats, places: Floats | Ints, marks: dict[int, str]) -> Task:
    """One action for each link, starting from state 0."""
    graph = sparse.csr_array(links)
    state = owners(graph.indptr)
    action = np.arange(graph.nnz) - graph.indptr[state]
    mdp = TabularMDP.from_transitions(state, action, graph.indices, 1.0, reward[state, graph.indices], start=0)
    return Task(mdp, places.astype(float), marks)


def decision_tree(extra: int = 0) -> Task:
    """Depth 3. Reaching the first leaf pays; every leaf leads back to the root. State 1 has `extra` more leaves."""
    parent = np.append((np.arange(1, 15) - 1) // 2, np.ones(extra, int))
    links, reward = np.zeros((15 + extra,) * 2, bool), np.zeros((15 + extra,) * 2)
    links[parent, np.arange(1, 15 + extra)] = links[7:, 0] = True
    reward[:, 7] = PRIZE
    depth = np.log2(np.arange(1, 16)).astype(int)
    places = np.column_stack([(np.arange(1, 16) + 0.5) / 2**depth, -depth / 4])
    more = np.column_stack([np.linspace(1.2, 1.3, extra), np.full(extra, -0.5)])
    return _task(links, reward, np.vstack([places, more]), {0: "start", 1: "depth 1", 3: "depth 2", 7: "goal"})


def hanoi(reset: bool = False) -> Task:
    """Three discs, and the option to stay put. Staying at the goal pays; with `reset`, arriving pays and restarts."""
    from zdeep.envs.hanoi import Hanoi  # torch is slow to import
    from zdeep.protocol.listing import list_states

    listing = list_states(Hanoi(discs=3))
    pegs, moves = listing.states.numpy(), listing.mdp
    goal = int(moves.terminal.argmax())
    links, reward = np.eye(27, dtype=bool), np.zeros((27, 27))
    links[owners(moves.state_ptr), moves.next_state] = True
    links |= links.T
    if reset:
        links[goal], reward[:, goal] = np.arange(27) == 0, PRIZE
    else:
        reward[goal, goal] = PRIZE

    # Each disc picks a corner of its triangle, which is mirrored about the corner of the disc below.
    corner, places = np.array([[0.0, 0.0], [0.5, 0.87], [1.0, 0.0]]), np.zeros((27, 2))
    for state, stack in enumerate(pegs):
        names = np.arange(3)
        for disc in (2, 1, 0):
            places[state] += 2**disc * corner[names[stack[disc]]]
            names = names[(2 * stack[disc] - np.arange(3)) % 3]
    # The largest disc can move only while the other two share another peg.
    necks = np.flatnonzero((pegs[:, 0] == pegs[:, 1]) & (pegs[:, 1] != pegs[:, 2]) & (pegs[:, 0] == 1))
    return _task(links, reward, places, {0: "start"} | {int(s): f"bottleneck {s}" for s in necks} | {goal: "goal"})


def four_rooms(wormhole: bool) -> Task:
    """The 104 cells of Sutton, Precup and Singh's rooms. Reaching the far corner pays, and restarts the walk."""
    doors = [(2, 5), (5, 1), (6, 8), (9, 5)]
    free = np.ones((11, 11), bool)
    free[:, 5] = free[5, :5] = free[6, 5:] = False
    free[tuple(np.transpose(doors))] = True
    name = np.cumsum(free).reshape(free.shape) - 1
    links, reward = grid_graph(free).toarray() > 0, np.zeros((104, 104))
    links[103], reward[:, 103] = np.arange(104) == 0, PRIZE
    marks = {0: "start"} | {int(name[door]): f"door {door}" for door in doors}
    if wormhole:
        links[name[2, 2], name[8, 8]] = True
        marks |= {int(name[2, 2]): "wormhole entrance", int(name[8, 8]): "wormhole exit"}
    return _task(links, reward, np.argwhere(free)[:, ::-1] * [1, -1], marks | {103: "goal"})
