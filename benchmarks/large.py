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
BUDGET = "10 min, 2 GB"


def within_budget(what: str, summary: dict) -> None:
    record(
        f"{what}: the whole training command",
        cost(summary),
        BUDGET,
        summary["wall"] < 600 and summary["peak_mb"] < 2048,
    )


def ising() -> None:
    run = Path(mkdtemp(prefix="zdeep-ising-"))
    keys = ["env=ising", "env.size=32", "beta_range=[0.1,0.6]", "minutes=9.3"]
    within_budget(f"Ising, `{' '.join(keys)}`", train(run, *keys))
    agent, start = zdeep.load(run), [0] * 33
    for beta, (log_z, value) in ISING_32.items():
        found = agent.estimate(16384, beta=beta)
        errors = found.log_z - log_z, agent.log_z(start, beta) - log_z, agent.value(start, beta) / value - 1
        text = (
            "estimate off by {:+.4f}, network by {:+.3f}, value by {:+.2%}".format(*errors) + f"; ESS {found.ess:.3f}"
        )
        met = (np.abs(errors) <= [0.02, 0.3, 0.01]).all() and found.ess >= 0.8
        record(f"Ising 32 x 32 at beta {beta}, 16,384 samples", text, "0.02, 0.3, 1%; ESS 0.8", met)


def glass() -> None:
    folder, rng = Path(mkdtemp(prefix="zdeep-glass-")), np.random.default_rng(0)
    bonds = [(i, i + 1) for i in range(256) if i % 16 < 15] + [(i, i + 16) for i in range(240)]
    (folder / "j.txt").write_text("".join(f"{i} {j} {rng.choice([-1, 1])}\n" for i, j in bonds))
    summary = train(folder / "run", "env=ising", f"env.file={folder / 'j.txt'}", "beta=1", "steps=2e4", "threads=1")
    exact, found = summary["oracle"]["log_z"], summary["estimate"]
    text = f"estimate off by {found['log_z'] - exact:+.3f} +- {found['stderr']:.3f}, "
    text += f"network by {summary['log_z'] - exact:+.3f}"
    record("Spin glass 16 x 16, J = +-1, beta 1, 20k steps", f"{text}; ESS {found['ess']:.2f}; {cost(summary)}")


def lattice() -> None:
    summary = train(Path(mkdtemp()), "env=lattice", "env.dims=8", "grade.samples=16384")
    errors = np.array([summary["log_z"], summary["estimate"]["log_z"]]) - summary["oracle"]["log_z"]
    text = "network off by {:+.4f}, estimate by {:+.4f}; ".format(*errors) + cost(summary)
    record(
        "Lattice of 8 dimensions and 15 steps, 10^101 paths", text, "0.1, 0.01", (np.abs(errors) <= [0.1, 0.01]).all()
    )


def sampling() -> None:
    agent = zdeep.fit("ising", steps=1000, beta=0.3, verbose=False, threads=1, **{"env.size": 3})
    counts = Counter(tuple(path.actions) for path in agent.sample(100_000))
    spins = np.array(list(itertools.product([0, 1], repeat=9)))
    grid = 2 * spins.reshape(-1, 3, 3) - 1
    weight = np.exp(0.3 * ((grid[:, 1:] * grid[:, :-1]).sum((1, 2)) + (grid[..., 1:] * grid[..., :-1]).sum((1, 2))))
    p = stats.chisquare([counts[tuple(row)] for row in spins], 100_000 * weight / weight.sum()).pvalue
    record(
        "Chi-squared test of 100,000 sampled trajectories: Ising 3 x 3, all 512",
        f"p = {p:.2f}",
        "p above 0.01",
        p > 0.01,
    )


if __name__ == "__main__":
    run_sections(ising, glass, lattice, sampling)
