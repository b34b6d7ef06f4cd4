"""Solve a problem exactly, if its states can be listed.

usage: python -m zdeep.solve [-m] [key=value ...]

  python -m zdeep.solve env=maze env.file=maze512-1-0.map
  python -m zdeep.solve env=table env.file=transitions.csv beta=2 mu=-1
  python -m zdeep.solve env=graph env.file=roads.txt env.goal=Paris method=optimal
  python -m zdeep.solve env=hanoi method=path_programming
  python -m zdeep.solve env=ising env.size=6 'betas=[0.1,0.2,0.3,0.4,0.5]'

method:  z optimal path_programming ground_state
solver:  auto sweeps newton krylov
keys:    env backup beta mu gamma horizon prior tol betas paths seed hydra.run.dir

`--cfg job` prints every key with its value; `--config-dir DIR` adds your own configs.
"""

from omegaconf import DictConfig

from zdeep.commands import cli


def solve(given: DictConfig) -> None:
    from zdeep.commands.solve import solve_and_record  # after --help, which should not wait for torch
    from zdeep.config.schema import SolveConfig

    with cli.job() as folder:
        solve_and_record(cli.settings(SolveConfig, given, "solve"), folder)


if __name__ == "__main__":
    cli.main("solve", solve, __doc__)
