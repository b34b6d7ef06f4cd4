import csv
import json
import runpy
from pathlib import Path

import numpy as np
import pytest

from zdeep import InputError, TabularMDP, ZDeepWarning, fit_rewards
from zdeep.formats.network import read_network
from zdeep.formats.paths import read_episodes

ROOT = Path(__file__).parents[2]
ROADS = """link,from,to,toll,minutes,oneway
1,Home,Old Mill,no,2,yes
2,Home,Bridge,yes,1,yes
3,Old Mill,Work,no,1,yes
4,Bridge,Work,no,2,yes
"""
ROUTES = [["Home", "Old Mill", "Work"]] * 3 + [["Home", "Bridge", "Work"]]  # so the toll's coefficient is -log 3
LINKS = {"Old Mill": (1, 3), "Bridge": (2, 4)}
STEPS = [(i, t, node) for i, route in enumerate(ROUTES) for t, node in enumerate(route)]
TRIPS = {
    "nodes": "trip,node\n" + "".join(f"{i},{node}\n" for i, _, node in STEPS),
    "shuffled": "Node ID;Seq;Trip ID\n"
    + "".join(f"{node};{t};t{i}\n" for i, t, node in sorted(STEPS, key=lambda s: s[2])),
    "links": "trip,link\n" + "".join(f"{i},{link}.0\n" for i, route in enumerate(ROUTES) for link in LINKS[route[1]]),
    "edges": "trip,from,to\n" + "".join(f"{i},{r[t]},{r[t + 1]}\n" for i, r in enumerate(ROUTES) for t in (0, 1)),
    "cut short": "trip,node,destination\n" + "".join(f"{i},{node},Work\n" for i, t, node in STEPS if t < 2),
    "arrows": "trip,route\n" + "".join(f"{i},{' -> '.join(route)}\n" for i, route in enumerate(ROUTES)),
    "lists": ",path\n" + "".join(f'{i},"{route}"\n' for i, route in enumerate(ROUTES)),
    "one column": "nodes\n" + "".join(f"{'>'.join(route)}\n" for route in ROUTES),
    "spaces": "nodes\n" + "".join(f"{' '.join(route)}\n" for route in ROUTES),
    "ends beside": "from,to,nodes\n" + "".join(f"Home,Work,{'|'.join(route)}\n" for route in ROUTES),
    "lists of links": "trip,links\n" + "".join(f'{i},"{LINKS[route[1]]}"\n' for i, route in enumerate(ROUTES)),
    "another name": "driver,node\n" + "".join(f"{i},{node}\n" for i, _, node in STEPS),
}


@pytest.fixture
def written(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize("place", ["Bridge", "Station", "Edge"])  # the last two are also headings
@pytest.mark.parametrize("form", TRIPS)
def test_trips_in_each_form(written, form, place):
    graph = read_network(written("roads.csv", ROADS.replace("Bridge", place)), ["toll"])
    trips = written("trips.csv", TRIPS[form].replace("Bridge", place))
    assert fit_rewards(graph, trips, ["toll"]).coef["toll"] == pytest.approx(-np.log(3))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "trip,node\nA7,Home\nA7,Bridge\nA7,Home\n",
            r"trip 'A7', step 1 \(line 3\): there is no edge from 'Bridge' to",
        ),
        ("trip,step,node\n1,0,Home\n1,0,Bridge\n", "line 3: trip '1' has step 0 twice"),
        ("trip,link\n1,1\n1,4\n", "line 3: the link '4' does not begin where the one before it ends"),
        ("trip,link\n1,9\n", "line 2: the graph has no link '9'"),
        ("trip,from,to\n1,Home,Bridge\n1,Old Mill,Work\n", "line 3: this step begins at 'Old Mill'"),
        ("trip,node,destination\n1,Home,Work\n1,Bridge,Bridge\n", "trip '1' has more than one destination"),
        ("trip,node\n1,Home\n,Bridge\n", "line 3: trip is empty"),
        ("trip,node\n1,Home\nNaN,Bridge\n", "line 3: trip is 'NaN', but needs a name"),
        ("trip,link\n#DIV/0!,1\n1,3\n", "line 2: trip is '#DIV/0!', but needs a name"),
        ("Home,Bridge,Work\n", "needs a header that names its columns"),
        ("who,when,node\n1,2,Home\n", "needs a column named 'trip'"),
    ],
)
def test_a_bad_file_of_trips_is_named(written, text, message):
    with pytest.raises(InputError, match=message):
        fit_rewards(read_network(written("roads.csv", ROADS), ["toll"]), written("trips.csv", text), ["toll"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("episode,state,action\n1,0,0\nabout 1,0,1\n1,0,1\n", "line 3: 'about 1' is read as a path of its own"),
        ("episode,time,state,action\n1,10:05,0,0\n1,9:58,0,1\n1,9:40,0,1\n", "'time' falls along each path"),
        ("episode,state,action,count\n1,0,0,7\n", "the column 'count' is ignored, and each path counts once"),
    ],
)
def test_a_doubtful_file_gets_a_warning(written, text, message):
    with pytest.warns(ZDeepWarning, match=message):
        read_episodes(written("days.csv", text))


