"""Train under two torchrun agents that meet over TCP, kill one and start it again, and compare with an unbroken run.

usage: python tests/real_torchrun.py

It needs root and iproute2. The agents live in namespaces of their own, as `isolate` says.
"""

import os
import subprocess
import sys
from pathlib import Path

import psutil
from real_cluster import OVERRIDES, ends_like, isolate, starts_of, summary_of, wait_for

SLOW_TREE = '''
import os, time
import zdeep

class SlowTree(zdeep.envs.Tree):
    """It dawdles once its run has begun, which leaves time to kill an agent."""

    def step(self, *arguments):
        time.sleep(0.2 * (os.path.exists("dawdle") and os.path.exists("broken/summary.json")))
        return super().step(*arguments)
'''


def agent(folder, hosts):
    """One of them `hosts` the meeting."""
    meeting = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:29400", f"--rdzv-conf=is_host={hosts}"]
    launch = ["--nnodes=2", "--nproc-per-node=1", "--max-restarts=3", "--local-addr=127.0.0.1", *meeting]
    job = ["env=custom", "env.id=slow_tree:SlowTree", "checkpoint_every=10", f"hydra.run.dir={folder}", *OVERRIDES]
    command = [sys.executable, "-m", "torch.distributed.run", *launch, "-m", "zdeep.train", *job]
    with Path(f"{folder}-{'host' if hosts else 'guest'}.log").open("a") as log:
        return subprocess.Popen(command, stdout=log, stderr=log)


def finish(*agents):
    wait_for("the agents", lambda: all(one.poll() is not None for one in agents))
    if any(one.returncode for one in agents):
        sys.exit("an agent failed")


def kill(one):
    """With its worker, as when a machine dies."""
    for process in [psutil.Process(one.pid), *psutil.Process(one.pid).children(recursive=True)]:
        process.kill()
    one.wait()


def main():
    isolate("torchrun")
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    Path("slow_tree.py").write_text(SLOW_TREE)
    Path("dawdle").touch()
    guest, host = agent("broken", hosts=False), agent("broken", hosts=True)  # the first gets rank 0, which writes
    wait_for("a checkpoint", lambda: summary_of("broken").get("steps", 0) >= 20)
    kill(guest)
    print(f"killed an agent after the checkpoint of step {summary_of('broken')['steps']}", flush=True)
    Path("dawdle").unlink()
    finish(host, agent("broken", hosts=False))
    finish(agent("whole", hosts=False), agent("whole", hosts=True))
    right = ends_like("killed and restarted", "broken", "whole") and starts_of("broken") > 1
    sys.exit(0 if right else "the run did not end as it should")


if __name__ == "__main__":
    main()
