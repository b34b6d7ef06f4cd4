"""What `zdeep.inverse` does: read a problem and paths, fit the rewards, and write the folder."""

import time
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from matplotlib.figure import Figure
from pydantic import Field

from zdeep.core.errors import InputError
from zdeep.core.schema import Count, Settings, Share, checked
from zdeep.core.segments import Floats, Ints
from zdeep.core.terminal import say
from zdeep.formats.network import read_network, read_table_with, read_turns
from zdeep.formats.paths import Path as ObservedPath
from zdeep.formats.sheet import write_csv
from zdeep.record.console import show
from zdeep.record.folder import FORMAT, RunFolder
from zdeep.rewards.fitting import Errors, fit_paths
from zdeep.rewards.given import MAX_LISTED, options_for, paths_for
from zdeep.rewards.graph import GraphModel
from zdeep.rewards.result import FittedRewards, parts_of, wald_test
from zdeep.rewards.table import TableModel


class InverseConfig(Settings):
    env: dict[str, Any]
    paths: Path
    features: Annotated[list[str], Field(min_length=1)]
    turns: Path | None
    fixed: dict[str, float] | None
    gamma: Share
    horizon: Count | None
    errors: Errors


@checked
def _graph(
    config: InverseConfig, file: Path, directed: bool | None = None, starts: Literal["anywhere"] = "anywhere"
) -> tuple[Any, dict[str, Any]]:
    turns = read_turns(config.turns, config.features) if config.turns else None
    columns = [name for name in config.features if not (turns and name in turns.features)]
    graph = read_network(file, columns, directed)
    return graph, {name: name for name in config.features} | (turns.on(graph) if turns else {})


@checked
def _table(config: InverseConfig, file: Path, starts: Literal["anywhere"] = "anywhere") -> tuple[Any, dict[str, Any]]:
    if config.turns:
        raise InputError("turns needs env=graph")
    return read_table_with(file, config.features)


def _problem(config: InverseConfig) -> tuple[Any, dict[str, Any]]:
    """With its features."""
    arguments = {key: value for key, value in config.env.items() if value is not None}
    if (name := arguments.pop("name", None)) not in ("graph", "table"):
        raise InputError(f"zdeep.inverse takes env=graph or env=table; for env={name}, call zdeep.fit_rewards")
    if given := {"goal", "start"} & set(arguments):
        raise InputError(f"leave out env.{min(given)}, since each path says where it begins and where it goes")
    return (_graph if name == "graph" else _table)(config, **arguments)


def fit_and_record(config: InverseConfig, path: Path) -> None:
    began = time.perf_counter()
    RunFolder(path, fresh=True).refuse_taken()
    if twice := [name for name in config.features if config.features.count(name) > 1]:
        raise InputError(f"features names {twice[0]!r} twice")
    problem, features = _problem(config)
    paths, options = paths_for(problem, config.paths), options_for(config.gamma, config.horizon, MAX_LISTED, {})
    fitted = fit_paths(problem, paths, features, options, config.errors, config.fixed or {})
    estimates = parts_of(fitted)[0]
    headings, labels, observed, predicted = _visits(fitted, paths)
    summary = {"format": FORMAT, "status": "finished", "env": config.env["name"]}
    summary |= {"paths": estimates.n_paths, "choices": estimates.n_choices, "errors": estimates.errors}
    summary |= {"coef": fitted.coef, "stderr": fitted.stderr, "covariance": fitted.covariance.tolist()}
    summary |= {"log_likelihood": fitted.log_likelihood, "verdict": fitted.verdict}
    with RunFolder(path, fresh=True) as folder:
        folder.write_config(config.model_dump(mode="json"))
        write_csv(path / "coefficients.csv", ["feature", "coef", "stderr", "z", "p", "low", "high"], _rows(fitted))
        counts = ([*label, *own] for label, *own in zip(labels, observed, predicted, strict=True))
        write_csv(path / "visits.csv", [*headings, "observed", "predicted"], counts)
        folder.write_figure("visits", _figure(observed, predicted, config.env["name"]))
        folder.write_summary(summary | {"seconds": time.perf_counter() - began})
    say(fitted)
    show([("run", str(path))])


def _rows(fitted: FittedRewards) -> list[list[Any]]:
    rows = [(name, coef, fitted.stderr[name]) for name, coef in fitted.coef.items()]
    return [[name, coef, stderr, *(wald_test(coef, stderr) if stderr else [""] * 4)] for name, coef, stderr in rows]


def _visits(fitted: FittedRewards, paths: list[ObservedPath]) -> tuple[list[str], list[Any], Ints, Floats]:
    """The headings and labels of each edge or choice, and its observed and predicted counts."""
    estimates, model = parts_of(fitted)
    predicted = fitted.visits()
    if isinstance(model, GraphModel):
        seen = model.observe(paths)
        observed = np.bincount(model.link[seen.choice], minlength=len(predicted))
        flows = np.array(list(predicted.values())) - model.unseen(estimates.coef, seen)
        headings = ["from", "to", "key"][: len(model.links[0])]
        return headings, list(predicted), observed, flows.clip(min=0)
    assert isinstance(model, TableModel)
    mdp, observed = model.mdp, np.bincount(model.observe(paths).choice, minlength=len(model.state))
    states, actions = mdp.state_labels or range(mdp.n_states), mdp.action_labels or range(mdp.n_actions)
    labels = [(states[state], actions[action]) for state, action in zip(model.state, mdp.action, strict=True)]
    return ["state", "action"], labels, observed, predicted[model.state, mdp.action]


def _figure(observed: Ints, predicted: Floats, env: str) -> Figure:
    figure = Figure(figsize=(4.8, 4.8), dpi=100, layout="constrained")
    axes, top = figure.subplots(), 1.05 * max(observed.max(), predicted.max())
    axes.plot([0, top], [0, top], color="grey", linewidth=1)
    axes.scatter(predicted, observed, s=14, alpha=0.6, linewidths=0)
    title = "Trips on each edge" if env == "graph" else "Visits to each state and action"
    axes.set(title=title, xlabel="predicted", ylabel="observed", aspect="equal")
    return figure
