"""`learn.power` and `learn.loss`, and training that goes wrong, under every recipe."""

import json
import math
import sys

import pytest
import torch

import zdeep
from zdeep.api.agent import model_of
from zdeep.envs import Maze
from zdeep.learn.loop import Learner
from zdeep.learn.regress import GradientSteps
from zdeep.pomdp.point_based import PointBased
from zdeep.record.folder import read_checkpoint

ROUNDS = {"updates": 8, "envs": 16, "unroll": 6, "batch": 32, "replayed": 64}
BRIEF = {"steps": 16, "net.width": 16, "grade.samples": 8, "grade.episodes": 2}
BRIEF |= {f"learn.{key}": value for key, value in ROUNDS.items()}
SMALL = {"steps": 384, "learn.replayed": 2000, "net": "tiny", "env.size": 7}
SLIPPERY = {"env.size": 5, "env.slip": 0.2}
RUNS = {
    "standard": ("maze", {"env.size": 5}),
    "control": ("gym", {"env.id": "Pendulum-v1", "grade.samples": 0, "grade.episodes": 0}),
    "map": ("maze", {"env.size": 7, "recipe": "map"}),
    "general": (zdeep.envs.Lattice(8, 7), {"recipe": "general", "grade.max_states": 0}),
    "walks": ("puzzle", {"env.size": 2, "recipe": "auto"}),
    "delta": ("maze", SLIPPERY | {"head": "belief", "recipe": "delta"}),
}
LOSSES = """
import torch

def huber(log_z, target):
    assert log_z.shape == target.shape
    return torch.nn.functional.huber_loss(log_z, target, reduction="none", delta=0.01)

def mean(log_z, target):
    return (log_z - target).square().mean()

def flat(log_z, target):
    return target

def nan(log_z, target):
    return log_z * torch.nan
"""


@pytest.fixture
def brief(fit, monkeypatch):
    monkeypatch.setattr("zdeep.learn.walks.BURN_IN", 5)

    def run(recipe, **more):
        env, keys = RUNS[recipe]
        agent = fit(env, **BRIEF | keys | more)
        assert model_of(agent).config.recipe == recipe
        return agent

    return run


@pytest.fixture
def own_losses(tmp_path, monkeypatch):
    (tmp_path / "own_losses.py").write_text(LOSSES)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("own_losses", None)


def weights(agent):
    return torch.cat([weight.flatten() for weight in model_of(agent).head.parameters()])


@pytest.mark.parametrize("recipe", RUNS)
@pytest.mark.e2e
def test_a_power_and_a_loss_take_effect_and_leave_the_recipe(brief, own_losses, recipe):
    default = weights(brief(recipe))
    assert not torch.equal(weights(brief(recipe, **{"learn.loss": "own_losses:huber"})), default)
    if recipe != "control":
        assert not torch.equal(weights(brief(recipe, **{"learn.power": 0.75})), default)


@pytest.mark.parametrize("keys", [{"learn.power": 0.5}, {"learn.power": 1, "head": "state", "env.slip": 0.2}])
@pytest.mark.e2e
def test_a_power_that_is_accepted_learns_the_same_z(fit, keys):
    assert fit("maze", **SMALL | keys).summary["oracle"]["rmse"] < 0.1


@pytest.mark.parametrize(("backup", "power"), [("variational", 0), ("averaged", 1)])
def test_sampled_random_steps_fix_the_power(fit, backup, power):
    keys = BRIEF | SLIPPERY | {"backup": backup}
    assert model_of(fit("maze", **keys)).config.learn.power == power
    fit("maze", **keys | {"learn.power": power})
    with pytest.raises(zdeep.InputError, match=f"would change which Z is learned.* needs a power of {power}"):
        fit("maze", **keys | {"learn.power": 0.5})


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"power": 1.5}, "learn.power"),
        ({"loss": "huber"}, "module:function"),
        ({"loss": "own_losses:none"}, "cannot import"),
        ({"loss": "own_losses:torch"}, "when called as"),
        ({"loss": "own_losses:mean"}, "each entry"),
        ({"loss": "own_losses:flat"}, "differentiable"),
    ],
)
def test_a_bad_rule_is_named(fit, own_losses, keys, cause):
    with pytest.raises(zdeep.InputError, match=cause):
        fit("tree", learn=keys)


