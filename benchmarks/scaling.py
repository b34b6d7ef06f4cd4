"""zdeep beside its baselines on three families of problems. It writes the results in docs/scaling.md.

    python benchmarks/scaling.py                 about 95 minutes on one core
    python benchmarks/scaling.py --quick FOLDER  every step of that on tiny budgets, written to FOLDER

Runs are kept in results/scaling_runs.json and are not repeated. Delete it after changing a learner. Budgets are by the
clock, so leave a core free.
"""

import argparse
import itertools
from pathlib import Path
from statistics import median

from harness import RESULTS
from scaling_page import (
    Family,
    baseline_wins,
    error_table,
    exponent,
    frontier_figure,
    rmse_table,
    size_figure,
    table,
    time_table,
)
from scaling_runs import (
    BEAMS,
    FAMILIES,
    WANTED,
    Climb,
    Plan,
    Runs,
    Setting,
    algorithms,
    climbs,
    final_error,
    size_key,
    swept,
)

import zdeep

DOCS = Path(__file__).parent.parent / "docs"
MARK = "<!-- benchmarks/scaling.py writes all that follows -->\n"
QUICK = Plan(ladder=(0.05, 0.15, 0.4), rates=(0.003, 0.01), widths=(16, 64), n_sizes=3, n_seeds=2)
TITLES = {"lattice": "Lattice paths", "ising": "The Ising model", "fleet": "A fleet, with chance"}


def against_baselines(runs: Runs, images: Path) -> list[str]:
    plan = runs.plan
    families = {family: {name: climbs(runs, family, name) for name in algorithms(family)} for family in FAMILIES}
    size_figure(families).savefig(images / "scaling_size.png")
    parts = [
        "## Results",
        f"`python benchmarks/scaling.py` made these with version {zdeep.__version__}, {len(plan.seeds)} seeds and one "
        "thread of a two-core virtual machine whose other core was busy. Compare times only within a family, since "
        "the machines differed. Count every family as tuned on. Figures are medians, and errors are those of log Z at "
        "the start. Budgets are "
        f"{_listed(plan.ladder)} s: each algorithm gets {plan.common:g} s, then less while that is enough for {WANTED} "
        f"nats, or else {plan.ladder[-1]:g} s until that has failed at some size. A round is never cut short, so a "
        "run can overrun its budget.",
        f"Each algorithm, zdeep too, has the best learning rate of {_listed(plan.rates)} at the middle size, on "
        "two other seeds. The baselines have their own defaults in place of a preset's `learn` and `explore`.",
        "Exponents are against the steps in an episode, with 95% intervals. Those of times leave out what did not get "
        "there. The lead is the best baseline's time over zdeep's. DQN does not learn Z, so judge it by its return.",
        "**Without chance, zdeep's error at the start is mostly that of its beams**, which measure the level. The RMSE "
        "says more of its network, and beams with no network are given beside it.",
        f"![CPU time to an error of {WANTED} nats against size](images/scaling_size.png)",
    ]
    for name, family in families.items():
        parts += [f"### {TITLES[name]}: `experiment={name}`", f"CPU seconds to {WANTED} nats:", time_table(family)]
        parts += [f"The error after {plan.common:g} s, and in brackets any greedy return:"]
        parts += [error_table(family, plan.common), "The RMSE over all states then:", rmse_table(family)]
        parts += [*_without_network(runs, family["zdeep"]), f"{baseline_wins(family)} {_rates(family)}"]
    return parts


def frontiers(runs: Runs, images: Path) -> list[str]:
    plan, budgets, panels, rows = runs.plan, runs.plan.ladder[:-1], {}, []
    for family in FAMILIES:
        names = [name for name in swept(family)["algorithm"] if name != "dqn"]
        settings = {name: _tuned(runs, family, name) for name in names}
        panels[_title(plan, family)] = {name: runs.frontier(one, budgets) for name, one in settings.items()}
        rows += [[_title(plan, family), f"`{name}`", *_by_budget(runs, one)] for name, one in settings.items()]
    frontier_figure(panels).savefig(images / "scaling_budget.png")

    title, own = _title(plan, FAMILIES[0]), _tuned(runs, FAMILIES[0], "zdeep")
    by_width = {f"net.width={width}": own.having({"net.width": width}) for width in plan.widths}
    curves = {name: runs.frontier(one, budgets) for name, one in by_width.items()}
    frontier_figure({title: curves}).savefig(images / "scaling_width.png")
    rows += [[title, f"`zdeep`, `{name}`", *_by_budget(runs, one)] for name, one in by_width.items()]
    return [
        "### The frontier",
        "The least error for an amount of CPU time, over the budgets. The exponent is that of a run's final error "
        "against its time. The frontier can be earlier than the tables above, which try no budget below one that "
        "failed.",
        "![The frontier of each algorithm](images/scaling_budget.png)",
        "![The frontier of each width](images/scaling_width.png)",
        table(["Problem", "Algorithm", *(f"Given {seconds:g} s" for seconds in budgets), "Exponent"], rows),
    ]


