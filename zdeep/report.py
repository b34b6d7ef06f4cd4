"""Gather a folder of runs into a CSV, a table and plots of error, time and memory.

usage: python -m zdeep.report runs=FOLDER [x=states] [out=FOLDER]

  python -m zdeep.train -m experiment=size hydra.sweep.dir=runs/size
  python -m zdeep.report runs=runs/size
  python -m zdeep.report runs=runs/width x=net.width

x is `states`, `steps`, `parameters` or any numeric config key. Runs that differ only in their seeds share a point.
"""

from omegaconf import DictConfig

from zdeep.commands import cli
from zdeep.core.terminal import say


def report(given: DictConfig) -> None:
    from zdeep.config.overrides import plain  # after --help, which should not wait for torch
    from zdeep.config.schema import ReportConfig, validate
    from zdeep.record.survey import write_report

    with cli.plainly():
        checked = validate(ReportConfig, plain(given))
        say(write_report(checked.runs, checked.out or checked.runs, checked.x))


if __name__ == "__main__":
    cli.main("report", report, __doc__)
