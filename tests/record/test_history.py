import copy

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

import zdeep
from zdeep.api.agent import model_of
from zdeep.core.compiled import compiled
from zdeep.nets.flops import FlopCount
from zdeep.record.board import Board
from zdeep.record.cost import Meter
from zdeep.record.folder import RunFolder


class Convolved(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Conv1d(1, 3, 1), nn.BatchNorm1d(3), nn.Dropout(), nn.Flatten())

    def forward(self, observation):
        return self.layers(observation.float()[:, None])


@pytest.mark.parametrize("env", ["maze", "lattice"])
@pytest.mark.parametrize("encoder", [None, Convolved])
@pytest.mark.e2e
def test_flops_are_those_of_torchs_counter_and_counting_changes_nothing(fit, env, encoder):
    head = model_of(fit(env, steps=1, encoder=encoder and encoder(), **{"grade.samples": 0})).head.train()
    twin, count = copy.deepcopy(head), FlopCount(head)
    state = head.problem.start(50, torch.Generator())

    def passes(network):
        torch.manual_seed(0)
        network(state, torch.ones(50)).sum().backward()
        with torch.no_grad():
            return network(state[:7], torch.ones(7))

    with count.counting():
        counted = passes(head)
    with FlopCounterMode(display=False) as counter:
        assert torch.equal(passes(twin), counted)
    assert count.total == pytest.approx(counter.get_total_flops(), rel=2e-3)  # a maze's own features cost a little
    assert not any(part._forward_hooks for part in head.modules())


def test_compiling_is_no_part_of_training(fit):
    meter = Meter(model_of(fit("tree", steps=1)).head, None)
    names = {}
    exec("def never_cached(x): return x + 1", names)
    with meter.training():
        compiled(names["never_cached"])(1)
    assert meter.cpu_seconds < meter.setup_seconds


def test_a_resumed_run_carries_on_its_cost_and_its_history(fit, tmp_path):
    first = fit("tree", steps=48, run_dir=tmp_path)
    second = fit(resume=tmp_path, steps=96)
    before, after = first.summary["cost"], second.summary["cost"]
    assert list(after) == ["cpu_seconds", "setup_seconds", "grade_seconds", "env_steps", "flops"]
    assert all(0 < before[key] < after[key] for key in after)
    assert after["flops"] == pytest.approx(2 * before["flops"], rel=0.2)
    frame = pd.DataFrame(second.history)
    assert frame["step"].tolist() == list(range(24, 97, 24))
    assert frame["oracle/rmse"].iloc[-1] == second.summary["oracle"]["rmse"]
    assert frame["flops"].iloc[-1] == after["flops"]
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "history.csv"), frame, check_dtype=False)
    second.save(tmp_path / "saved")
    for folder in (tmp_path, tmp_path / "saved"):
        pd.testing.assert_frame_equal(pd.DataFrame(zdeep.load(folder).history), frame)


def test_the_callback_is_not_shown_the_history(fit, tmp_path):
    seen = []
    fit("tree", steps=48, run_dir=tmp_path, checkpoint_every=8, callback=lambda _, __, a: seen.append(a.history))
    assert seen == [{}] * 2


