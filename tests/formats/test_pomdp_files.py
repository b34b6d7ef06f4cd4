import itertools
import re

import numpy as np
import pytest

from zdeep import InputError
from zdeep.formats import entries
from zdeep.formats.pomdp import read_pomdp

HEAD = "discount : 0.9\nvalues: reward\nstates: a b c  # three\nactions: E T\nobservations: x y\n"
BODY = "T: * identity\nO: * uniform\nR: * : * : * : * 1\n"


@pytest.fixture
def read(tmp_path):
    def written(text):
        (path := tmp_path / "model.POMDP").write_text(text, encoding="utf-8")
        return read_pomdp(path)[0]

    return written


def dense(pomdp):
    shape = (pomdp.mdp.n_actions, pomdp.mdp.n_states, -1)
    return pomdp.transition.toarray().reshape(shape), pomdp.observation.toarray().reshape(shape), pomdp.reward


def random_statement(rng, keyword, table, names):
    """Any of the format's forms. It is also applied to the dense `table`, one cell after another."""
    given = int(rng.integers(max(1, table.ndim - 2), table.ndim + (keyword == "R")))
    places = [None if rng.random() < 0.4 else int(rng.integers(size)) for size in table.shape[:given]]
    fields = ["*" if p is None else rng.choice([str(p), labels[p]]) for p, labels in zip(places, names, strict=False)]
    index, rest = tuple(slice(None) if p is None else p for p in places), table.shape[given:]
    head = f"{keyword}: {rng.choice([':', ' : ']).join(fields)}"
    if keyword != "R" and rng.random() < 0.2:
        table[index] = 1 / rest[-1]
        return f"{head} uniform\n"
    table[index] = block = rng.normal(size=rest) if keyword == "R" else rng.dirichlet([1] * rest[-1], rest[:-1])
    if keyword != "R" and given == 2 and rng.random() < 0.5:  # as single entries, after a wildcard
        return f"{head} : * 0.0\n" + "".join(f"{head} : {k} {p}\n" for k, p in enumerate(block))
    return f"{head}\n{' '.join(map(str, np.ravel(block)))}\n"


@pytest.mark.parametrize("seed", range(20))
def test_later_statements_override_earlier_ones_as_in_dense_tables(read, seed):
    rng, text = np.random.default_rng(seed), HEAD + BODY
    t, o, r = np.tile(np.eye(3), (2, 1, 1)), np.full((2, 3, 2), 0.5), np.ones((2, 3, 3, 2))
    kinds = [("T", t, ["ET", "abc", "abc"]), ("O", o, ["ET", "abc", "xy"]), ("R", r, ["ET", "abc", "abc", "xy"])]
    text += "".join(random_statement(rng, *kinds[kind]) for kind in rng.integers(3, size=12))
    for found, expected in zip(dense(read(text)), (t, o, np.einsum("asn,ano,asno->as", t, o, r)), strict=True):
        assert found == pytest.approx(expected)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("", [1 / 3] * 3),
        ("start: uniform", [1 / 3] * 3),
        ("start: b", [0, 1, 0]),
        ("start: 2", [0, 0, 1]),
        ("start: a c", [0.5, 0, 0.5]),
        ("start: 0 1 0", [0, 1, 0]),
        ("start:\n0.2 0.3 0.499995", [0.2, 0.3, 0.5]),
        ("start include: 0 1", [0.5, 0.5, 0]),
        ("start exclude: a", [0, 0.5, 0.5]),
    ],
)
def test_starts_and_resets(read, line, expected):
    pomdp = read(f"{HEAD}{line}\n{BODY}T: E : c reset")
    assert pomdp.mdp.start == pytest.approx(expected, abs=1e-5)
    assert dense(pomdp)[0][0, 2] == pytest.approx(expected, abs=1e-5)


