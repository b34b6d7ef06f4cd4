"""What `zdeep.solve` does: list an environment, run one exact method on it, and write the folder."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from zdeep import classic, exact
from zdeep.config.build import build_problem
from zdeep.config.ensemble import resolve_mu, settle
from zdeep.config.environments import with_prior
from zdeep.config.schema import SolveConfig
from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.core.mdp import TabularMDP
from zdeep.exact.paths import Path as Episode
from zdeep.exact.paths import sample_paths
from zdeep.exact.structure import at_start, is_acyclic, max_step_reward
from zdeep.papers import measures_figure
from zdeep.protocol.listing import Listing, list_states
from zdeep.record import figures
from zdeep.record.console import show
from zdeep.record.folder import FORMAT, RunFolder
from zdeep.record.solution import write_arrays, write_tables

MAX_DETAILED = 2_000_000  # states up to which the further moments are computed; each is a solve of its own
MAX_MEASURED = 5000  # states up to which path programming takes small steps, to draw its measures
MAX_PATH_STEPS = 200_000


@dataclass(frozen=True, eq=False)
class Answer:
    by_state: dict[str, np.ndarray]  # the first is the one to draw
    choice_policy: np.ndarray
    numbers: dict[str, Any]
    pictures: dict[str, Figure] = field(default_factory=dict)


def _partition_function(listing: Listing, config: SolveConfig) -> Answer:
    mdp, largest = listing.mdp, max([config.beta, *(config.betas or [])])
    acyclic = config.mu == "auto" and (listing.problem.acyclic or is_acyclic(mdp))
    mu = resolve_mu(config, listing.problem, largest, acyclic, max_step_reward(mdp))
    problem: dict[str, Any] = {"mu": mu, "backup": config.backup}
    problem |= {"gamma": config.gamma, "horizon": config.horizon, "method": config.solver, "tol": config.tol}
    found = exact.solve(mdp, config.beta, **problem, progress=True)
    names = ["log_z", "value"] + (["variance", "length", "entropy", "visits"] if mdp.n_states <= MAX_DETAILED else [])
    pictures = {}
    numbers = {"beta": config.beta, "mu": problem["mu"], "residual": found.residual, "error": found.error}
    numbers["solver"] = found.method
    if config.betas:
        curves = exact.sweep(mdp, sorted(config.betas), **problem, progress=True)
        drawn = {name: getattr(curves, name) for name in ("log_z", "value", "variance", "entropy")}
        pictures["beta_curves"] = figures.curves_figure(curves.beta, {"exact": drawn})
        numbers["sweep"] = {name: values.tolist() for name, values in ({"beta": curves.beta} | drawn).items()}
    return Answer({name: getattr(found, name) for name in names}, found.choice_policy, numbers, pictures=pictures)


def _optimal(listing: Listing, config: SolveConfig) -> Answer:
    found = exact.optimal(listing.mdp, config.gamma, config.horizon)
    return Answer({"value": found.value, "log_count": found.log_count}, found.choice_policy, {})


def _path_programming(listing: Listing, config: SolveConfig) -> Answer:
    if config.beta == 0 or config.horizon or config.mu != "auto" or config.backup != "variational":
        raise InputError(
            "path programming has temperature 1/beta, foresight gamma, and a prior in place of mu; "
            "it needs beta above 0, and takes no mu, horizon or backup"
        )
    small = listing.mdp.n_states <= MAX_MEASURED
    alpha = 0.1 * config.beta if small else None
    found = classic.path_programming(listing.mdp, 1 / config.beta, config.gamma, alpha, record=small, tol=config.tol)
    value = exact.evaluate(listing.mdp, found.choice_policy, config.gamma).value
    numbers = {"beta": config.beta, "residual": found.residual, "steps": found.steps}
    pictures = {"measures": measures_figure(found)} if small else {}
    return Answer({"log_z": config.beta * found.value, "value": value}, found.choice_policy, numbers, pictures=pictures)


def _ground_state(listing: Listing, config: SolveConfig) -> Answer:
    if config.horizon:
        raise InputError("a ground state does not depend on time, so it takes no horizon")
    found = classic.ground_state_policy(listing.mdp)
    earned = exact.evaluate(listing.mdp, found.choice_policy, config.gamma)
    by_state = {"log_density": found.log_density, "value": earned.value, "success": earned.success}
    return Answer(by_state, found.choice_policy, {"energy": found.energy})


METHODS: dict[str, Callable[[Listing, SolveConfig], Answer]] = {
    "z": _partition_function,
    "optimal": _optimal,
    "path_programming": _path_programming,
    "ground_state": _ground_state,
}


def solve_and_record(config: SolveConfig, path: Path) -> None:
    began = time.perf_counter()
    if config.betas and config.method != "z":
        raise InputError("betas sweeps the partition function, so it needs method=z")
    RunFolder(path, fresh=True).refuse_taken()
    problem = build_problem(config)
    config = settle(config, problem)
    if problem.hides_state:
        warnings.warn(
            "zdeep.solve lets the agent see the state; zdeep.train plans with beliefs", ZDeepWarning, stacklevel=2
        )
    listing = list_states(with_prior(problem, config))
    answer, mdp = METHODS[config.method](listing, config), listing.mdp
    name, main = next(iter(answer.by_state.items()))
    if dead := int(np.isneginf(main).sum()):
        where = ", the start among them" if np.isneginf(main[mdp.start > 0]).any() else ""
        message = f"{dead:,} of {mdp.n_states:,} states have no sure way to an end{where}; their {name} is -inf"
        warnings.warn(message, ZDeepWarning, stacklevel=2)
    headline = {key: at_start(mdp, values) for key, values in answer.by_state.items() if key != "visits"}
    summary = {"format": FORMAT, "status": "finished", "env": config.env["name"], "method": config.method}
    summary |= {"states": mdp.n_states, "dead_states": dead, "log_z": None, "value": None, "residual": None}
    summary |= headline | answer.numbers | {"seconds": time.perf_counter() - began}
    starts = np.flatnonzero(mdp.start)
    summary["start"] = start = mdp.state_labels[starts[0]] if mdp.state_labels and len(starts) == 1 else None
    paths = _paths(mdp, answer, config)
    with RunFolder(path, fresh=True) as folder:
        folder.write_config(config.model_dump(mode="json"))
        write_arrays(folder, listing, answer.by_state, answer.choice_policy)
        write_tables(folder, listing, answer.by_state, answer.choice_policy, paths)
        for title, figure in ({"solution": _picture(listing, answer, paths)} | answer.pictures).items():
            folder.write_figure(title, figure)
        folder.write_summary(summary)
    lines = [("states", f"{mdp.n_states:,}")] + ([] if start is None else [("start", start)])
    lines += [(key.replace("_z", " Z"), f"{x:.10g}") for key, x in headline.items()]
    lines += [(key, f"{answer.numbers[key]:.3g}") for key in ("mu", "residual", "error") if key in answer.numbers]
    show([*lines, ("run", str(path))])


def _paths(mdp: TabularMDP, answer: Answer, config: SolveConfig) -> list[Episode]:
    """With a horizon the policy changes at every step and only the first is kept, so no paths follow from it."""
    if config.horizon:
        return []
    limit = min(MAX_PATH_STEPS, 1000 + 4 * mdp.n_states)
    return sample_paths(mdp, answer.choice_policy, config.paths, config.seed, limit)


def _picture(listing: Listing, answer: Answer, paths: list[Episode]) -> Figure:
    name, values = next(iter(answer.by_state.items()))
    shown = np.flatnonzero(np.isfinite(values) & ~listing.mdp.terminal)
    title = name.replace("_z", " Z").replace("_", " ")
    if listing.problem.plane is None or not len(shown):
        start = at_start(listing.mdp, values)
        return figures.histogram_figure(
            values, title, "states", {"at the start": start if np.isfinite(start) else None}
        )
    routes = [listing.states.numpy()[path.states] for path in paths[:10]]
    return figures.plane_figure(
        figures.lay_flat(listing, shown, answer.choice_policy, routes), values[shown], name=title
    )
