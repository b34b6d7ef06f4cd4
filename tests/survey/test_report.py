import json
from pathlib import Path

import pytest
import yaml

from zdeep.config.schema import ProblemConfig
from zdeep.survey.compute import contests_of
from zdeep.survey.plots import compute_figure
from zdeep.survey.runs import decides_z, read_run, varying
from zdeep.survey.series import series_of


def write_run(config, cpu, error, states=100, curve=(), cost=True):
    """The true log Z is 10. `curve` has (CPU seconds, the network's log Z)."""
    folder = Path("runs", str(len(list(Path("runs").glob("*")))))
    folder.mkdir(parents=True)
    summary = {"status": "finished", "env": "made", "states": states, "log_z": 10 + error, "oracle": {"log_z": 10}}
    summary |= {"seconds": cpu + 30, "return": -error} | ({"cost": {"cpu_seconds": cpu}} if cost else {})
    (folder / "summary.json").write_text(json.dumps(summary))
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    if curve:
        (folder / "history.csv").write_text("cpu_seconds,eval/log_z\n" + "".join(f"{c},{z}\n" for c, z in curve))
    return read_run(folder, Path("runs"))


@pytest.fixture
def grid(command):
    """Widths and budgets. Seeds differ a little in their time."""
    return [
        write_run({"net": {"width": width}, "steps": steps, "seed": seed}, cpu, cpu**-0.5 * 64 / width)
        for width in (32, 64)
        for steps in (100, 1000, 10000)
        for seed in range(3)
        for cpu in [steps / 100 * (1 + 0.01 * seed)]
    ]


def test_seeds_share_a_point_and_the_setting_that_moves_x_makes_the_line(grid):
    lines = series_of(grid, ["net.width", "steps"], "cpu_seconds")
    assert [line.name for line in lines] == ["made net.width=32", "made net.width=64"]
    assert [(place, len(runs)) for place, runs in lines[0].measured("log_z_error")] == [(1.01, 3), (10.1, 3), (101, 3)]
    assert [len(line.points) for line in series_of(grid, ["net.width", "steps"], "net.width")] == [2, 2, 2]


@pytest.mark.drawn
def test_the_report_gives_the_exponent_and_the_cheapest_setting(grid, command):
    text = command("report", "runs=runs", "x=cpu_seconds", "error=0.35").out
    assert "made net.width=64: log_z_error = 1 cpu_seconds^-0.5;" in text
    assert "made: 10.1 cpu_seconds, with net.width=64 steps=1000." in text
    assert {"scaling.png", "compute.png"} <= {path.name for path in Path("runs").iterdir()}
    assert "not reached; 0.0995 after 102 cpu_seconds" in command("report", "runs=runs", "error=0.01").out


def test_x_is_what_was_varied(command):
    for width in (8, 16, 32):
        for seed in range(2):
            write_run({"net": {"width": width}, "seed": seed}, 1, 1 / width, states=100 + seed, cost=False)
    assert "log_z_error = 1 net.width^-1;" in command("report", "runs=runs").out
    assert "Left out of the fit: 6 run(s)" in command("report", "runs=runs", "y=return").out
    assert "did you mean log_z_error?" in command("report", "runs=runs", "y=logz_error").err


def test_the_report_says_which_errors_are_a_tables(command):
    for width in (8, 16):
        summary = write_run({"net": {"width": width}}, 1, 0.0)["folder"] / "summary.json"
    assert "A table" not in command("report", "runs=runs").out
    summary.write_text(json.dumps(json.loads(summary.read_text()) | {"table_states": 99}))
    assert "turns it off):\n\n- made net.width=16\n\n" in command("report", "runs=runs").out


def test_a_network_that_passes_through_the_truth_has_not_reached_it(command):
    run = write_run({}, 8, 0.01, curve=[(1, 2.0), (2, 10.0), (3, 12.0), (4, 10.4), (5, 9.9)])
    (contest,) = contests_of([run], [], "cpu_seconds", "log_z_error")
    assert [contest.frontier.needs(error) for error in (3, 0.5, 0.05, 0.001)] == [2, 4, 8, float("inf")]


def test_one_lucky_seed_does_not_set_the_frontier(command):
    runs = [write_run({"seed": seed}, 9, 0.1, curve=[(at, 10.1)]) for seed, at in enumerate((1, 5, 7))]
    assert contests_of(runs, [], "cpu_seconds", "log_z_error")[0].frontier.needs(0.5) == 5


OTHER_ZS = {
    "prior": [None, [1, 2]],
    "backup": ["variational", "averaged"],
    "beta": [1.0, 2.0],
    "beta_range": [[0, 1], [0, 2]],
    "mu": [0.0, -1.0],
    "gamma": [1.0, 0.9],
    "horizon": [None, 5],
    "head": ["state", "belief"],
    "env.slip": [0.0, 0.1],
}


def test_every_key_of_the_problem_decides_z():
    assert [key for key in ProblemConfig.model_fields if not decides_z(key, [])] == ["env", "seed"]


@pytest.mark.parametrize(("key", "values"), [*OTHER_ZS.items(), ("algorithm", ["zdeep", "dqn"])])
def test_another_z_or_algorithm_is_another_contest(command, key, values):
    """Also where it was changed together with a setting that comes before it in the config."""
    runs = [write_run({"aa": cpu, key: value}, cpu, 0.1) for value, cpu in zip(values, (1, 5), strict=True)]
    keys = varying(runs)
    contests = contests_of(runs, keys, "cpu_seconds", "log_z_error")
    assert sorted(contest.frontier.needs(0.5) for contest in contests) == [1, 5]
    assert len(series_of(runs, keys, "states" if key == "env.slip" else "cpu_seconds")) == 2


def test_heads_of_one_z_compete(command):
    runs = [write_run({"head": head}, cpu, 0.1) for head, cpu in (("state", 5), ("state_action", 1))]
    (contest,) = contests_of(runs, varying(runs), "cpu_seconds", "log_z_error")
    assert contest.cheapest(0.5) == "head=state_action"


def test_a_line_passes_through_betas_if_they_are_its_axis(command):
    runs = [write_run({"beta": beta}, 1, 0.1) for beta in (1.0, 2.0)]
    assert len(series_of(runs, ["beta"], "beta")) == 1


def test_each_problem_has_a_panel_and_each_algorithm_one_colour(command):
    runs = [
        write_run({"env": {"size": size}, "algorithm": name}, size, 0.1, states=size)
        for size in (10, 100)
        for name in ("zdeep", "dqn")
    ]
    contests = contests_of(runs, varying(runs), "cpu_seconds", "log_z_error")
    panels = compute_figure(contests, "cpu_seconds", "log_z_error", 0.5).axes
    assert [axes.get_title() for axes in panels] == ["made env.size=10", "made env.size=100", "to an error of 0.5 nats"]
    marks = {tuple((line.get_color(), line.get_marker()) for line in axes.lines[:2]) for axes in panels}
    assert marks == {(("C0", "o"), ("C1", "s"))}
