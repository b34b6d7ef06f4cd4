"""Beams that head for a known goal by their distance from it, until the network can lead them."""

import math

import numpy as np
import torch
from torch import Tensor

from zdeep.learn.beam_arrays import Array
from zdeep.learn.beams import BeamGraph, BeamRun, Held
from zdeep.learn.step_graph import CHUNK
from zdeep.nets.heads import log_policy_of
from zdeep.protocol.distance import Distance

LEAST_SHARE = 0.05  # of the price, in the values


class HomingRun(BeamRun):
    """In place of the network's log Z there is -`price` times the distance. The policy looks one step ahead in that."""

    def towards(self, distance: Distance) -> "HomingRun":
        """The price is what the dearest step from the starts loses, and enough to single out one action."""
        self.distance, self.steps_taken = distance, 0
        _, reward = self._all_steps(self.starts, self.problem.legal(self.starts))
        self.price = math.log(self.problem.n_actions) + float(self.guide.ensemble.beta * reward.abs().max())
        return self

    def graph(self) -> BeamGraph:
        """Its values are at the price that the beams found. The steeper one, which led them, would mislead training."""
        graph = super().graph()
        ended = np.isfinite(graph.first_end)
        guessed = graph.held.log_z[: len(ended)][ended].sum()
        if guessed < 0:
            share = np.clip(graph.log_z[ended].sum() / guessed, LEAST_SHARE, 1.0)
            graph.held.log_z[:] *= share
            graph.tried.log_z[graph.tried.live] *= share
        return graph

    def _evaluated(self, state: Tensor, legal: Tensor, beam: Array, weight: Array) -> Held:
        log_z = -self.price * self.distance(state).double()
        return Held(state, beam, weight, *self.backend.from_tensors(log_z, torch.zeros(legal.shape), legal))

    def _actions_to_try(self, now: Held) -> tuple[Array, Array, Array]:
        """The policy is filled in only now, since most of the states that are met are not kept."""
        legal = torch.as_tensor(now.legal)
        distance, reward = self._all_steps(now.state, legal)
        logits = self.guide.ensemble.beta * reward - self.price * distance
        (now.log_policy[:],) = self.backend.from_tensors(log_policy_of(logits, legal))
        return super()._actions_to_try(now)

    def _all_steps(self, state: Tensor, legal: Tensor) -> tuple[Tensor, Tensor]:
        """[B, A] twice: the distance where each legal action lands, and its reward."""
        distance, reward = torch.zeros(legal.shape), torch.zeros(legal.shape)
        for steps in legal.nonzero().split(CHUNK // state.shape[1] + 1):
            row, action = steps.T.contiguous()
            landed, paid = self.problem.step(state[row], action, self.generator)
            distance[row, action], reward[row, action] = self.distance(landed), paid.detach().float()
            self.steps_taken += len(row)
        return distance, reward
