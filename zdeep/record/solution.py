"""An exact solution as files: arrays for programs, and tables under the user's own labels."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from zdeep.core.segments import segment_argmax, segment_sum
from zdeep.exact.paths import Path as Episode
from zdeep.formats.sheet import write_csv
from zdeep.protocol.listing import Listing
from zdeep.record.folder import FORMAT, RunFolder, whole

MAX_ROWS = 1_000_000  # about what a spreadsheet opens
MAX_DENSE = 2 * 10**7


def write_arrays(folder: RunFolder, listing: Listing, by_state: Mapping[str, np.ndarray], policy: np.ndarray) -> None:
    mdp = listing.mdp
    arrays: dict[str, Any] = {"format": FORMAT, "states": listing.states.numpy(), "start": mdp.start, **by_state}
    arrays |= {"choice_state": listing.choice_state, "choice_action": mdp.action, "choice_policy": policy}
    if mdp.n_states * mdp.n_actions <= MAX_DENSE:
        arrays["policy"] = mdp.dense(policy, 0.0)
    for name in ("state_labels", "action_labels"):
        if getattr(mdp, name) is not None:
            arrays[name] = np.array(getattr(mdp, name), dtype=str)
    with whole(folder.path / "solution.npz") as partial, partial.open("wb") as file:
        np.savez(file, **arrays)


def write_tables(
    folder: RunFolder,
    listing: Listing,
    by_state: Mapping[str, np.ndarray],
    policy: np.ndarray,
    paths: Sequence[Episode],
) -> None:
    mdp, states = listing.mdp, listing.states.numpy()

    def state_name(i: int) -> Any:
        return label(mdp.state_labels, i) if mdp.state_labels is not None else row_name(states[i])

    if mdp.n_states <= MAX_ROWS:
        best, acts = segment_argmax(policy, mdp.state_ptr), segment_sum(policy, mdp.state_ptr) > 0
        columns = {name: values.tolist() for name, values in by_state.items()}
        if mdp.state_labels is not None and mdp.deterministic:  # a graph's actions are mere numbers
            columns["next_state"] = [state_name(mdp.next_state[best[i]]) if acts[i] else "" for i in range(len(acts))]
        rows = (
            [state_name(i), label(mdp.action_labels, mdp.action[best[i]]) if acts[i] else "", *numbers]
            for i, numbers in enumerate(zip(*columns.values(), strict=True))
        )
        with whole(folder.path / "states.csv") as partial:
            write_csv(partial, ["state", "best_action", *columns], rows)

    def steps() -> Iterator[list[Any]]:
        for n, path in enumerate(paths):
            for t, state in enumerate(path.states):
                action = label(mdp.action_labels, path.actions[t]) if t < len(path.actions) else ""
                yield [n, t, state_name(state), action, path.total_reward, int(path.ended)]

    if paths:
        with whole(folder.path / "paths.csv") as partial:
            write_csv(partial, ["path", "step", "state", "action", "return", "ended"], steps())


def label(labels: Sequence[str] | None, index: int) -> Any:
    """A label that a spreadsheet gives back unchanged as a number stays bare; `write_csv` guards the others."""
    text = str(index if labels is None else labels[index])
    return int(text) if text.isascii() and text.isdigit() and len(text) < 12 and str(int(text)) == text else text


def row_name(row: np.ndarray) -> Any:
    return row[0].item() if len(row) == 1 else json.dumps(row.tolist())
