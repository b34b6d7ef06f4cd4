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
from zdeep.config.build import place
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
    nodes: float
    seconds: float

    def beside(self, optimal: np.ndarray | None = None) -> str:
        solved = np.isfinite(self.lengths)
        text = f"{solved.sum()} of {len(solved)} solved; mean length {self.lengths[solved].mean():.2f}"
        if optimal is not None:
            text += f" against {optimal[solved].mean():.2f}; {(self.lengths == optimal).sum()} optimal"
        return f"{text}; {self.nodes:,.0f} nodes and {self.seconds:.2g} s each"


def trained(*keys: str) -> tuple[Path, dict]:
    run = Path(mkdtemp(prefix="zdeep-puzzles-"))
    summary = train(run, *keys, THREADS)
    print(run, keys, summary, flush=True)
    return run, summary


def outcome(summary: dict) -> str:
    verdict = summary["verdict"]
    ends = " to ".join("unknown" if verdict[end] is None else f"{verdict[end]:.1f}" for end in ("low", "high"))
    steps = f"{summary['steps']:,} steps in {'bfloat16' if has_fast_bfloat16(torch.device('cpu')) else 'float32'}"
    return f"{steps}, {cost(summary)}; log Z {summary['log_z']:.1f}, `{verdict['word']}` ({ends})"


def planned(run: Path, starts: Path, width: int) -> Plans:
    keys = [f"run={run}", f"starts={starts}", f"search.width={width}", f"out={run / str(width)}"]
    subprocess.run([sys.executable, "-m", "zdeep.evaluate", *keys], check=True)
    with (run / str(width) / "plans.csv").open(encoding="utf-8-sig") as file:
        rows = [[float(row[key] or "inf") for key in ("length", "nodes", "seconds")] for row in csv.DictReader(file)]
    lengths, nodes, seconds = np.array(rows).T
    return Plans(lengths, nodes.mean(), seconds.mean())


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
    record("Cube, `env=cube minutes=10`", outcome(summary))
    ours = planned(run, file, 4096)
    met = ours.lengths.mean() <= 24.5 and ours.seconds <= 1
    record("`cube300.tsv`, beam 4,096", ours.beside(optimal), "all, 24.5, 1 s", met)
    wide = planned(run, first_lines(file, 50, run / "first.tsv"), 65536)
    record("Its first 50, beam 65,536", wide.beside(optimal[:50]), "23", wide.lengths.mean() <= 23)

    peer, count = Peer(Cube(), seconds=600), 10
    lengths, seconds = np.array([peer.solve(Cube().after(scramble), 4096) for scramble in scrambles[:count]]).T
    solved, ratio = np.isfinite(lengths), seconds.mean() / ours.seconds
    text = f"{solved.sum()} solved; mean length {lengths[solved].mean():.2f} against zdeep's "
    text += f"{ours.lengths[:count][solved].mean():.2f} on those; "
    text += f"{seconds.mean():.1f} s each: {ratio:.1f} times zdeep's"
    met = ours.lengths[:count].mean() < lengths.mean() and ratio >= 3
    record(f"CayleyPy after 10 minutes, the first {count}, beam 4,096", text, "shorter, 3 times sooner", met)


def small_cube() -> None:
    run, summary = trained("env=cube", "env.size=2", "grade.max_states=0")
    agent, listing = zdeep.load(run), list_states(Cube(2), 4_000_000)
    live = ~torch.from_numpy(listing.mdp.terminal)
    exact = zdeep.exact.solve(listing.mdp, summary["beta"], summary["mu"]).log_z[live]
    head, states = model_of(agent).head, listing.states[live]
    with torch.no_grad():
        learned = torch.cat([head.log_z(some.long(), torch.ones(len(some))) for some in states.split(65536)]).numpy()
    error = f"RMSE {np.sqrt(np.mean((learned - exact) ** 2)):.2f} over {len(live):,} states"
    record("2 x 2 x 2 cube, `env=cube env.size=2`", f"{outcome(summary)}; {error}")
    drawn = np.random.default_rng(0).choice(len(states), 1000, replace=False)
    np.savetxt(run / "starts.txt", states[drawn], "%d")
    optimal, plans = -zdeep.exact.optimal(listing.mdp).value[live][drawn], planned(run, run / "starts.txt", 64)
    met = (plans.lengths == optimal.round()).sum() >= 990
    record("1,000 random states of it, beam 64", plans.beside(optimal.round()), "990 optimal", met)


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
    record(f"{name}, 10 minutes", outcome(summary))
    plans, agent = planned(run, file, 1024), zdeep.load(run)
    met = (plans.lengths == optimal).sum() >= 97
    record(f"{name}: Korf's 100, beam 1,024", plans.beside(optimal), "97 optimal" * targets, met)
    greedy, narrow = greedy_solves(agent, states), planned(run, file, 1).lengths
    text = f"{greedy} solved; {np.isfinite(narrow).sum()} if it may not return to a state (beam 1)"
    record(f"{name}: the greedy policy alone", text, "95" * targets, greedy >= 95)
    errors = errors_at(model_of(agent).head, states)
    text, met = f"{np.median(abs(errors)):.2f} nats; signed {np.median(errors):+.2f}", np.median(abs(errors)) <= 2
    record(f"{name}: the median distance from the beam's estimate", text, "2" * targets, met)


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
    text = f"{np.isfinite(lengths).sum()} solved; mean length {lengths.mean():.2f}; "
    record("Korf's 100 by the Manhattan distance alone, beam 1,024", f"{text}{(lengths == table[:, -1]).sum()} optimal")


def twenty_four() -> None:
    if not (data := data_folder()):
        return
    file = data / "puzzles" / "puzzle24_100.tsv"
    run, summary = trained("env=puzzle", "env.size=5", "minutes=20")
    record("24-puzzle, 20 minutes", outcome(summary))
    plans, optimal = planned(run, file, 4096), np.loadtxt(file, skiprows=1)[:, 0]
    met = plans.lengths.mean() <= 1.1 * optimal.mean()
    record("`puzzle24_100.tsv`, beam 4,096", plans.beside(optimal), "all, 10% above the optimum", met)


def files() -> None:
    puzzles = {"Top Spin, 12 counters": top_spin(12), "Hungarian rings, 14 balls": hungarian_rings(8)}
    for name, definition in puzzles.items():
        folder = Path(mkdtemp())
        (folder / "moves.json").write_text(json.dumps(definition))
        run, summary = trained("env=permutation", f"env.file={folder / 'moves.json'}")
        starts = [Permutation(**definition, seed=seed).start(1, torch.Generator())[0] for seed in range(1, 51)]
        np.savetxt(folder / "starts.txt", torch.stack(starts), "%d")
        plans = planned(run, folder / "starts.txt", 1024)
        text = f"{outcome(summary)}. Random states at beam 1,024: {plans.beside()}"
        record(f"{name}, from a file", text, "all solved", np.isfinite(plans.lengths).all())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(cube, small_cube, fifteen, fifteen_again, no_manhattan, no_network, twenty_four, files)