def test_a_plain_mdp_shows_its_state_and_costs_are_negative_rewards(read):
    text = "discount: 1\nvalues: cost\nstates: 2\nactions: 1\nT: 0\n0.5 0.5\n0 1\nR: 0 : 0\n2 4\n"
    pomdp = read(text)
    assert dense(pomdp)[1][0] == pytest.approx(np.eye(2))
    assert pomdp.reward.tolist() == [[-3, 0]]
    assert pomdp.mdp.terminal.tolist() == [False, True]
    assert not read(text.replace("discount: 1", "discount: 0.9")).mdp.terminal.any()


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (HEAD + BODY + "T: E : d : a 1", 9, "'d' is no state"),
        (HEAD + BODY + "O: E : a : 2 1", 9, "'2' is no observation"),
        (HEAD + BODY + "T: E : a : b 0.5", 9, "action E and state a sum to 1.5"),
        (HEAD + BODY + "T: E\n1 0 0\n0 0.9 0\n0 0 1", 11, "state b sum to 0.9"),
        (HEAD + BODY + "T: E : a\n1.5 -0.5 0", 10, "from 0 to 1"),
        (HEAD + BODY + "T: E : a\n1 0", 9, "needs 3 numbers, and has 2"),
        (HEAD + BODY + "R: E : a : * : *\nnan", 10, "not a number"),
        (HEAD + BODY + "R: E : a : * : * 1e999", 9, "not a number"),
        (HEAD + BODY + "R: E 1", 9, "at least an action and a state"),
        (HEAD + BODY + "T: E : a : b : c 1", 9, "should read"),
        (HEAD + BODY + "Q: 3", 9, "'Q' is no keyword"),
        (HEAD + BODY + "E: a", 9, "is paid in"),
        (HEAD + BODY + "discount: 0.5", 9, "already given on line 1"),
        (HEAD + "start: 0.5 0.6 0\n" + BODY, 6, "sum to 1.1"),
        (HEAD + "start: 1 1 0\n" + BODY, 6, "needs 3 probabilities"),
        (HEAD + "start exclude: *\n" + BODY, 6, "every state"),
        (HEAD + BODY.replace("T: *", "T: E"), 3, "no T: statement gives .* action T and state a"),
        (HEAD.replace("0.9", "1.5") + BODY, 1, "at most 1"),
        (HEAD.replace("reward", "profit") + BODY, 2, "'reward' or 'cost'"),
        (HEAD.replace("b c", "b a") + BODY, 3, "named twice"),
        (HEAD.replace("a b c", "1000000000000") + BODY, 3, "limit of 100,000"),
        (HEAD.replace("a b c", "90000") + "T: * uniform", 6, "limit of 20,000,000"),
        (HEAD.replace("observations: x y", "") + BODY, 7, "needs an 'observations:'"),
        ('\n<?xml version="1.0"?>\n<pomdpx>', 2, "XML"),
    ],
)
def test_a_bad_file_gets_its_line_and_the_cause(read, text, line, cause):
    with pytest.raises(InputError, match=f"line {line}: .*{cause}"):
        read(text)


@pytest.mark.parametrize(("gone", "cause"), [("discount : 0.9", "no 'discount:'"), ("R: * : * : * : * 1", "cut short")])
def test_a_missing_part_is_named(read, gone, cause):
    with pytest.raises(InputError, match=cause):
        read((HEAD + BODY).replace(gone, ""))


def test_rewards_by_observation_have_a_limit_too(read, monkeypatch):
    monkeypatch.setattr(entries, "MAX_ENTRIES", 20)
    with pytest.raises(InputError, match="line 8: rewards by observation"):
        read(HEAD + "T: * uniform\nO: * uniform\nR: * : * : * : x 1")


def test_a_fuzzed_file_is_refused_or_is_a_proper_model(read, tiger):
    rng, words = np.random.default_rng(0), re.findall(r"\s+|:|[^\s:]+", tiger.read_text(encoding="utf-8"))
    junk = [
        "",
        ":",
        "*",
        "\n",
        "#",
        "-1",
        "0",
        "1",
        "9" * 30,
        "1e400",
        "\u0663",
        "start:",
        "T:",
        "E:",
        "reset",
        "identity",
    ]
    outcomes = []
    for _ in range(1500):
        changed = list(words)
        for place in rng.integers(len(words), size=rng.integers(1, 4)):
            changed[place] = rng.choice(junk + words[:40])
        try:
            t, o, r = dense(pomdp := read("".join(changed[: rng.integers(1, 4 * len(words))])))
        except InputError as error:
            outcomes.append("refused" if "model.POMDP" in str(error) else str(error))
            continue
        assert np.isfinite(r).all()
        for prob in itertools.chain(t, o, [pomdp.mdp.start[None]]):
            assert (prob >= 0).all()
            assert prob.sum(1) == pytest.approx(1)
        outcomes.append("read")
    assert set(outcomes) == {"read", "refused"}