def test_a_row_that_begins_with_an_error_cell_is_read_once(written):
    assert read_network(written("roads.csv", "from,to,km\n#REF!,b,1\nb,c,2\n"), ["km"], True).number_of_edges() == 2


@pytest.mark.filterwarnings("error")
def test_cells_of_a_grid_are_not_taken_for_one_node(written):
    assert len(read_network(written("roads.csv", "from,to,km\nN1_13,N11_3,1\nN11_3,N113,2\n"), ["km"], True)) == 3


def test_a_node_with_and_without_a_thousands_mark_gets_a_warning(written):
    with pytest.warns(ZDeepWarning, match="'1,050' and '1050' are read as two nodes"):
        read_network(written("roads.csv", 'from,to,km\n"1,050",3,1\n3,1050,2\n'), ["km"], True)


def test_two_way_and_parallel_roads(written):
    graph = read_network(written("roads.csv", "id,u,v,km,oneway\na,1,2,3,no\nb,1,2,4,yes\nc,2,3,5,no\n"), ["km"])
    assert sorted(graph.edges(data="km")) == [("1", "2", 3), ("1", "2", 4), ("2", "1", 3), ("2", "3", 5), ("3", "2", 5)]
    trips = written("trips.csv", "trip,link\n1,a\n1,c\n2,a\n2,c\n3,b\n3,c\n")
    assert fit_rewards(graph, trips, ["km"], horizon=2).coef["km"] == pytest.approx(-np.log(2))
    with pytest.raises(InputError, match="has no column 'toll'; those that are not used are 'km'"):
        read_network(trips.with_name("roads.csv"), ["toll"])


def test_a_blank_direction_says_nothing(data):
    graph = read_network(data / "graphs" / "lima_link.csv", ["length"])
    assert (len(graph), graph.number_of_edges()) == (2232, 6095)


def test_episodes_under_headings_of_the_users_own(written):
    mdp = TabularMDP.from_transitions(0, [0, 1], 0, 1, 0, [])
    file = written("buses.csv", "bus,period,state,replace\n7,0,0,1\n7,1,0,0\n8,0,0,0\n8,1,0,0\n8,2,0,\n")
    with pytest.warns(ZDeepWarning, match="is read as '(path|action)'"):
        assert fit_rewards(mdp, file, {"new": [[0, 1]]}, 0.9).coef["new"] == pytest.approx(-np.log(3))


def rows(path):
    with Path(path).open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@pytest.mark.drawn
