"""Runs that are killed, that go on for long, and that span two processes."""

import json
import os
import random
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from harness import record, run_sections, train
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from zdeep.record.folder import read_checkpoint

TWO_RANKS = """
import os, torch, zdeep
agent = zdeep.fit("maze", run_dir="run", threads=1)
torch.save(agent._head.state_dict(), os.environ["RANK"] + ".pt")
"""


def equal(one: dict, other: dict) -> bool:
    return all(torch.equal(one[name], other[name]) for name in one)


def kills() -> None:
    """Every other kill waits until a checkpoint is being written."""
    keys, rng, while_writing, steps = (
        ["env=maze", "steps=6000", "checkpoint_every=48", "threads=1"],
        random.Random(0),
        0,
        [],
    )
    with TemporaryDirectory() as folder:
        whole, run = Path(folder) / "whole", Path(folder) / "killed"
        train(whole, *keys)
        summary, partial = run / "summary.json", run / "checkpoint.pt.partial"
        for kill in range(20):
            started = time.time()
            arguments = [f"resume={run}"] if kill else keys
            process = subprocess.Popen([sys.executable, "-m", "zdeep.train", *arguments, f"hydra.run.dir={run}"])
            while process.poll() is None and not (summary.exists() and summary.stat().st_mtime > started):
                time.sleep(0.01)
            time.sleep(rng.uniform(0.3, 1.3))
            while kill % 2 and process.poll() is None and not partial.exists():
                pass
            process.kill()
            if process.wait() != -9:
                sys.exit(f"the run ended by itself before kill {kill + 1}")
            while_writing += partial.exists()
            steps.append(read_checkpoint(run)["summary"]["steps"])
        train(run, f"resume={run}")
        same = equal(*(read_checkpoint(path)["weights"] for path in (whole, run)))
    columns, met = {"same": same, "last_step": steps[-1], "in_a_write": while_writing}, same and while_writing > 0
    record("kills", "20", **columns, target="the same weights", met=met)


def memory() -> None:
    with TemporaryDirectory() as folder:
        summary = train(Path(folder), "env=maze", "steps=43000")
        events = EventAccumulator(folder).Reload().Scalars("speed/memory_mb")
    fifths = [np.median(part) for part in np.array_split([event.value for event in events], 5)]
    columns = {"second": fifths[1], "last": fifths[-1], "peak": summary["peak_mb"]}
    record("memory", "Ten times the default", **columns, target="5% more", met=fifths[-1] <= 1.05 * fifths[1])


def ranks() -> None:
    with TemporaryDirectory() as folder:
        (Path(folder) / "script.py").write_text(TWO_RANKS)
        launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
        launch += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "script.py"]
        subprocess.run(launch, cwd=folder, env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"}, check=True)
        same = equal(*(torch.load(Path(folder) / f"{rank}.pt") for rank in (0, 1)))
        oracle = json.loads((Path(folder) / "run" / "summary.json").read_text())["oracle"]
    columns = {"same": same, "rmse": oracle["rmse"], "solved": oracle["greedy_success"]}
    met = same and oracle["rmse"] <= 0.02 and oracle["greedy_success"] == 1
    record("ranks", "2", **columns, target="the same, 0.02, every cell", met=met)


if __name__ == "__main__":
    run_sections(kills, memory, ranks)
