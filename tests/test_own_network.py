"""`encoder=` and `callback=`."""

import math
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch import nn

import zdeep
from zdeep.envs import Lattice
from zdeep.record.folder import read_checkpoint

SMALL = {"learn.envs": 32, "learn.batch": 64}
PATHS = math.log(math.comb(8, 4))


class Awkward(nn.Module):
    """Has all that an optimiser or a saved run might trip over."""

    def __init__(self, dropout=0.0):
        super().__init__()
        torch.manual_seed(0)
        self.table, self.frozen = nn.Embedding(5, 8, sparse=True), nn.Linear(16, 16).requires_grad_(False)
        self.unused, self.scalar = nn.Linear(2, 2), nn.Parameter(torch.tensor(1.0))
        self.last = nn.Sequential(nn.LazyLinear(16), nn.BatchNorm1d(16), nn.Dropout(dropout))

    def forward(self, state):
        assert (state.dtype, state.shape[1]) == (torch.long, 2)
        return self.last(self.scalar * self.frozen(self.table(state).flatten(1)))


@pytest.mark.parametrize("keys", [{}, {"head": "state"}, {"horizon": 9, "beta_range": [0.5, 1.5]}], ids=str)
@pytest.mark.e2e
def test_an_encoder_is_trained_in_place(fit, keys):
    encoder = Awkward()
    before = {name: weight.clone() for name, weight in encoder.named_parameters() if not name.startswith("last")}
    agent = fit(Lattice(2, 4), encoder=encoder, steps=400, **SMALL | keys)
    assert agent.log_z([0, 0]) == pytest.approx(PATHS, abs=0.2)
    changed = {name for name, weight in before.items() if not torch.equal(weight, encoder.get_parameter(name))}
    assert changed == {"table.weight", "scalar"}


@pytest.mark.e2e
def test_a_run_stores_its_weights_and_resumes_bit_for_bit(fit, tmp_path):
    keys = {"steps": 64} | SMALL
    whole = fit(Lattice(2, 4), encoder=Awkward(0.2), **keys)
    half = fit(Lattice(2, 4), encoder=Awkward(0.2), run_dir=tmp_path, callback=lambda step, *_: step >= 32, **keys)
    assert (half.summary["steps"], half.summary["status"]) == (32, "finished")
    assert zdeep.load(tmp_path, encoder=Awkward(0.2)).log_z([1, 2]) == half.log_z([1, 2])
    for encoder, cause in [(None, "own encoder"), (nn.Identity(), "does not fit")]:
        with pytest.raises(zdeep.InputError, match=cause):
            zdeep.load(tmp_path, encoder=encoder, trust=True)
    assert fit(resume=tmp_path, encoder=Awkward(0.2)).log_z([1, 2]) == whole.log_z([1, 2])
    whole.export(tmp_path / "agent.pt2")
    exported = torch.export.load(tmp_path / "agent.pt2").module()(torch.tensor([[1, 2]]))
    assert float(exported[0].detach()) == pytest.approx(whole.log_z([1, 2]), abs=1e-5)


def test_the_command_imports_an_encoder_and_a_saved_run_only_when_trusted(command, monkeypatch):
    Path("nets_of_mine.py").write_text("from torch import nn\nclass Same(nn.Identity): pass\n")
    monkeypatch.syspath_prepend(".")
    assert command("train", "env=tree", "steps=8", "net.encoder=nets_of_mine:Same", "hydra.run.dir=run").code == 0
    del sys.modules["nets_of_mine"]
    assert "trust=true" in command("train", "resume=run", "steps=16").err
    assert "nets_of_mine" not in sys.modules
    assert command("train", "resume=run", "steps=16", "trust=true").code == 0
    assert read_checkpoint(Path("run"))["weights"]["trunk.layers.0.weight"].shape[1] == 1
    assert "cannot make net.encoder" in command("train", "env=tree", "net.encoder=nets_of_mine:Other").err


class Shows(gymnasium.Env):
    action_space = spaces.Discrete(2)
    observation_space = spaces.Dict(
        image=spaces.Box(0, 255, (9, 8, 3), np.uint8),
        pair=spaces.Tuple([spaces.Discrete(3, start=5), spaces.Box(0, 1)]),
    )

    def reset(self, *, seed=None, options=None):
        return {"image": np.full((9, 8, 3), 200, np.uint8), "pair": (6, np.float32([0.5]))}, {"action_mask": [1, 1]}

    def step(self, action):
        return self.reset()[0], 0.0, True, False, {}


class Listens(nn.Module):
    def forward(self, obs):
        self.heard = obs
        return torch.ones(len(obs["image"] if isinstance(obs, dict) else obs), 1)


def test_a_gymnasium_encoder_gets_observations_in_their_own_shape(fit):
    fit(Shows(), encoder=(encoder := Listens()), steps=1, horizon=3)
    image, (number, level) = encoder.heard["image"], encoder.heard["pair"]
    assert (image.dtype, image.shape[1:], float(image.max())) == (torch.float32, (9, 8, 3), 200)
    assert (number.dtype, number[0].tolist(), level[0].tolist()) == (torch.long, 6, [0.5])
    fit("frozenlake", encoder=encoder, steps=1, head="state").log_z([3, 14])
    assert encoder.heard.tolist() == [3, 14]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"encoder": Awkward}, "an instance of torch.nn.Module"),
        ({"encoder": nn.Linear(2, 4)}, r"raised RuntimeError.*torch.int64 \[3, 2\]"),
        ({"encoder": nn.Embedding(5, 4)}, r"features \[3, F\], but gave \[3, 2, 4\]"),
        ({"encoder": nn.EmbeddingBag(5, 4).double()}, "float64"),
        ({"encoder": nn.Identity(), "net.encoder": "a:B"}, "not both"),
        ({"callback": True}, "a function"),
    ],
)
def test_what_cannot_be_used_says_why(fit, keys, cause):
    with pytest.raises(zdeep.InputError, match=cause):
        fit(Lattice(2, 4), steps=1, **keys)


def test_a_callback_watches_each_round_without_changing_the_run(fit):
    seen = []

    def watch(step, metrics, agent):
        seen.append((step, float(agent.log_z(0)), len(agent.sample(2))))
        assert "train/loss" in metrics
        assert not [name for name in metrics if name.startswith("oracle")]

    agent = fit("tree", steps=60, callback=watch)
    assert [step for step, *_ in seen] == [24, 48, 60]
    assert seen[-1][1] == agent.log_z(0) == fit("tree", steps=60).log_z(0)
