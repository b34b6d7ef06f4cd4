"""Fit rewards to observed paths, with standard errors.

usage: python -m zdeep.inverse [-m] paths=FILE 'features=[NAME,...]' [key=value ...]

  python -m zdeep.inverse env=graph env.file=roads.csv paths=trips.csv 'features=[minutes,toll]'
  python -m zdeep.inverse env=graph env.file=roads.csv paths=trips.csv turns=turns.csv 'features=[minutes,left]'
  python -m zdeep.inverse env=table env.file=transitions.csv paths=months.csv 'features=[wear,replace]' gamma=0.99

features:  columns of env.file or of turns; a graph also has links and u_turns
errors:    robust bhhh hessian
keys:      env env.file env.directed paths features turns fixed gamma horizon errors hydra.run.dir

`--cfg job` prints every key with its value.
"""

from omegaconf import DictConfig

from zdeep.commands import cli


def inverse(given: DictConfig) -> None:
    from zdeep.commands.inverse import InverseConfig, fit_and_record  # after --help, which should not wait for torch

    with cli.job() as folder:
        fit_and_record(cli.settings(InverseConfig, given, "inverse"), folder)


if __name__ == "__main__":
    cli.main("inverse", inverse, __doc__, files=("paths", "turns"))
