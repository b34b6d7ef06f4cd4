"""Gather a folder of runs into a CSV, a table, power laws and plots.

usage: python -m zdeep.report runs=FOLDER [x=auto] [y=log_z_error] [error=0.5] [out=FOLDER]

  python -m zdeep.train -m experiment=size hydra.sweep.dir=runs/size
  python -m zdeep.report runs=runs/size
  python -m zdeep.report runs=runs/width y=oracle.rmse x=cpu_seconds

x and y are columns of report.csv, such as `states`, `parameters`, `cpu_seconds` or `flops`, or numeric config keys.
By default x is what was varied. Runs that differ only in their seeds share a point. The report also says how much
compute it took to bring the error down to `error` nats.
"""

from omegaconf import DictConfig

from zdeep.commands import cli
from zdeep.core.terminal import say


def report(given: DictConfig) -> None:
    from zdeep.config.overrides import plain  # after --help, which should not wait for torch
    from zdeep.config.schema import ReportConfig, validate
    from zdeep.survey.writing import write_report

    with cli.plainly():
        checked = validate(ReportConfig, plain(given))
        say(write_report(checked.runs, checked.out or checked.runs, checked.x, checked.y, checked.error))


if __name__ == "__main__":
    cli.main("report", report, __doc__)
