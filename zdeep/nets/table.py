"""log Z and the policy of listed states, which a head gives in place of its network's answer."""

from typing import Any

import torch
from torch import Tensor, nn

from zdeep.protocol.devices import moved

UNLISTED = -1e4  # the log policy of an action that leads to no end, as far as the table knows


class Table(nn.Module):
    """It is empty until it is filled. S states in order of their keys, and E of their actions.

    The other actions of those states keep the network's log policy, up to `ceiling`.
    """

    keys: Tensor  # [S]
    log_z: Tensor  # [S]
    choices: Tensor  # [E], sorted: the state's row times the number of actions, plus the action
    log_policy: Tensor  # [E]
    whole_policy: Tensor  # [S, A], in half precision. A table of many steps has it in place of those two
    ceiling: Tensor
    may_lack: Tensor  # nats of log Z at the start, if it has only the states that carry the weight

    def __init__(self, n_actions: int) -> None:
        super().__init__()
        self.n_actions = n_actions
        self.register_buffer("ceiling", torch.tensor(UNLISTED))
        self.register_buffer("may_lack", torch.zeros(()))
        for name, dtype in (
            ("keys", torch.long),
            ("log_z", torch.float64),
            ("choices", torch.int32),
            ("log_policy", torch.float32),
        ):
            self.register_buffer(name, torch.zeros(0, dtype=dtype))
        self.register_buffer("whole_policy", torch.zeros(0, dtype=torch.half))
        self.register_load_state_dict_pre_hook(_take_saved_sizes)

    def __len__(self) -> int:
        return len(self.keys)

    def forward(self, keys: Tensor, log_z: Tensor, log_policy: Tensor) -> tuple[Tensor, Tensor]:
        """`log_z` [B] and `log_policy` [B, A], with the table's own for the states that it lists."""
        row, listed = _find(self.keys, keys.to(self.keys.device))
        own_policy = self._policy_at(row, log_policy)
        listed, own_log_z = moved((listed, self.log_z[row]), keys.device)
        return torch.where(listed, own_log_z, log_z), torch.where(listed[:, None], own_policy, log_policy)

    def _policy_at(self, row: Tensor, of_network: Tensor) -> Tensor:
        if len(self.whole_policy):
            return self.whole_policy[row].to(of_network)
        choice = row[:, None] * self.n_actions + torch.arange(self.n_actions, device=row.device)
        place, known = _find(self.choices, choice.int())
        known, own = moved((known, self.log_policy[place]), of_network.device)
        return torch.where(known, own, of_network.minimum(self.ceiling))


def _find(ordered: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    place = torch.searchsorted(ordered, wanted).clamp(max=len(ordered) - 1)
    return place, ordered[place] == wanted


def _take_saved_sizes(table: Table, saved: dict[str, Tensor], prefix: str, *_: Any) -> None:
    saved.setdefault(prefix + "ceiling", torch.tensor(UNLISTED))
    saved.setdefault(prefix + "may_lack", torch.zeros(()))
    saved.setdefault(prefix + "whole_policy", torch.zeros(0, dtype=torch.half))
    for name, own in list(table.named_buffers()):
        setattr(table, name, own.new_empty(saved[prefix + name].shape))
