"""Action masks, in all the places where environments put them. An action is legal if none of them forbids it."""

import functools
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import gymnasium
import numpy as np

from zdeep.core.gym_table import layers
from zdeep.gym.actions import Actions
from zdeep.protocol.spaces import Leaf

KEYS = ("action_mask", "action_masks")


def maskers(env: gymnasium.Env) -> list[Any]:
    """The layers that have `action_masks`. Below a wrapper that changes the actions, one above it has the last word."""
    found: list[Any] = []
    for layer in layers(env):
        found += [layer] * hasattr(layer, "action_masks")
        translates = isinstance(layer, gymnasium.ActionWrapper) or (
            isinstance(layer, gymnasium.Wrapper) and layer.action_space != layer.env.action_space
        )
        if found and translates:
            break
    return found


def asked(found: list[Any]) -> list[Any]:
    return [mask() if callable(mask := layer.action_masks) else mask for layer in found]


def shown(*holders: Any) -> list[Any]:
    """The masks in an observation or an info."""
    return [holder[key] for holder in holders if isinstance(holder, Mapping) for key in KEYS if key in holder]


def combined(actions: Actions, masks: Iterable[Any]) -> np.ndarray | None:
    read = [actions.mask(mask) for mask in masks if mask is not None]
    return functools.reduce(np.logical_and, read) if read else None


def mask_columns(leaves: list[Leaf]) -> slice | None:
    """Where a flattened observation holds its own mask."""
    for leaf, end in zip(leaves, itertools.accumulate(leaf.width for leaf in leaves), strict=True):
        if len(leaf.path) == 1 and leaf.path[0] in KEYS:
            return slice(end - leaf.width, end)
    return None
