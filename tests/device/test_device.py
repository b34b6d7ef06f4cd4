"""Training on a device that is not the CPU, and using the result where there is none."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import zdeep

HERE = Path(__file__).parent


@pytest.mark.e2e
def test_what_is_made_on_the_simulated_device_is_right_and_opens_without_it(fit, tmp_path):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", f"--basetemp={tmp_path / 'scratch'}"]
    command += ["-o", "pythonpath=tests/device", str(HERE / "on_device.py")]
    subprocess.run(command, env=os.environ | {"KEPT_RUNS": str(tmp_path)}, check=True)

    obs, log_z = torch.load(tmp_path / "words.pt")
    assert torch.export.load(tmp_path / "words.pt2").module()(obs)[0].detach() == pytest.approx(log_z, abs=1e-4)
    torch.load(tmp_path / "words" / "checkpoint.pt")  # it would raise for a tensor of the device
    assert torch.load(tmp_path / "maze" / "checkpoint.pt")["config"]["device"] == "sim"
    assert zdeep.load(tmp_path / "maze").search([1, 1])
    with pytest.raises(zdeep.InputError, match="device=sim cannot be used.*try device=cpu"):
        fit(resume=tmp_path / "maze")
    assert fit(resume=tmp_path / "maze", device="cpu").summary["steps"] == 8


def test_a_device_that_is_not_there_is_named(fit, tmp_path):
    fit("tree", steps=1, run_dir=tmp_path)
    with pytest.raises(zdeep.InputError, match="^device=cuda:99 cannot be used"):
        zdeep.load(tmp_path, device="cuda:99")
    with pytest.raises(zdeep.InputError, match="^device=gpu cannot be used"):
        zdeep.assess("tree", torch.sum, device="gpu")
