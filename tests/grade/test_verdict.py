import json
import math
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import zdeep
from zdeep.core.ensemble import Ensemble
from zdeep.grade import examiner
from zdeep.grade.tolerance import tolerance_for
from zdeep.grade.verdict import Evidence, judge

INF = math.inf


@pytest.mark.parametrize(
    ("low", "high", "rmse", "word"),
    [
        (9.6, 10.4, None, "close"),
        (10.4, 10.4, 0.4, "close"),
        (10.0, 10.0, 0.6, "off"),
        (10.6, INF, None, "off"),
        (-INF, 9.4, None, "off"),
        (9.4, 10.1, None, "unchecked"),
        (10.4, 10.6, None, "unchecked"),
        (10.0, INF, None, "unchecked"),
        (-INF, 10.0, None, "unchecked"),
    ],
)
def test_the_word_follows_from_the_interval(low, high, rmse, word):
    verdict = judge(10.0, Evidence(low, high, rmse), 0.5, "try this")
    assert (verdict.word, verdict.low, verdict.high) == (word, *(x if abs(x) < INF else None for x in (low, high)))
    assert ("try this" in verdict.reasons) == (word == "off")
    assert bool(verdict.reasons) == (word != "close")


def test_the_line_says_where_the_truth_is_and_whether_that_is_sampled():
    assert "at least 12.0000; the network is 2 nats below" in str(judge(10.0, Evidence(12.0), 0.5, ""))
    assert "at most 7.0000; the network is 3 nats above" in str(judge(10.0, Evidence(high=7.0), 0.5, ""))
    assert "blind to a mode" in str(judge(10.0, Evidence(9.9, 10.1, sampled=True), 0.5, ""))


@pytest.mark.parametrize(
    ("gamma", "deterministic", "log_z", "expected"),
    [(1, True, -100, 0.5), (0.9, True, -100, 2), (1, False, -100, 2), (1, False, -5000, 2.2), (1, False, 3, 0.5)],
)
def test_the_tolerance_is_relative_under_chance_or_a_discount(gamma, deterministic, log_z, expected):
    found = tolerance_for(0.5, Ensemble(gamma=gamma), deterministic, log_z, Evidence(low=-110))
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("max_states", [0, 1000])
@pytest.mark.drawn
def test_a_bad_run_is_called_off_everywhere(command, max_states):
    untrained = ["env=lattice", "env.dims=2", "recipe=standard", "steps=1"]
    done = command("train", *untrained, f"grade.max_states={max_states}", "hydra.run.dir=a/b")
    verdict = json.loads(Path("a/b/summary.json").read_text())["verdict"]
    assert list(verdict) == ["word", "low", "high", "tolerance", "reasons"]
    assert [verdict["low"], verdict["high"]] == pytest.approx([math.log(math.comb(30, 15))] * 2)
    assert "warning: the run is off" in done.err
    for out in (done.out, command("evaluate", "run=a/b", "write_samples=0").out):
        assert out.splitlines()[-1].startswith("verdict   off: the true log Z is 18.8597; the network is 18")
    assert json.loads(Path("a/b/evaluation-1/evaluation.json").read_text())["verdict"]["word"] == "off"
    assert "1 off" in command("report", "runs=a").out
    tags = EventAccumulator("a/b").Reload().Tags()
    groups = sorted({tag.partition("/")[0] for tag in tags["scalars"] + tags["images"]})
    assert groups[:2] == ["at a glance", "at a glance, in pictures"]


@pytest.mark.parametrize("keys", [{}, {"env.slip": 0.2, "head": "state"}, {"gamma": 0.9}], ids=str)
@pytest.mark.e2e
def test_a_good_run_is_close_with_the_oracle_hidden(fit, oracle_of, keys):
    agent = fit("maze", steps=500, net="tiny", **{"env.size": 7, "learn.replayed": 2000, "grade.max_states": 0} | keys)
    verdict, truth = agent.summary["verdict"], oracle_of(agent.env, gamma=keys.get("gamma", 1)).solution.log_z[0]
    assert verdict["word"] == "close"
    assert truth - 0.02 < verdict["low"] <= truth <= verdict["high"] < truth + 0.02


def test_what_cannot_be_checked_says_what_would_settle_it(fit, two_doors):
    def reasons(env, **keys):
        verdict = fit(env, **{"steps": 1, "grade.max_states": 0, "grade.tolerance": 1e6} | keys).summary["verdict"]
        assert verdict["word"] == "unchecked"
        return " ".join(verdict["reasons"])

    risky = zdeep.TabularMDP.from_transitions(0, [0, 1, 1], [1, 1, 2], [1, 0.9, 0.1], [-2, 0, 0], [1])
    assert "without a model" in reasons("cartpole")
    assert "nothing was sampled" in reasons("tree", **{"grade.samples": 0})
    assert "belief.support" in reasons(two_doors, head="belief", belief={"family": "mixture", "support": 1})
    assert "dead end" in reasons(risky, horizon=3)


@pytest.mark.parametrize(("max_states", "formula", "spare"), [(1000, False, False), (0, True, False), (0, False, True)])
def test_time_is_spent_on_wider_beams_only_without_an_exact_answer(fit, monkeypatch, max_states, formula, spare):
    allowed, real = [], examiner.estimate
    monkeypatch.setattr(examiner, "estimate", lambda *given: allowed.append(given[-1]) or real(*given))
    if not formula:
        monkeypatch.setattr(examiner, "closed_form", lambda *_: None)
    fit("lattice", steps=1, **{"env.dims": 2, "env.size": 3, "grade.max_states": max_states})
    assert [seconds > 0 for seconds in allowed] == [spare]
