"""Run a sweep on a real one-node Ray cluster, and compare each job with a run in this process.

usage: python tests/real_ray.py

It needs the ray extra, root and iproute2. The cluster lives in namespaces of its own, as `isolate` says.
"""

import os
import sys
from pathlib import Path

from real_cluster import KEYS, OVERRIDES, ends_like, isolate, run

SEEDS = (0, 1)
MAZE = "#####\n#S..#\n#.#.#\n#..G#\n#####\n"


def start_cluster(root):
    """Left to itself Ray looks beyond this machine in three ways. This was read from the source of Ray 2.61."""
    # It would find its own address by a route to a public one. This makes it use, and listen on, the loopback address.
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
    # It would ask the clouds' metadata addresses where it runs, unless the home folder describes the cluster.
    os.environ["HOME"] = str(root)
    (root / "ray_bootstrap_config.yaml").write_text("{}")
    # It would report its usage. Even with this, a cluster from `ray start` sends one report; one from `init` does not.
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    import ray

    cluster = ray.init("local", num_cpus=1, include_dashboard=False, object_store_memory=2**27, _temp_dir=str(root))
    print(f"ray {ray.__version__} at {cluster['gcs_address']}", flush=True)
    return cluster["gcs_address"]


def main():
    root = isolate("ray")
    os.environ["RAY_ADDRESS"] = start_cluster(root)
    import ray

    import zdeep

    (work := root / "work").mkdir()  # not the workers' folder, so they must be given absolute paths
    os.chdir(work)
    Path("maze.txt").write_text(MAZE)
    job = ["env=maze", "env.file=maze.txt", f"seed={','.join(map(str, SEEDS))}", "cluster=ray", "hydra.sweep.dir=sweep"]
    Path("sweep.log").write_text(run(sys.executable, "-m", "zdeep", "train", *job, *OVERRIDES))
    joined = len(ray._private.state.jobs()) == 2  # this script and the sweep
    print(f"the sweep {'joined' if joined else 'did not join'} the cluster")
    ray.shutdown()
    for seed in SEEDS:
        zdeep.fit("maze", seed=seed, run_dir=f"whole/{seed}", verbose=False, **KEYS, **{"env.file": "maze.txt"})
    results = [ends_like(f"seed {seed}", f"sweep/{seed}", f"whole/{seed}") for seed in SEEDS]
    sys.exit(0 if joined and all(results) else "some job did not end as it should")


if __name__ == "__main__":
    main()
