import csv
import io

import numpy as np
import pytest

from zdeep.core import limits
from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.exact import optimal
from zdeep.formats.sheet import write_csv
from zdeep.formats.table import read_table

HEADER = "state,action,next_state,prob,reward"
TABLE = (
    f"{HEADER}\nCafé,walk,Park,0.75,-1.5\nCafé,walk,Café,0.25,-1250.5\nCafé,take bus,Home,1,-4\nPark,walk,Home,1,2\n"
)
ROWS = [line.split(",") for line in TABLE.splitlines()]


def check(mdp):
    assert (mdp.state_labels, mdp.action_labels) == (["Café", "Park", "Home"], ["walk", "take bus"])
    assert (mdp.action.tolist(), mdp.next_state.tolist()) == ([0, 1, 0], [1, 0, 2, 2])
    assert (mdp.prob.tolist(), mdp.reward.tolist()) == ([0.75, 0.25, 1, 1], [-1.5, -1250.5, -4, 2])
    assert (mdp.terminal.tolist(), mdp.start.tolist()) == ([False, False, True], [1, 0, 0])


@pytest.mark.parametrize("text", [TABLE, TABLE.replace(",", "\t"), TABLE.replace(",", ";").replace(".", ",")])
def test_table(saved, text):
    check(read_table(saved(text)))


@pytest.mark.parametrize(
    "text",
    [
        TABLE.replace(HEADER, " STATE , Action,Next State,Probability,Reward (EUR)"),
        TABLE.replace(HEADER, "# s,a,s',p,r"),
        "".join(",".join(["note", *row[::-1]]) + "\n" for row in ROWS),
        "".join(",".join(f'"{cell}"' for cell in row) + ",,\n,,,,,,\n" for row in ROWS),
        "sep=;\n" + TABLE.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
        TABLE.replace("0.75", "3/4").replace("0.25", "25%").replace("-1250.5", '"-1,250.5"').replace("-4", "\u22124"),
        TABLE.replace("\nPark", f"\n{HEADER}\nPark"),
        TABLE.replace(",", " ").replace("take bus", '"take bus"'),
        TABLE.replace("é,walk,P", "e\u0301,walk,P"),
    ],
)
def test_other_spellings(write, text):
    check(read_table(write(text)))


@pytest.mark.filterwarnings("error")
def test_the_line_that_names_excels_separator_is_no_title(write):
    check(read_table(write("sep=;\n" + TABLE.replace(",", ";").replace(".", ","))))


def test_numbered_states_keep_their_labels_and_order(write):
    mdp = read_table(write(f"{HEADER}\n10,0,2.0,1,1\n2,0,1.000e+03,1,1\n"))
    assert (mdp.state_labels, mdp.start.tolist()) == (["2", "10", "1000"], [0, 1, 0])
    for start in (2, "2", 2.0):
        assert read_table(write(f"{HEADER}\n10,0,2,1,1\n"), start=start).start.tolist() == [1, 0]
    with pytest.raises(InputError, match="did you mean 'Park'"):
        read_table(write(TABLE), start="park")


def test_done_belongs_to_a_transition(write):
    rows = "a,stop,b,1,5,TRUE\na,go,b,1,0,no\nb,go,goal,1,9,1\nb,fall,pit,1,99,\ngoal,stay,goal,1,0,yes\n"
    mdp = read_table(write(f"{HEADER},done\n{rows}"))
    values = dict(zip(mdp.state_labels, optimal(mdp).value, strict=True))
    assert values == {"a": 9, "b": 9, "goal": 0, "pit": -np.inf, "(end)": 0}
    assert mdp.terminal.tolist() == [False, False, True, False, True]


def test_a_slip_of_case_that_makes_a_terminal_state_is_pointed_out(write):
    with pytest.warns(ZDeepWarning, match="'Park' and 'park' are read as two states"):
        read_table(write(TABLE.replace("walk,Park", "walk,park")))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TABLE.replace("0.25", "0.2"), "line 2: state 'Café', action 'walk': the probabilities sum to 0.95"),
        (TABLE.replace("-4", "NaN"), "line 4: reward is 'NaN', but must be finite"),
        (TABLE.replace("-4", "four"), "line 4: reward is 'four'"),
        (TABLE.replace(",-4", ""), "line 4: reward is empty"),
        (TABLE.replace("-1.5", "-1,5"), "line 2: 6 cells"),
        (TABLE.replace("-1.5", '"-1,5"'), "line 2: reward is '-1,5'.*decimal mark"),
        (TABLE.replace("take bus", '"take\nbus"'), "line 4: a quote is not closed"),
        (TABLE.replace("prob", "chance"), "line 2: .*several rows, so the table needs a column named prob"),
        (TABLE.replace("reward", "reward,r"), "line 1: two columns"),
        (TABLE.removeprefix(HEADER), "there is no header"),
        (f"{HEADER}\na,b,c,1,1.234\n".replace(",", ";"), "line 2: .*decimal or for thousands"),
        (f"{HEADER},done\na,b,c,1,0,maybe\n", "line 2: done is 'maybe'"),
        (HEADER, "no rows"),
        ("# nothing\n", "no data"),
        ("", "is empty"),
    ],
)
def test_bad_tables_are_refused(write, text, cause):
    with pytest.raises(InputError, match=f"input.txt.*{cause}"):
        read_table(write(text))


