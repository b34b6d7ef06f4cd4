"""From format 1 to format 2."""

import math
from typing import Any

import torch
from torch import Tensor


def to_format_2(saved: dict[str, Any]) -> None:
    saved["own_encoder"], saved["config"]["net"]["encoder"] = False, None
    saved["config"] |= {"recipe": "standard", "early_stop": False, "env_steps": None}
    saved["layout"] = None
    saved["config"]["grade"]["tolerance"] = 0.5
    _environment(saved["env"])
    if "learner" in saved:
        saved["learner"]["plateau"] = {"errors": [], "end": None}
        for rank in saved["learner"]["ranks"]:
            rank["best_step"] = 0.0
            if episodes := rank["collector"]["episodes"]:
                episodes |= {"fingerprints": {}, "best": {"return": -math.inf, "history": []}}
    belief = saved["config"]["belief"]
    if belief["family"] == "mixture" and "learner" in saved:
        for rank in saved["learner"]["ranks"]:
            live = rank["collector"]["state"]
            filler = live[0].view(belief["support"], -1).index_fill(1, torch.tensor(0), 0.0).flatten()  # with no weight
            rank["collector"]["state"] = _with_final_reward(live, filler)
            if filled := rank["replay"].get("filled"):
                filled[:2] = [_with_final_reward(beliefs, filler) for beliefs in filled[:2]]
    for part in saved["parts"]:
        to_format_2(part)


def _environment(env: dict[str, Any]) -> None:
    env["time_limit"], arguments = None, env["arguments"]
    if env["name"] in ("gym", "custom"):
        first, n = arguments.pop("first_action", 0), arguments.pop("n_actions")
        arguments["actions"] = {"values": (tuple(range(first, first + n)),), "bins": 5}
        arguments["reads_masks"] = arguments["masked"]
        if arguments["source"]:
            arguments["source"] |= {"wrappers": [], "processes": None}
        if "mdp" in arguments:
            arguments["always_seen"] = True


def _with_final_reward(beliefs: Tensor, filler: Tensor) -> Tensor:
    """Format 1 kept an ended belief's final reward in place of its first state. Its states are now `filler`'s."""
    ended = beliefs[..., :1] == 0
    return torch.cat([torch.where(ended, filler, beliefs), beliefs[..., 1:2] * ended], dim=-1)
