"""Grade a trained run again, write samples and an animation, or search for plans.

usage: python -m zdeep.evaluate run=FOLDER [key=value ...]

  python -m zdeep.evaluate run=runs/NAME
  python -m zdeep.evaluate run=runs/NAME episodes=1000 beta=0.55 write_samples=1e4
  python -m zdeep.evaluate run=runs/NAME starts=puzzles.txt search.width=1024

keys:  episodes samples write_samples beta seed starts search.width
       out     where to write; by default a new folder inside the run's
       trust   let the run import the module that it names, for an environment of your own
"""

from omegaconf import DictConfig

from zdeep import cli


def evaluate(given: DictConfig) -> None:
    from zdeep import config, evaluating  # after --help, which should not wait for torch

    with cli.plainly():
        evaluating.evaluate_and_record(config.validate(config.EvaluateConfig, config.plain(given)))


if __name__ == "__main__":
    cli.main("evaluate", evaluate, __doc__)
