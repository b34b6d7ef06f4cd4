"""Run a sweep on a real one-node Slurm, stop each job in another way, and compare it with an unbroken run.

usage: python tests/real_slurm.py

It needs root, iproute2, and Debian's slurmctld, slurmd, slurm-client and munge. The cluster lives in namespaces of its
own: its network has only the loopback device, and all its processes end with the script.
"""

import getpass
import os
import socket
import subprocess
import sys
from pathlib import Path

from real_cluster import KEYS, OVERRIDES, ends_like, isolate, run, starts_of, summary_of, wait_for

SLOW_TREE = '''
import glob, os, time
import zdeep

class SlowTree(zdeep.envs.Tree):
    """It dawdles while a job trains for the first time, which leaves time to stop it."""

    def step(self, *arguments):
        trains = bool(glob.glob(f"sweep/{os.environ.get('SLURM_ARRAY_TASK_ID')}/*/config.tfevents"))
        time.sleep(trains and "SLURM_RESTART_COUNT" not in os.environ)
        return super().step(*arguments)
'''

CONFIG = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser={user}
AuthInfo=socket={root}/munge.socket,cred_expire=10
StateSaveLocation={root}/state
SlurmdSpoolDir={root}/spool
SlurmctldPidFile={root}/slurmctld.pid
SlurmdPidFile={root}/slurmd.pid
SlurmctldLogFile={root}/slurmctld.log
SlurmdLogFile={root}/slurmd.log
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=2
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
MailProg=/bin/true
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
NodeName={host} NodeAddr=127.0.0.1 CPUs=1 RealMemory=8000
PartitionName=low Nodes={host} PriorityTier=1 Default=YES
PartitionName=high Nodes={host} PriorityTier=2 PreemptMode=OFF
"""


def start_cluster(root):
    host = socket.gethostname().partition(".")[0]
    (root / "slurm.conf").write_text(CONFIG.format(root=root, host=host, user=getpass.getuser()))
    os.environ["SLURM_CONF"] = str(root / "slurm.conf")
    run("mungekey", "--create", f"--keyfile={root}/munge.key")
    files = [f"--{kind}-file={root}/munge.{kind}" for kind in ("key", "log", "pid", "seed")]
    run("munged", f"--socket={root}/munge.socket", *files)
    for folder, daemon in (("state", "slurmctld"), ("spool", "slurmd")):
        (root / folder).mkdir()
        run(daemon)
    wait_for("the node", lambda: run("sinfo", "--noheader", "--format=%t").strip() == "idle")


def preempt(mode, grace):
    run("scontrol", "update", "PartitionName=low", f"PreemptMode={mode}", f"GraceTime={grace}")
    run("sbatch", "--partition=high", "--output=/dev/null", "--wrap=true")


def use_up_time(job):
    run("scontrol", "update", f"JobId={job}", "TimeLimit=4")  # minutes, which is how early Slurm is asked to warn
    wait_for("the warning", lambda: "JobState=PENDING" in run("scontrol", "show", "job", job))
    run("scontrol", "update", f"JobId={job}", "TimeLimit=60")


STOPS = {  # each takes the job's id
    "preempted": lambda _: preempt("REQUEUE", 0),
    "preempted with a grace time": lambda _: preempt("REQUEUE", 60),
    "preempted by cancelling": lambda _: preempt("CANCEL", 0),
    "out of time": use_up_time,
    "cancelled": lambda job: run("scancel", job),
}


def stop_each_job():
    seeds = ",".join(map(str, range(len(STOPS))))
    job = ["env=custom", "env.id=slow_tree:SlowTree", f"seed={seeds}", "cluster=slurm", "hydra.sweep.dir=sweep"]
    with Path("sweep.log").open("w") as log:
        sweep = subprocess.Popen([sys.executable, "-m", "zdeep", "train", *job, *OVERRIDES], stdout=log, stderr=log)
    for number, (name, stop) in enumerate(STOPS.items()):
        folder = Path("sweep", str(number))
        wait_for(f"the job to be {name}", lambda folder=folder: any(folder.glob("*/config.tfevents")))
        stop((folder / ".job").read_text().splitlines()[0])
    wait_for("the sweep", lambda: sweep.poll() is not None)
    wait_for("an empty queue", lambda: not run("squeue", "--noheader"))


def as_it_should_be(seed, name):
    import zdeep

    folder = Path("sweep", str(seed))
    if name == "cancelled":
        status, starts = summary_of(folder)["status"], starts_of(folder)
        print(f"{name}: {status} after {starts} start(s)")
        return (status, starts) == ("interrupted", 1)
    zdeep.fit("custom", seed=seed, run_dir=f"whole/{seed}", verbose=False, **KEYS, **{"env.id": "slow_tree:SlowTree"})
    return ends_like(name, folder, f"whole/{seed}") and starts_of(folder) > 1


def main():
    root = isolate("slurm")
    root.chmod(0o755)  # munge insists that its socket can be reached
    Path("slow_tree.py").write_text(SLOW_TREE)
    start_cluster(root)
    print(run("sinfo", "--version").strip(), flush=True)
    stop_each_job()
    results = [as_it_should_be(seed, name) for seed, name in enumerate(STOPS)]
    sys.exit(0 if all(results) else "some job did not end as it should")


if __name__ == "__main__":
    main()