def test_the_command_writes_the_table_a_summary_and_a_plot(command, written):
    written("roads.csv", ROADS), written("my trips (1).csv", TRIPS["nodes"])
    job = ["env=graph", "env.file=roads.csv", "paths=my trips (1).csv", "features=[toll]", "hydra.run.dir=run"]
    assert "toll      -1.09861     1.155" in command("inverse", *job).out
    summary = json.loads(Path("run/summary.json").read_text())
    assert (summary["coef"]["toll"], summary["verdict"]["word"]) == (pytest.approx(-np.log(3)), "close")
    assert float(rows("run/coefficients.csv")[0]["stderr"]) == pytest.approx(np.sqrt(4 / 3))
    visits = {
        (row["from"], row["to"]): [float(row["observed"]), float(row["predicted"])] for row in rows("run/visits.csv")
    }
    assert visits["Old Mill", "Work"] == pytest.approx([3, 3])
    assert Path("run/visits.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("horizon", ["null", 2])
def test_the_command_predicts_only_what_could_be_seen(command, written, horizon):
    written("roads.csv", ROADS), written("trips.csv", TRIPS["cut short"])
    job = ["env.file=roads.csv", "paths=trips.csv", "features=[toll]", f"horizon={horizon}"]
    command("inverse", *job, "hydra.run.dir=run")
    assert [float(row["predicted"]) for row in rows("run/visits.csv")] == pytest.approx([3, 1, 0, 0], abs=1e-6)


def test_the_command_takes_turns_and_fixed_coefficients(command, written):
    written("roads.csv", ROADS), written("trips.csv", TRIPS["nodes"])
    written("turns.csv", "from,via,to,left\nHome,Bridge,Work,1\n")
    job = ["env.file=roads.csv", "paths=trips.csv", "turns=turns.csv", "features=[toll,left]", "fixed={toll:-1}"]
    command("inverse", *job, "hydra.run.dir=run")
    assert json.loads(Path("run/summary.json").read_text())["coef"] == pytest.approx(
        {"toll": -1, "left": 1 - np.log(3)}
    )


def test_the_command_takes_a_tables_features_at_their_means(command, written):
    table = "state,action,next_state,prob,reward,minutes\nhome,walk,work,1,0,30\n"
    written("table.csv", table + "home,bus,work,0.75,-1,10\nhome,bus,late,0.25,-1,50\n")
    written("days.csv", "episode,state,action\n1,home,bus\n2,home,bus\n3,home,walk\n")
    command("inverse", "env=table", "env.file=table.csv", "paths=days.csv", "features=[minutes]", "hydra.run.dir=run")
    assert float(rows("run/coefficients.csv")[0]["coef"]) == pytest.approx(-(1 + np.log(2)) / 10)
    assert [float(row["predicted"]) for row in rows("run/visits.csv")] == pytest.approx([1, 2])


@pytest.mark.parametrize("name", ["heads", "reward", "finished"])
def test_a_tables_feature_is_no_reward_and_no_end(command, written, name):
    written("table.csv", f"state,action,next_state,{name}\ntoss,heads,toss,1\ntoss,tails,toss,0\n")
    written("days.csv", "episode,state,action\n1,toss,heads\n2,toss,heads\n3,toss,tails\n")
    job = ["env=table", "env.file=table.csv", "paths=days.csv", f"features=[{name}]", "gamma=0.9"]
    assert command("inverse", *job, "hydra.run.dir=run").err == ""
    assert float(rows("run/coefficients.csv")[0]["coef"]) == pytest.approx(np.log(2))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["features=[km]"], "roads.csv has no column 'km'"),
        (["features=[toll,minutes]"], "the feature 'minutes' has no effect"),
        (["features=[toll]", "env.goal=Work"], "leave out env.goal"),
        (["features=[toll]", "paths=null"], "paths: must be given"),
        (["features=[toll]", "+beta=2"], "beta: no such setting for zdeep.inverse"),
    ],
)
def test_the_command_says_what_is_wrong_and_writes_nothing(command, written, keys, message):
    written("roads.csv", ROADS), written("trips.csv", TRIPS["nodes"])
    done = command("inverse", "env.file=roads.csv", "paths=trips.csv", *keys, "hydra.run.dir=run")
    assert (done.code, Path("run").exists()) == (1, False)
    assert message in done.err


def test_the_example_finds_the_rewards_that_its_trips_were_drawn_from(capsys):
    names = runpy.run_path(str(ROOT / "examples" / "road_closure.py"), run_name="__main__")
    fitted, printed = names["fitted"], capsys.readouterr().out
    for name, truth in {"minutes": -0.6, "toll": -0.9, "u_turns": -2}.items():
        assert abs(fitted.coef[name] - truth) < 3 * fitted.stderr[name]
    assert printed in (ROOT / "docs" / "rewards.md").read_text("utf-8")
