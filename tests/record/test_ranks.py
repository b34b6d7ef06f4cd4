"""One run over two processes."""

import os
import subprocess
import sys

import pytest
import torch

from zdeep.record.folder import read_checkpoint

TWO_RANKS = """
import gymnasium, numpy as np, os, torch, zdeep
from zdeep.gym import trial
from zdeep.learn import ranks
keys = {"env.size": 7, "learn.replayed": 2000, "grade.samples": 64}
agent = zdeep.fit("maze", run_dir="run", net="tiny", steps=400, checkpoint_every=100, **keys)

class Own(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.norm, self.unused = torch.nn.EmbeddingBag(5, 8), torch.nn.BatchNorm1d(8), torch.nn.Linear(1, 1)

    def forward(self, state):
        return self.norm(self.table(state))

rank = int(os.environ["RANK"])
stop = None if rank else lambda step, *_: True
own = zdeep.fit(zdeep.envs.Lattice(2, 4), encoder=Own(), callback=stop, learn={"updates": 16})
assert own.summary["steps"] == 16
assert len(ranks.gather_on_first("replay")) == (0 if rank else 2)

class Late(gymnasium.Env):
    '''Its mask shows only after the short trial that a slow rank gives it.'''
    observation_space, action_space = gymnasium.spaces.Box(0, 100, (1,)), gymnasium.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.age = 0
        return np.float32([0]), {}

    def step(self, action):
        self.age += 1
        return np.float32([self.age]), 0.0, self.age == 40, False, {"action_mask": [1, 0]} if self.age == 30 else {}

trial.SECONDS = 1000 * rank
late = zdeep.fit(Late, steps=32, net="tiny", grade={"samples": 0, "episodes": 2})
assert late.env.masked
assert ranks.gather(late.summary) == [late.summary] * 2
weights = agent._head.state_dict() | own._head.state_dict(prefix="own.")
torch.save(weights, f"{os.environ['RANK']}.pt")
"""


def test_a_job_resumes_only_if_torchrun_has_restarted_that_same_job(command, monkeypatch):
    def train(restarts, seed):
        for name, value in {"RUN_ID": "none", "MAX_RESTARTS": "3", "RESTART_COUNT": str(restarts)}.items():
            monkeypatch.setenv(f"TORCHELASTIC_{name}", value)
        return command("train", "env=tree", "steps=2", "grade.samples=0", f"seed={seed}", "hydra.run.dir=run")

    assert train(restarts=0, seed=0).code == 0
    assert "already holds a run" in train(restarts=0, seed=0).err
    assert "already holds a run" in train(restarts=1, seed=1).err
    assert train(restarts=1, seed=0).code == 0


@pytest.mark.e2e
def test_two_ranks_end_with_the_same_weights(tmp_path):
    (tmp_path / "script.py").write_text(TWO_RANKS)
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    launch += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "script.py"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run(launch, cwd=tmp_path, env=os.environ | loopback, check=True, timeout=200)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    saved = read_checkpoint(tmp_path / "run")
    assert all(torch.equal(first[name], second[name]) for name in first)
    assert not torch.equal(*(rank["source"]["collector"]["state"] for rank in saved["learner"]["ranks"]))
    assert saved["summary"]["oracle"]["rmse"] < 0.02
    assert len(list((tmp_path / "run").glob("events.*"))) == 1
