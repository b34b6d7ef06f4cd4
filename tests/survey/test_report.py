import json
from pathlib import Path

import pytest
import yaml

from zdeep.survey.compute import contests_of
from zdeep.survey.runs import read_run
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
    assert "Left out: 6 run(s)" in command("report", "runs=runs", "y=return").out
    assert "did you mean log_z_error?" in command("report", "runs=runs", "y=logz_error").err


def test_a_network_that_passes_through_the_truth_has_not_reached_it(command):
    run = write_run({}, 8, 0.01, curve=[(1, 2.0), (2, 10.0), (3, 12.0), (4, 10.4), (5, 9.9)])
    (contest,) = contests_of([run], [], "cpu_seconds", "log_z_error")
    assert [contest.frontier.needs(error) for error in (3, 0.5, 0.05, 0.001)] == [2, 4, 8, float("inf")]


def test_one_lucky_seed_does_not_set_the_frontier(command):
    runs = [write_run({"seed": seed}, 9, 0.1, curve=[(at, 10.1)]) for seed, at in enumerate((1, 5, 7))]
    assert contests_of(runs, [], "cpu_seconds", "log_z_error")[0].frontier.needs(0.5) == 5
