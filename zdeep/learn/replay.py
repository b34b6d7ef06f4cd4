"""Stretches of experience, and a store of the recent ones. Shapes are time first: T steps of N episodes."""

from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

MAX_BYTES = 2**29


class Rollout(NamedTuple):
    state: Tensor  # [T, N, D]
    next_state: Tensor  # [T, N, D], where the step landed, also if a new episode then began
    action: Tensor  # [T, N], like all that follow; it and `behaviour` have one more axis if actions have factors
    reward: Tensor
    beta: Tensor
    behaviour: Tensor  # the probability with which the action was taken
    done: Tensor
    cut: Tensor  # the next row belongs to another episode


def side_by_side(one: Rollout, other: Rollout) -> Rollout:
    return Rollout(*(torch.cat(pair, dim=1) for pair in zip(one, other, strict=True)))


class Replay:
    """A ring of the last `capacity` transitions, or as many as fit in `MAX_BYTES`, kept as whole columns."""

    def __init__(self, capacity: int) -> None:
        self.capacity, self.written = capacity, 0
        self.ring: Rollout | None = None

    def __len__(self) -> int:
        return min(self.written, self.ring.reward.shape[1]) if self.ring else 0

    def add(self, rollout: Rollout) -> None:
        steps, n = rollout.reward.shape
        if self.ring is None:
            column_bytes = sum(field[:, 0].nbytes for field in rollout)
            self._allocate(rollout, max(n, min(self.capacity // steps, MAX_BYTES // column_bytes)))
        assert self.ring
        columns = (self.written + torch.arange(n)) % self.ring.reward.shape[1]
        for store, field in zip(self.ring, rollout, strict=True):
            store[:, columns] = field
        self.written += n

    def sample(self, n: int, generator: Generator) -> Rollout:
        assert self.ring
        columns = torch.randperm(len(self), generator=generator)[:n]
        return Rollout(*(store[:, columns] for store in self.ring))

    def state_dict(self) -> dict[str, Any]:
        if self.ring is None:
            return {}
        filled = [store[:, : len(self)].clone() for store in self.ring]
        return {"written": self.written, "columns": self.ring.reward.shape[1], "filled": filled}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        if saved:
            filled = Rollout(*saved["filled"])
            self._allocate(filled, saved["columns"])
            self.add(filled)
            self.written = saved["written"]

    def _allocate(self, like: Rollout, columns: int) -> None:
        self.ring = Rollout(*(field.new_empty(len(field), columns, *field.shape[2:]) for field in like))