def test_a_rule_that_would_do_nothing_is_refused(fit, brief, tiger, own_losses):
    for keys in ({"power": 0.5}, {"loss": "own_losses:huber"}):
        with pytest.raises(zdeep.InputError, match="recipe=vectors has none"):
            fit("pomdp", learn=keys, **{"env.file": tiger})
    with pytest.raises(zdeep.InputError, match="only in its loss"):
        brief("walks", **{"learn.power": 0.5, "learn.loss": "own_losses:huber"})


def test_a_loss_is_imported_only_to_resume_and_only_when_trusted(fit, brief, own_losses, tmp_path):
    agent = brief("standard", run_dir=tmp_path / "run", **{"learn.loss": "own_losses:huber"})
    del sys.modules["own_losses"]
    assert zdeep.load(tmp_path / "run").log_z([1, 1]) == agent.log_z([1, 1])
    with pytest.raises(zdeep.InputError, match="trust=true"):
        fit(resume=tmp_path / "run", steps=24)
    assert "own_losses" not in sys.modules
    assert fit(resume=tmp_path / "run", steps=24, trust=True).summary["steps"] == 24


@pytest.mark.parametrize("recipe", RUNS)
@pytest.mark.e2e
def test_training_that_keeps_going_wrong_stops_and_is_graded(brief, tmp_path, recipe):
    with pytest.warns(zdeep.ZDeepWarning, match="went wrong 5 times.* stopped there"):
        agent = brief(recipe, run_dir=tmp_path, steps=400, **{"optim.lr": 1e12})
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["status"], summary["steps"], summary["recovery"]["stopped"]) == ("finished", 40, True)
    assert summary["verdict"]
    assert math.isfinite(summary["log_z"] + summary["residual"])
    assert weights(agent).abs().max() < 100


@pytest.mark.parametrize("recipe", ["standard", "general", "walks"])
@pytest.mark.e2e
def test_a_loss_that_is_nan_raises_nothing(brief, own_losses, recipe):
    agent = brief(recipe, **{"learn.loss": "own_losses:nan"})
    assert agent.summary["recovery"]["setbacks"] == 2
    assert weights(agent).isfinite().all()


def spoil_at(monkeypatch, steps, part=GradientSteps):
    def spoil(self, formed):
        if self.context.steps == steps:
            next(self.head.parameters()).fill_(math.nan)

    monkeypatch.setattr(part, "after_regression", spoil)


def test_after_a_setback_a_run_goes_on_from_its_best_state(fit, monkeypatch):
    spoil_at(monkeypatch, 288)
    with pytest.warns(zdeep.ZDeepWarning, match="went wrong at step 288.* 0.25 of the learning rate"):
        summary = fit("maze", **SMALL).summary
    assert (summary["steps"], summary["recovery"]["setbacks"], summary["recovery"]["stopped"]) == (384, 1, False)
    assert 200 < summary["recovery"]["returned_to"] < 288
    assert summary["verdict"]["word"] == "close"


def test_vectors_recover_too(fit, tiger, monkeypatch):
    spoil_at(monkeypatch, 64, PointBased)
    summary = fit("pomdp", steps=96, **{"env.file": tiger, "grade.samples": 8}).summary
    assert summary["recovery"]["failed_at"] == 64
    assert math.isfinite(summary["log_z"])


def test_a_setback_ends_alike_whether_or_not_the_run_was_resumed(fit, brief, monkeypatch, tmp_path):
    spoil_at(monkeypatch, 40)
    whole, real = brief("standard", steps=64), Learner.round
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Learner, "round", lambda self, *given: 1 / 0 if self.steps == 32 else real(self, *given))
        brief("standard", steps=64, run_dir=tmp_path, checkpoint_every=8)
    assert torch.equal(weights(fit(resume=tmp_path)), weights(whole))


@pytest.mark.parametrize("excess", [-0.02, 0.02])
def test_only_steps_that_prove_z_infinite_raise(fit, monkeypatch, tmp_path, oracle_of, excess):
    with pytest.raises(zdeep.DivergenceError) as caught:
        oracle_of(Maze(size=5), beta=0, mu=0)
    spoil_at(monkeypatch, 16)
    keys = BRIEF | {"beta": 0, "mu": caught.value.critical_mu + excess, "grade.max_states": 0, "learn.envs": 128}
    if excess < 0:
        assert fit(Maze(size=5), **keys).summary["recovery"]
        return
    with pytest.raises(zdeep.DivergenceError, match="Z is infinite"):
        fit(Maze(size=5), run_dir=tmp_path, **keys)
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "diverged"
    assert all(weight.isfinite().all() for weight in read_checkpoint(tmp_path)["weights"].values())
