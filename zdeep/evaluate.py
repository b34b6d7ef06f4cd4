"""Grade a trained run again, write samples and an animation, or search for plans.

usage: python -m zdeep.evaluate run=FOLDER [key=value ...]

  python -m zdeep.evaluate run=runs/NAME
  python -m zdeep.evaluate run=runs/NAME episodes=1000 beta=0.55 write_samples=1e4
  python -m zdeep.evaluate run=runs/NAME starts=puzzles.txt search.width=1024 search.plans=5

keys:  episodes samples write_samples beta seed device search.width
       starts  a file of states or scrambles to solve, one a line
       search.plans  how many different plans to list for each
       out     where to write; by default a new folder inside the run's
       trust   let the run import the module that it names, for an environment of your own
"""

from omegaconf import DictConfig

from zdeep.commands import cli


def evaluate(given: DictConfig) -> None:
    from zdeep.commands.evaluate import evaluate_and_record  # after --help, which should not wait for torch
    from zdeep.config.overrides import plain
    from zdeep.config.schema import EvaluateConfig, validate

    with cli.plainly():
        evaluate_and_record(validate(EvaluateConfig, plain(given)))


if __name__ == "__main__":
    cli.main("evaluate", evaluate, __doc__)
