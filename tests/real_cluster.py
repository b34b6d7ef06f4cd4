"""What the scripts that start a real cluster share. They need Linux, root and iproute2."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

NAMESPACES = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount", "--mount-proc"]
PATIENCE = 600  # seconds, for any one event
KEYS = {"steps": 80, "net": "tiny", "threads": 1, "learn.updates": 2, "learn.envs": 8, "learn.unroll": 2}
KEYS |= {"learn.replayed": 64, "grade.samples": 0, "recipe": "standard"}
OVERRIDES = [f"{key}={value}" for key, value in KEYS.items()]


def run(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def wait_for(what, happened):
    deadline = time.monotonic() + PATIENCE
    while not happened():
        if time.monotonic() > deadline:
            sys.exit(f"gave up waiting for {what}")
        time.sleep(1)


def isolate(name):
    """Begin the script again in namespaces of its own, and give its new working folder.

    Its network has only the loopback device, and all its processes end with it.
    """
    if sys.argv[1:] != ["--inside"]:  # a shell is the first process there, since that one must reap orphans
        os.execvp("unshare", [*NAMESPACES, "sh", "-c", '"$@"; exit $?', "sh", sys.executable, sys.argv[0], "--inside"])
    run("ip", "link", "set", "lo", "up")
    run("ip", "address", "add", "127.0.0.2/8", "dev", "lo")  # with only 127.0.0.1, glibc resolves no IPv4 name
    root = Path(tempfile.mkdtemp(prefix=f"zdeep-{name}-"))
    print(f"the logs and the runs are in {root}", flush=True)
    os.chdir(root)
    sys.path.insert(0, str(root))
    Path("nsswitch.conf").write_text("hosts: files\n")  # or torch would look for a name server to name its peers
    run("mount", "--bind", "nsswitch.conf", "/etc/nsswitch.conf")  # seen only within the namespaces
    return root


def summary_of(folder):
    """Empty until the run has one."""
    path = Path(folder, "summary.json")
    return json.loads(path.read_bytes()) if path.exists() else {}


def starts_of(folder):
    """How often the run began or resumed."""
    return len(list(Path(folder).rglob("events.*")))


def ends_like(name, folder, unbroken):
    """Whether the run has finished, with the weights of the `unbroken` one. It also says so."""
    import torch

    from zdeep.record.folder import read_checkpoint

    weights, wanted = (read_checkpoint(Path(path))["weights"] for path in (folder, unbroken))
    same, status = all(torch.equal(weights[key], wanted[key]) for key in wanted), summary_of(folder)["status"]
    which = "the" if same else "other than the"
    print(f"{name}: {status} after {starts_of(folder)} start(s), with {which} unbroken run's weights")
    return same and status == "finished"