def test_an_agent_shows_itself(fit):
    agent = fit("lattice", steps=1, recipe="standard", **{"env.dims": 2})
    agent.summary["verdict"]["reasons"].append("<b>")
    assert "truth     18.8597\n" in repr(agent)
    assert "verdict   off\n            the true log Z is 18.8597\n" in repr(agent)
    assert "baseline" not in repr(agent)
    assert "baseline  soft_q\n" in repr(fit("tree", steps=1, algorithm="soft_q"))
    assert "&lt;b&gt;" in agent._repr_html_()
    figure = agent.plot()
    assert figure.axes[0].lines[-1].get_ydata()[-1] == agent.summary["log_z"]
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.e2e
def test_a_sweep_has_one_run_for_each_job_named_for_what_differs(command, tmp_path):
    keys = ["experiment=size", "env.dims=2", "steps=8", "seed=0", "beta=1,2", "grade.samples=0"]
    assert command("train", *keys, "hydra.sweep.dir=sweep").code == 0
    assert command("train", "resume=sweep/1", "steps=16").code == 0
    folders = {path.parent.relative_to(tmp_path / "sweep").as_posix() for path in tmp_path.rglob("*tfevents*")}
    assert folders == {"0/beta=1", "1/beta=2"}
    board = EventAccumulator("sweep/1/beta=2").Reload()
    assert all(board.SummaryMetadata(tag).summary_description for tag in board.Tags()["scalars"])
    assert b"beta: 2" in board.Tensors("config")[-1].tensor_proto.string_val[0]
    assert b"verdict   off: the true log Z is" in board.Tensors("verdict")[-1].tensor_proto.string_val[0]
    error = pd.read_csv("sweep/1/history.csv")["oracle/rmse"].iloc[-1]
    assert board.Scalars("at a glance/1 log10 error of log Z")[-1].value == pytest.approx(np.log10(error))


@pytest.mark.e2e
def test_a_quiet_run_has_a_curve_of_log_z_and_no_panel_for_a_constant_return(fit):
    agent = fit("lattice", steps=64, **{"env.dims": 2, "grade.samples": 0})
    interval, _ = agent.plot().axes
    truth, learned = interval.lines
    assert truth.get_ydata()[0] == agent.summary["oracle"]["log_z"]
    assert len(learned.get_ydata()) > 1


@pytest.mark.drawn
@pytest.mark.e2e
def test_no_card_is_flat_and_pictures_are_named_for_what_they_show(fit, tmp_path):
    fit("lattice", steps=64, run_dir=tmp_path, **{"env.dims": 2, "grade.samples": 0})
    events = EventAccumulator(str(tmp_path)).Reload()
    tags = events.Tags()
    assert {"eval/log_z", "train/loss"} <= set(tags["scalars"])
    assert [tag for tag in tags["scalars"] if len({point.value for point in events.Scalars(tag)}) < 2] == []
    assert {tag.partition("/")[2] for tag in tags["images"]} == {"log_z", "log_z, exact", "log_z, error", "progress"}
    assert not any("custom_scalars" in tag for tag in tags["tensors"])


@pytest.mark.parametrize(
    ("points", "shown"),
    [([(1, 50.0), (2, 50.0001)], False), ([(1, 50.0), (1, 40.0)], False), ([(1, 50.0), (2, 50.0), (3, 40.0)], True)],
    ids=["rounding", "one step", "a curve"],
)
@pytest.mark.parametrize("tag", ["eval/return", "verdict/low"])
def test_a_card_needs_two_steps_and_two_values(tmp_path, tag, points, shown):
    board = Board(tmp_path, {}, 0, [])
    for step, value in points:
        board.scalars({tag: value}, step, step)
    board.close()
    tags = EventAccumulator(str(tmp_path)).Reload().Tags()
    assert bool(tags["scalars"]) == shown
    assert any("custom_scalars" in name for name in tags["tensors"]) == (shown and tag == "verdict/low")


def test_a_long_name_of_a_run_can_break_into_lines(tmp_path):
    assert RunFolder(tmp_path, fresh=True, title="beta=1,seed=0").events.name == "beta=1, seed=0"


def test_a_return_that_changes_only_after_resuming_shows_all_its_points(tmp_path):
    rows = [{"step": step, "env_steps": 10 * step, "eval/return": -9.0} for step in (1, 2)]
    first = Board(tmp_path, {}, 0, [])
    for row in rows:
        first.scalars(row, row["step"], row["env_steps"])
    first.close()
    second = Board(tmp_path, {}, 2, rows)
    second.scalars({"eval/return": -4.0}, 3, 30)
    second.close()
    events = EventAccumulator(str(tmp_path)).Reload()
    assert [(one.step, one.value) for one in events.Scalars("eval/return")] == [(1, -9), (2, -9), (3, -4)]
    assert [one.step for one in events.Scalars("by env steps/greedy return")] == [10, 20, 30]
