"""Train a network for log Z, and say how wrong it is.

usage: python -m zdeep.train [-m] [key=value ...]

  python -m zdeep.train env=maze env.size=41 env.slip=0.2 head=belief beta=2
  python -m zdeep.train env=maze env.file=arena.map 'env.goal=[46,46]' env.moves=8
  python -m zdeep.train env=gym env.id=LunarLander-v3 minutes=5
  python -m zdeep.train env=ising env.size=32 'beta_range=[0.1,0.6]'
  python -m zdeep.train resume=runs/NAME steps=2e4
  python -m zdeep.train -m env=lattice env.dims=2,4,8 seed=0,1,2

env:   maze tree table graph lattice hypergrid ising puzzle hanoi custom
       gym frozenlake cliff slippery_cliff taxi cartpole acrobot mountaincar
keys:  head backup beta mu gamma horizon prior seed steps minutes device threads hydra.run.dir

`--cfg job` prints every key with its value; `--config-dir DIR` adds your own configs.
"""

import contextlib
import sys

from omegaconf import DictConfig, OmegaConf

from zdeep import cli
from zdeep.core.errors import ZDeepError


def train(given: DictConfig) -> None:
    from zdeep import api, build, config  # after --help, which should not wait for torch
    from zdeep.learn import ranks
    from zdeep.record.folder import FORMAT, SUMMARY, write_json

    with cli.job() as folder:
        values = config.plain(given)
        if values.get("resume") is not None:
            typed = {key: OmegaConf.select(given, key) for key in cli.typed_keys()}
            changes = config.plain(
                OmegaConf.create(typed | ({"env": {"name": given.env.name}} if "env" in typed else {}))
            )
            api.resume(changes, None, verbose=True)
        else:
            if cli.in_sweep() and values["threads"] == "auto":
                values["threads"] = 1  # jobs share the machine
            try:
                checked = config.validate(config.TrainConfig, values)
                api.start(checked, build.build_env(checked), folder, verbose=True)
            except ZDeepError as error:
                if cli.in_sweep():  # the other jobs carry on, and the report must list this one
                    print(f"error in {folder}: {cli.describe(error)}", file=sys.stderr)
                    if not (folder / SUMMARY).exists():
                        with contextlib.suppress(ZDeepError):
                            write_json(folder / SUMMARY, {"format": FORMAT, "status": "failed", "error": str(error)})
                raise
        ranks.leave()


if __name__ == "__main__":
    cli.main("train", train, __doc__)
