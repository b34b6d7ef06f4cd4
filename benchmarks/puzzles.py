"""The cube, sliding puzzles and puzzles from files. Every plan is replayed by `zdeep.evaluate`."""

import csv
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path
from tempfile import mkdtemp
from typing import NamedTuple

import numpy as np
import torch
from harness import cost, data_folder, record, run_sections, train
from puzzle_files import hungarian_rings, top_spin

import zdeep
from zdeep.api.agent import model_of
from zdeep.config.placement import place
from zdeep.core.ensemble import Ensemble
from zdeep.envs import Cube, Permutation, Puzzle
from zdeep.grade.paths import Trajectories
from zdeep.grade.starts import Panel
from zdeep.grade.witness import testify
from zdeep.infer.guide import Merging
from zdeep.infer.search import replay, search
from zdeep.nets.heads import Head
from zdeep.nets.trunk import has_fast_bfloat16
from zdeep.protocol.listing import list_states
from zdeep.protocol.problem import Starts

THREADS = f"threads={os.environ.get('OMP_NUM_THREADS', 2)}"


class Plans(NamedTuple):
    lengths: np.ndarray  # inf where none was found
    seconds: float

    def beside(self, optimal: np.ndarray | None = None) -> dict[str, float]:
        solved = np.isfinite(self.lengths)
        columns = {"starts": len(solved), "solved": solved.sum(), "length": self.lengths[solved].mean()}
        if optimal is not None:
            columns |= {"least": optimal[solved].mean(), "optimal": (self.lengths == optimal).sum()}
        return columns | {"seconds": self.seconds}


def trained(*keys: str) -> tuple[Path, dict]:
    run = Path(mkdtemp(prefix="zdeep-puzzles-"))
    summary = train(run, *keys, THREADS)
    print(run, keys, summary, flush=True)
    return run, summary


def outcome(summary: dict) -> dict:
    verdict = summary["verdict"]
    columns = {"steps": summary["steps"], "bits": 16 if has_fast_bfloat16(torch.device("cpu")) else 32} | cost(summary)
    return columns | {
        "log_z": summary["log_z"],
        "low": verdict["low"],
        "high": verdict["high"],
        "verdict": verdict["word"],
    }


def planned(run: Path, starts: Path, width: int) -> Plans:
    keys = [f"run={run}", f"starts={starts}", f"search.width={width}", f"out={run / str(width)}"]
    subprocess.run([sys.executable, "-m", "zdeep.evaluate", *keys], check=True)
    with (run / str(width) / "plans.csv").open(encoding="utf-8-sig") as file:
        rows = [[float(row[key] or "inf") for key in ("length", "seconds")] for row in csv.DictReader(file)]
    lengths, seconds = np.array(rows).T
    return Plans(lengths, seconds.mean())


def first_lines(source: Path, count: int, target: Path) -> Path:
    target.write_text("".join(source.read_text().splitlines(keepends=True)[: count + 1]))
    return target


def cube() -> None:
    from cayley_peer import Peer

    if not (data := data_folder()):
        return
    file = data / "puzzles" / "cube300.tsv"
    optimal, scrambles = zip(*(line.split("\t") for line in file.read_text().splitlines()[1:]), strict=True)
    optimal = np.array(optimal, dtype=float)
    run, summary = trained("env=cube", "minutes=10")
    record("training", "Cube, 10 minutes", **outcome(summary))
    ours = planned(run, file, 4096)
    met = ours.lengths.mean() <= 24.5 and ours.seconds <= 1
    record("plans", "Cube", width=4096, **ours.beside(optimal), target="all, 24.5, 1 s", met=met)
    wide = planned(run, first_lines(file, 50, run / "first.tsv"), 65536)
    met = wide.lengths.mean() <= 23
    record("plans", "Cube, the first 50", width=65536, **wide.beside(optimal[:50]), target="length 23", met=met)

    peer, count = Peer(Cube(), seconds=600), 10
    lengths, seconds = np.array([peer.solve(Cube().after(scramble), 4096) for scramble in scrambles[:count]]).T
    met = ours.lengths[:count].mean() < lengths.mean() and seconds.mean() >= 3 * ours.seconds
    first, what = Plans(ours.lengths[:count], ours.seconds).beside(), f"Cube, the first {count}"
    record("plans", what, width=4096, **first, target="shorter and 3 times sooner than CayleyPy", met=met)
    record("plans", f"{what}, by CayleyPy", width=4096, **Plans(lengths, seconds.mean()).beside())


def small_cube() -> None:
    run, summary = trained("env=cube", "env.size=2", "grade.max_states=0")
    agent, listing = zdeep.load(run), list_states(Cube(2), 4_000_000)
    live = ~torch.from_numpy(listing.mdp.terminal)
    exact = zdeep.exact.solve(listing.mdp, summary["beta"], summary["mu"]).log_z[live]
    head, states = model_of(agent).head, listing.states[live]
    with torch.no_grad():
        learned = torch.cat([head.log_z(some.long(), torch.ones(len(some))) for some in states.split(65536)]).numpy()
    record("training", "2 x 2 x 2 cube", **outcome(summary), rmse=np.sqrt(np.mean((learned - exact) ** 2)))
    drawn = np.random.default_rng(0).choice(len(states), 1000, replace=False)
    np.savetxt(run / "starts.txt", states[drawn], "%d")
    optimal, plans = -zdeep.exact.optimal(listing.mdp).value[live][drawn], planned(run, run / "starts.txt", 64)
    met = (plans.lengths == optimal.round()).sum() >= 990
    record("plans", "2 x 2 x 2 cube", width=64, **plans.beside(optimal.round()), target="990 optimal", met=met)


