"""Checkpoints of earlier formats, as this release reads them. Nothing is written back."""

from typing import Any

import torch
from torch import Tensor

CHECKPOINT_FORMAT = 2


def migrated(saved: dict[str, Any]) -> dict[str, Any]:
    if saved["format"] == 1:
        _from_format_1(saved)
    return saved


def _from_format_1(saved: dict[str, Any]) -> None:
    saved["own_encoder"], saved["config"]["net"]["encoder"] = False, None
    saved["config"] |= {"recipe": "standard", "early_stop": False}
    saved["layout"] = None
    saved["config"]["grade"]["tolerance"] = 0.5
    if saved["env"]["name"] == "gym" and "mdp" in saved["env"]["arguments"]:
        saved["env"]["arguments"]["always_seen"] = True
    if "learner" in saved:
        saved["learner"]["plateau"] = {"errors": [], "end": None}
    belief = saved["config"]["belief"]
    if belief["family"] == "mixture" and "learner" in saved:
        for rank in saved["learner"]["ranks"]:
            live = rank["collector"]["state"]
            filler = live[0].view(belief["support"], -1).index_fill(1, torch.tensor(0), 0.0).flatten()  # with no weight
            rank["collector"]["state"] = _with_final_reward(live, filler)
            if filled := rank["replay"].get("filled"):
                filled[:2] = [_with_final_reward(beliefs, filler) for beliefs in filled[:2]]
    for part in saved["parts"]:
        _from_format_1(part)


def _with_final_reward(beliefs: Tensor, filler: Tensor) -> Tensor:
    """Format 1 kept an ended belief's final reward in place of its first state. Its states are now `filler`'s."""
    ended = beliefs[..., :1] == 0
    return torch.cat([torch.where(ended, filler, beliefs), beliefs[..., 1:2] * ended], dim=-1)
