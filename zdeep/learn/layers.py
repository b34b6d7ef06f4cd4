"""A table for a problem with no loops that has few states, but too many steps to store.

Every step is taken twice: outwards to list the states of each depth, and inwards to back them up.
Shapes: N states of one depth, E steps from those, S states in all, A actions.
"""

import math

import numpy as np
import torch
from torch import Tensor

from zdeep import functional as zf
from zdeep.core.beam_kernels import distinct_in_beams, logsumexp_by
from zdeep.core.ensemble import Ensemble
from zdeep.learn.step_graph import CHUNK
from zdeep.nets.general import DEAD_END
from zdeep.nets.table import UNLISTED, Table
from zdeep.protocol.env import is_live
from zdeep.protocol.probe import episode_limit
from zdeep.protocol.problem import Problem

MOST_CHOICES = 2**26  # S A, which take 128 MB
MOST_ENTRIES, MOST_LANDED = 2**24, 2**29  # of the states, and of all that their steps land in


class Layers:
    """`length` is that of an episode, about."""

    def __init__(self, problem: Problem, ensemble: Ensemble, length: int) -> None:
        self.problem, self.ensemble, self.length = problem, ensemble, length
        self.steps_taken = 0

    def table(self, starts: Tensor) -> Table | None:
        """Of all the states that the live `starts` lead to. None if they are too many."""
        layers = self._listed(starts[self._distinct(starts)[0]])
        if layers is None:
            return None
        n_actions = self.problem.n_actions
        keys = np.unique(np.concatenate([self.problem.keys(layer).numpy() for layer in layers]))
        log_z, log_policy = np.full(len(keys), -math.inf), torch.empty(len(keys), n_actions, dtype=torch.half)
        for layer in reversed(layers):
            for state in self._chunks(layer):
                rows = np.searchsorted(keys, self.problem.keys(state).numpy())
                log_z[rows], log_policy[rows] = self._backed_up(state, keys, log_z)
        table = Table(n_actions)
        table.keys, table.log_z = torch.from_numpy(keys), torch.from_numpy(log_z.clip(min=DEAD_END))
        table.whole_policy = log_policy
        return table if np.isfinite(log_z).any() else None

    def _listed(self, layer: Tensor) -> list[Tensor] | None:
        """The live states of each depth. It gives up as soon as half of the depths to come would be too much."""
        width, n_actions = layer.shape[1], self.problem.n_actions
        room = min(MOST_CHOICES / n_actions, MOST_ENTRIES / width, MOST_LANDED / width / n_actions)
        layers: list[Tensor] = []
        while len(layer):
            layers.append(layer)
            room -= len(layer)
            if room < 0 or len(layers) > episode_limit(self.problem):
                return None
            widest, layer = room / max(1, (self.length - len(layers)) / 2), layer[:0]
            for state in self._chunks(layers[-1]):
                landed = torch.cat([layer, self._steps(state)[2]])
                layer = landed[self._distinct(landed)[0]]
                if len(layer) > widest:
                    return None
            layer = layer[is_live(self.problem, layer)]
        return layers

    def _backed_up(self, state: Tensor, keys: np.ndarray, log_z: np.ndarray) -> tuple[np.ndarray, Tensor]:
        """log Z [N] and the log policy [N, A], from `log_z` [S] at the states that follow."""
        problem, ensemble = self.problem, self.ensemble
        parent, action, landed, reward = self._steps(state)
        first, landing = self._distinct(landed)
        met = landed[first]
        listed = log_z[np.searchsorted(keys, problem.keys(met).numpy()).clip(max=len(keys) - 1)]
        following = torch.from_numpy(listed).where(is_live(problem, met), -math.inf)
        if (ended := problem.terminal(met)).any():
            following[ended] = ensemble.beta * problem.final_reward(met[ended]).double()
        log_z_sa = zf.backup(following[landing], reward.double(), beta=ensemble.beta, mu=ensemble.mu)
        if (log_prior := problem.log_prior(state)) is not None:
            log_z_sa += log_prior[parent, action]
        total = logsumexp_by(log_z_sa.numpy(), parent.numpy(), len(state))
        log_policy = (log_z_sa - torch.from_numpy(total)[parent]).nan_to_num(UNLISTED).clamp(min=UNLISTED)
        blank = torch.full((len(state), problem.n_actions), UNLISTED, dtype=torch.half)
        return total, blank.index_put_((parent, action), log_policy.half())

    def _steps(self, state: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each legal step's state, action, landing state and reward."""
        parent, action = self.problem.legal(state).nonzero().T.contiguous()
        self.steps_taken += len(parent)
        return parent, action, *self.problem.step(state.index_select(0, parent), action, torch.Generator())

    def _chunks(self, layer: Tensor) -> tuple[Tensor, ...]:
        return layer.split(CHUNK // (layer.shape[1] * self.problem.n_actions) + 1)

    def _distinct(self, state: Tensor) -> tuple[np.ndarray, np.ndarray]:
        return distinct_in_beams(self.problem.keys(state).numpy(), np.zeros(len(state), np.int64))