def greedy_solves(agent: zdeep.Agent, states: np.ndarray) -> int:
    puzzle, state = agent.env, torch.from_numpy(states)
    for _ in range(puzzle.max_steps):
        if len(state := state[~puzzle.terminal(state)]):
            state = puzzle.step(state, torch.from_numpy(agent.predict(state.numpy())[0]), torch.Generator())[0]
    return len(states) - int((~puzzle.terminal(state)).sum())


@torch.no_grad()
def errors_at(head: Head, starts: np.ndarray) -> np.ndarray:
    """The network's log Z less the estimate of 8 beams of width 128."""
    place(head, "cpu", "auto")
    beta, generator, errors = head.ensemble.beta, torch.Generator().manual_seed(0), []
    for start in torch.from_numpy(starts)[:, None]:
        learned = head.log_z(start, torch.tensor([beta])).double()
        panel = Panel.of(Starts(start, torch.ones(1, dtype=torch.float64)), learned, generator)
        errors.append(float(learned) - testify(Trajectories(Merging(head), beta, True), panel, generator, 1024).log_z)
    return np.array(errors)


def korf(*keys: str, targets: bool = True) -> None:
    if not (data := data_folder()):
        return
    file, name = data / "puzzles" / "korf100.txt", f"15-puzzle, `{' '.join(keys)}`"
    table = np.loadtxt(file, dtype=int)
    states, optimal = table[:, 1:17], table[:, -1]
    run, summary = trained("env=puzzle", "minutes=10", *keys)
    record("training", f"{name}, 10 minutes", **outcome(summary))
    plans, agent = planned(run, file, 1024), zdeep.load(run)
    met = (plans.lengths == optimal).sum() >= 97
    record("plans", name, width=1024, **plans.beside(optimal), target="97 optimal" * targets, met=met)
    greedy, narrow = greedy_solves(agent, states), np.isfinite(planned(run, file, 1).lengths).sum()
    errors = errors_at(model_of(agent).head, states)
    columns = {"greedy": greedy, "narrow": narrow, "distance": np.median(abs(errors)), "signed": np.median(errors)}
    record(
        "alone", name, **columns, target="95 greedy, 2 nats" * targets, met=greedy >= 95 and columns["distance"] <= 2
    )


def fifteen() -> None:
    korf("seed=1")


def fifteen_again() -> None:
    korf("seed=2")


def no_manhattan() -> None:
    korf("env.manhattan=false", targets=False)


class Manhattan(Head):
    def live_log_z(self, state: torch.Tensor, beta: torch.Tensor) -> torch.Tensor:
        return self.problem.baseline(state, beta)


def no_network() -> None:
    if not (data := data_folder()):
        return
    table, puzzle = np.loadtxt(data / "puzzles" / "korf100.txt", dtype=int), Puzzle()
    guide = Manhattan(puzzle, Ensemble(1.5, -np.log(4)), None)
    guide.dead_end, starts = torch.zeros(()), torch.from_numpy(table[:, 1:17])
    plans = [search(guide, start, 1024, 1.5).actions for start in starts]
    lengths = np.array([-replay(puzzle, s, plan) if plan else np.inf for s, plan in zip(starts, plans, strict=True)])
    columns = {"starts": len(lengths), "solved": np.isfinite(lengths).sum(), "length": lengths.mean()}
    columns["optimal"] = (lengths == table[:, -1]).sum()
    record("plans", "15-puzzle, the Manhattan distance with no network", width=1024, **columns)


def twenty_four() -> None:
    if not (data := data_folder()):
        return
    file = data / "puzzles" / "puzzle24_100.tsv"
    run, summary = trained("env=puzzle", "env.size=5", "minutes=20")
    record("training", "24-puzzle, 20 minutes", **outcome(summary))
    plans, optimal = planned(run, file, 4096), np.loadtxt(file, skiprows=1)[:, 0]
    met = plans.lengths.mean() <= 1.1 * optimal.mean()
    record("plans", "24-puzzle", width=4096, **plans.beside(optimal), target="all, 10% longer", met=met)


def files() -> None:
    puzzles = {"Top Spin, 12 counters": top_spin(12), "Hungarian rings, 14 balls": hungarian_rings(8)}
    for name, definition in puzzles.items():
        folder = Path(mkdtemp())
        (folder / "moves.json").write_text(json.dumps(definition))
        run, summary = trained("env=permutation", f"env.file={folder / 'moves.json'}")
        starts = [Permutation(**definition, seed=seed).start(1, torch.Generator())[0] for seed in range(1, 51)]
        np.savetxt(folder / "starts.txt", torch.stack(starts), "%d")
        plans = planned(run, folder / "starts.txt", 1024)
        record("training", name, **outcome(summary))
        record("plans", name, width=1024, **plans.beside(), target="all", met=np.isfinite(plans.lengths).all())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(cube, small_cube, fifteen, fifteen_again, no_manhattan, no_network, twenty_four, files)