def powers_and_heads(runs: Runs) -> list[str]:
    varied, rows = swept("power"), []
    own = Setting("lattice", 4).having(runs.tuned("lattice", "zdeep"))
    for head, power in itertools.product(varied["head"], varied["learn.power"]):
        seeds = runs.seeds(own.having({"head": head, "learn.power": power}), runs.plan.common)
        columns = [*map(final_error, seeds)], [run["rmse"] for run in seeds]
        rows.append([f"`{head}`", f"{power:g}", *(f"{median(x):.2g} ({min(x):.2g} to {max(x):.2g})" for x in columns)])
    return [
        "### The power and the head: `experiment=power`",
        f"On the lattice of {own.problem.n_states:,} states, after {runs.plan.common:g} s, with the seeds' range.",
        table(["`head`", "`learn.power`", "Error at the start", "RMSE over all states"], rows),
    ]


def _without_network(runs: Runs, own: list[Climb]) -> list[str]:
    """Beams estimate only a sum over trajectories."""
    if not own[0].setting.problem.deterministic:
        return []
    family, sizes, seconds = own[0].setting.family, [one.setting.size for one in own], runs.plan.common
    errors = [median(map(final_error, runs.seeds(Setting(family, size, BEAMS), seconds))) for size in sizes]
    ahead = sum(error < median(map(final_error, one.common)) for error, one in zip(errors, own, strict=True))
    return [
        f"Beams with no network give log Z at the start and nothing else. In {seconds:g} s they come nearer to it than "
        f"zdeep's network at {ahead} of the {len(sizes)} sizes:",
        table([f"`{size_key(family)}`", *map(str, sizes)], [["Error", *(f"{error:.2g}" for error in errors)]]),
    ]


def _tuned(runs: Runs, family: str, algorithm: str) -> Setting:
    return Setting(family, runs.plan.middle(family), algorithm).having(runs.tuned(family, algorithm))


def _by_budget(runs: Runs, setting: Setting) -> list[str]:
    groups = [runs.seeds(setting, seconds) for seconds in runs.plan.ladder[:-1]]
    law = exponent((median(run["cpu_seconds"] for run in seeds), final_error(run)) for seeds in groups for run in seeds)
    return [*(f"{median(map(final_error, seeds)):.2g}" for seeds in groups), law]


def _title(plan: Plan, family: str) -> str:
    return f"{family}, {size_key(family)}={plan.middle(family)}"


def _rates(family: Family) -> str:
    rates = {name: dict(found[0].setting.keys).get("optim.lr") for name, found in family.items()}
    return "Learning rates: " + ", ".join(f"`{name}` {rate:g}" for name, rate in rates.items() if rate) + "."


def _listed(numbers: tuple[float, ...]) -> str:
    return ", ".join(f"{number:g}" for number in numbers[:-1]) + f" and {numbers[-1]:g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", type=Path, metavar="FOLDER")
    quick = parser.parse_args().quick
    docs = quick or DOCS
    (docs / "images").mkdir(parents=True, exist_ok=True)
    runs = Runs(QUICK if quick else Plan(), (quick or RESULTS) / "scaling_runs.json")
    parts = [*against_baselines(runs, docs / "images"), *frontiers(runs, docs / "images"), *powers_and_heads(runs)]
    introduction = (DOCS / "scaling.md").read_text("utf-8").partition(MARK)[0]
    (docs / "scaling.md").write_text(introduction + MARK + "\n" + "\n\n".join(parts) + "\n", "utf-8")
    print(f"written to {docs / 'scaling.md'}")


if __name__ == "__main__":
    main()