@pytest.fixture
def npz(write):
    def save(**arrays):
        np.savez_compressed(stream := io.BytesIO(), **arrays)
        return write(stream.getvalue(), "input.npz")

    return save


def test_npz(npz):
    columns = {name: np.array(cells) for name, *cells in zip(*ROWS, strict=True)}
    check(read_table(npz(**columns | {name: columns[name].astype(float) for name in ("prob", "reward")})))
    numbered = read_table(npz(state=[1.0], action=[0], next_state=[0], prob=[1], reward=[3], done=[True]))
    toolbox = read_table(npz(P=[[[1, 0], [1, 0]]], R=[[0], [3]]), start=1)
    for mdp in (numbered, toolbox):
        assert (mdp.state_labels, mdp.start.tolist(), optimal(mdp).value.tolist()) == (["0", "1"], [0, 1], [0, 3])


def test_bad_npz_files_are_refused(npz, write, monkeypatch):
    good = {"state": [0], "action": [0], "next_state": [1], "prob": [1], "reward": [0]}
    for arrays, cause in (
        (good | {"state": np.array([{}], object)}, "never loaded"),
        (good | {"prob": [0.5, 0.5]}, "equally long"),
        (good | {"prob": [0.5]}, "sum to 0.5"),
        (good | {"state": [np.nan]}, "state holds nan"),
        ({"state": [0]}, "lacks action"),
    ):
        with pytest.raises(InputError, match=f"input.npz.*{cause}"):
            read_table(npz(**arrays))
    with pytest.raises(InputError, match="cannot read"):
        read_table(write(TABLE, "input.npz"))
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10_000)
    with pytest.raises(InputError, match="unpacks"):
        read_table(npz(state=np.zeros(10_000)))


def test_written_labels_stay_text_and_read_back(tmp_path):
    risky = ["=1+1", "+44", "-x", "@cell", "007", "1e5", "3/4", "MAR1", "TRUE", "'quoted", "#1", "%x", "//y"]
    labels = [*risky, "plain", 'a "b", c', "Zürich;東京"]
    write_csv(tmp_path / "out.csv", HEADER.split(","), [(x, "go", "end", 1, np.float64(-1 / 3)) for x in labels])
    cells = list(csv.reader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines()))[1:]
    assert [row[0] for row in cells] == ["'" * (label in risky) + label for label in labels]
    assert cells[0][3:] == ["1", "-0.3333333333333333"]
    mdp = read_table(tmp_path / "out.csv")
    assert mdp.state_labels == [*labels, "end"] and (mdp.reward == -1 / 3).all()


@pytest.mark.parametrize(
    ("text", "said", "value"),
    [
        (f"{HEADER}\n#1,go,b,1,-1\nb,go,end,1,-1\n", "line 2: 1 line like this one read as data", -2),
        (f"{HEADER}\na,go,#1,1,-1\n#1,go,end,1,-1\n", "line 3: 1 line like this one read as data", -2),
        (f"{HEADER}\na,go,end,1,-3\n#a,run,end,1,-1\n", "line 3: 1 line like this one skipped", -3),
        (f"{HEADER}\nhome,walk,prak,1,-1\npark,walk,work,1,-30\n", "'prak' has no rows.* is 'park' meant", -1),
        (f"{HEADER},donee\na,go,b,1,-1,1\n", "'donee' is ignored; name it 'done'", -1),
    ],
)
def test_no_doubt_passes_without_a_word(write, text, said, value):
    with pytest.warns(ZDeepWarning, match=said):
        mdp = read_table(write(text))
    assert optimal(mdp).value[mdp.start.argmax()] == value


@pytest.mark.filterwarnings("error")
def test_dones_ends_an_episode(write):
    assert optimal(read_table(write(f"{HEADER},dones\n0,go,1,1,-1,0\n1,go,0,1,5,1\n"))).value[0] == 4
