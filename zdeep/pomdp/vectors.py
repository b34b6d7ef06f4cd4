"""log Z of a belief as the largest of some linear functions: soft alpha-vectors.

Each vector says what one plan earns from every state, its entropy included. log Z is the largest such sum over all
plans, so it is convex in the belief, and the vectors are its tangents.
"""

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor, nn

from zdeep.core.ensemble import Ensemble
from zdeep.nets.heads import ILLEGAL, Head
from zdeep.pomdp import kernels
from zdeep.pomdp.kernels import parts
from zdeep.pomdp.listed_beliefs import ListedBeliefs, as_sparse

MAX_CHOICES = 2**24  # of a vector for each belief, action and observation, at once


class VectorHead(Head):
    """A table with room for `capacity` vectors. It has no network, and stays on the CPU."""

    architecture = "vectors"
    problem: ListedBeliefs
    count: Tensor

    def __init__(self, problem: ListedBeliefs, ensemble: Ensemble, capacity: int) -> None:
        super().__init__(problem, ensemble, None)
        pomdp = problem.pomdp
        self.table = nn.Parameter(torch.zeros(pomdp.mdp.n_states, capacity), requires_grad=False)
        self.register_buffer("count", torch.tensor(1))
        self.register_buffer("dead_end", torch.tensor(ILLEGAL), persistent=False)
        gain = ensemble.beta * pomdp.reward + ensemble.mu + pomdp.log_prior
        self.gain = np.where(pomdp.legal, gain, kernels.BARRED)  # [A, S]

    def scores(self, beliefs: csr_array) -> np.ndarray:
        """[B, count]."""
        return kernels.scores(parts(beliefs), self.table.numpy(), int(self.count))

    def look_ahead(self, beliefs: csr_array, chosen: np.ndarray) -> np.ndarray:
        """log Z(rho, a) [B, A]. The best vector after each possible observation goes to `chosen` [B, A, O + 1]."""
        pomdp = self.problem.pomdp
        model = parts(pomdp.transition), parts(pomdp.seen)
        later = kernels.look_ahead(parts(beliefs), *model, self.table.numpy(), int(self.count), chosen)
        return np.where(pomdp.allowed(beliefs), beliefs @ self.gain.T + self.ensemble.gamma * later, ILLEGAL)

    def live_log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        return torch.from_numpy(self.scores(as_sparse(state)).max(1))

    def action_log_z(self, state: Tensor, beta: Tensor, merge: bool = False) -> Tensor:
        shape = self.problem.n_actions, self.problem.n_observations + 1
        chunks = state.split(max(1, MAX_CHOICES // (shape[0] * shape[1])))
        found = [self.look_ahead(as_sparse(chunk), np.empty((len(chunk), *shape), np.int32)) for chunk in chunks]
        return torch.from_numpy(np.concatenate(found)).float()
