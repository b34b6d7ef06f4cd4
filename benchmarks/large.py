"""Problems that no table can hold, each held to an outside answer."""

import itertools
from collections import Counter
from pathlib import Path
from tempfile import mkdtemp

import numpy as np
from harness import cost, record, run_sections, train
from scipy import stats

import zdeep

ISING_32 = {0.2: (750.779509, 423.616), 0.4407: (940.891363, 1299.035), 0.55: (1115.056496, 1782.069)}  # Kac-Ward


def ising() -> None:
    run = Path(mkdtemp(prefix="zdeep-ising-"))
    keys = ["env=ising", "env.size=32", "beta_range=[0.1,0.6]", "minutes=9.3"]
    summary = train(run, *keys)
    met = summary["wall"] < 600 and summary["peak_mb"] < 2048
    record("errors", f"`{' '.join(keys)}`", **cost(summary), target="600 s, 2 GB", met=met)
    agent, start = zdeep.load(run), [0] * 33
    for beta, (log_z, value) in ISING_32.items():
        found = agent.estimate(16384, beta=beta)
        errors = found.log_z - log_z, agent.log_z(start, beta) - log_z, agent.value(start, beta) / value - 1
        columns = dict(zip(("estimate", "network", "value"), map(float, errors), strict=True)) | {"ess": found.ess}
        met = (np.abs(errors) <= [0.02, 0.3, 0.01]).all() and found.ess >= 0.8
        record("errors", f"That run at beta {beta}", **columns, target="0.02, 0.3, 1%, ESS 0.8", met=met)


def glass() -> None:
    folder, rng = Path(mkdtemp(prefix="zdeep-glass-")), np.random.default_rng(0)
    bonds = [(i, i + 1) for i in range(256) if i % 16 < 15] + [(i, i + 16) for i in range(240)]
    (folder / "j.txt").write_text("".join(f"{i} {j} {rng.choice([-1, 1])}\n" for i, j in bonds))
    summary = train(folder / "run", "env=ising", f"env.file={folder / 'j.txt'}", "beta=1", "threads=1")
    exact, found = summary["oracle"]["log_z"], summary["estimate"]
    columns = {"estimate": found["log_z"] - exact, "stderr": found["stderr"], "network": summary["log_z"] - exact}
    record("errors", "Spin glass 16 x 16, J = ±1, beta 1", **columns, ess=found["ess"], **cost(summary))


def lattice() -> None:
    summary = train(Path(mkdtemp()), "env=lattice", "env.dims=8", "grade.samples=16384")
    errors = np.array([summary["log_z"], summary["estimate"]["log_z"]]) - summary["oracle"]["log_z"]
    columns, met = {"network": errors[0], "estimate": errors[1]} | cost(summary), (np.abs(errors) <= [0.1, 0.01]).all()
    record("errors", "Lattice of 8 dimensions, 10^101 paths", **columns, target="0.01, 0.1", met=met)


def verdicts() -> None:
    for seed in (3, 4, 5):
        summary = train(Path(mkdtemp()), "env=lattice", "env.dims=11", f"seed={seed}")
        word, visited = summary["verdict"]["word"], summary["visited"]
        columns = {"network": summary["log_z"] - summary["oracle"]["log_z"], "ess": summary["estimate"]["ess"]}
        columns |= {"rmse": visited["rmse"], "high": visited["high"], "verdict": word} | cost(summary)
        record("verdicts", f"`seed={seed}`", **columns, target="close", met=word == "close")


def sampling() -> None:
    agent = zdeep.fit("ising", steps=1000, beta=0.3, verbose=False, threads=1, **{"env.size": 3, "learn.sweeps": 0})
    counts = Counter(tuple(path.actions) for path in agent.sample(100_000))
    spins = np.array(list(itertools.product([0, 1], repeat=9)))
    grid = 2 * spins.reshape(-1, 3, 3) - 1
    weight = np.exp(0.3 * ((grid[:, 1:] * grid[:, :-1]).sum((1, 2)) + (grid[..., 1:] * grid[..., :-1]).sum((1, 2))))
    p = stats.chisquare([counts[tuple(row)] for row in spins], 100_000 * weight / weight.sum()).pvalue
    record("sampling", "Ising 3 x 3, all 512 outcomes", p=p, target="above 0.01", met=p > 0.01)


if __name__ == "__main__":
    run_sections(ising, glass, lattice, verdicts, sampling)
