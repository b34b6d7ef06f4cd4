"""Train a network for log Z, and say how wrong it is.

usage: python -m zdeep.train [-m] [key=value ...]

  python -m zdeep.train env=maze env.size=41 env.slip=0.2 head=belief beta=2
  python -m zdeep.train env=maze env.file=arena.map 'env.goal=[46,46]' env.moves=8
  python -m zdeep.train env=gym env.id=LunarLander-v3 env_steps=2e5
  python -m zdeep.train env=ising env.size=32 'beta_range=[0.1,0.6]'
  python -m zdeep.train resume=runs/NAME steps=2e4
  python -m zdeep.train -m env=lattice env.dims=2,4,8 seed=0,1,2

env:   maze tree table graph pomdp lattice hypergrid ising puzzle cube permutation hanoi custom
       gym frozenlake cliff slippery_cliff taxi cartpole acrobot mountaincar
keys:  head backup beta mu gamma horizon prior seed steps env_steps minutes device threads hydra.run.dir

`--cfg job` prints every key with its value; `--config-dir DIR` adds your own configs.
"""

from omegaconf import DictConfig

from zdeep.commands import cli


def train(given: DictConfig) -> None:
    from zdeep.commands.train import train_and_record  # after --help, which should not wait for torch

    with cli.job() as folder:
        train_and_record(given, folder)


if __name__ == "__main__":
    cli.main("train", train, __doc__)
