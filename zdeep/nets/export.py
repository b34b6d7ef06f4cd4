"""A head as a program that needs torch and nothing else. It is written for the CPU, wherever the head is."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from zdeep.core.errors import InputError
from zdeep.nets.heads import Head
from zdeep.protocol.problem import Problem
from zdeep.protocol.spaces import lowest_values


class _Program(nn.Module):
    """Takes the observations; then the masks, betas and times [B], each only if the agent needs it."""

    def __init__(self, head: Head, problem: Problem) -> None:
        super().__init__()
        self.head, self.discrete = head, problem.discrete
        self.first = torch.from_numpy(np.array(lowest_values(problem.observed_leaves)))
        wanted = {"action_mask": problem.needs_mask, "beta": head.beta_range, "time": head.ensemble.horizon}
        self.extras = [name for name, needed in wanted.items() if needed]

    def forward(self, obs: Tensor, *extras: Tensor) -> tuple[Tensor, Tensor]:
        given = dict(zip(self.extras, extras, strict=True))
        state = obs.reshape(obs.shape[0], len(self.first)) - self.first
        state = state.long() if self.discrete else state.float()
        state = self.head.problem.complete(state, given.get("time", 0), given.get("action_mask"))
        beta = given.get("beta", torch.full((obs.shape[0],), float(self.head.ensemble.beta))).float()
        return self.head.true_log_z(state, beta), self.head.policy(state, beta)


def export(head: Head, problem: Problem, path: Path) -> None:
    from torch.export.passes import move_to_device_pass  # slow to import

    program, leaves, n = _Program(head, problem), problem.observed_leaves, 3
    dtype = torch.long if problem.discrete else torch.uint8 if all(leaf.bytes for leaf in leaves) else torch.float32
    dtype = torch.float64 if program.first.is_floating_point() else dtype  # far from 0, where digits count
    obs = program.first.repeat(n, 1).to(dtype).reshape(n, *(leaves[0].shape if not leaves[0].path else (-1,)))
    examples = {
        "action_mask": torch.ones(n, problem.n_actions, dtype=torch.bool),
        "beta": torch.full((n,), float(head.ensemble.beta)),
        "time": torch.zeros(n, dtype=torch.long),
    }
    inputs = (obs, *(examples[name] for name in program.extras))
    batch = {0: torch.export.Dim.DYNAMIC}
    with torch.no_grad():
        program(*inputs)  # fills the environment's caches with real tensors
        try:
            shapes = (batch, (batch,) * len(program.extras)) if program.extras else (batch,)
            exported = torch.export.export(program, inputs, dynamic_shapes=shapes)
        except Exception as error:
            raise InputError(
                "the environment's functions cannot be traced for any batch size; write state.shape[0] for len(state), "
                f"and use tensor operations only ({str(error).splitlines()[0]:.200})"
            ) from error
    exported = move_to_device_pass(exported, "cpu")
    try:
        with path.open("wb") as file:
            torch.export.save(exported, file)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
