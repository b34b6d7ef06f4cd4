"""The parts of the vectors recipe: point-based value iteration (Pineau, Gordon & Thrun, 2003) for log Z.

Each round's episodes are backed up from their last step to their first. A backup gives the tangent of the belief
equation's right side, which is kept if it raises log Z at its belief. So log Z is approached from below.
"""

import math

import numpy as np
import torch
from scipy.sparse import csr_array, vstack
from scipy.special import logsumexp, softmax
from torch import Tensor

from zdeep.core.errors import InputError
from zdeep.core.segments import Floats, owners
from zdeep.learn import ranks
from zdeep.learn.backups import StepResiduals
from zdeep.learn.explore import Exploration
from zdeep.learn.parts import Backup, Context, Network, Regress, Round, State, Targets
from zdeep.learn.sources import Played, Steps
from zdeep.pomdp import kernels
from zdeep.pomdp.kernels import BARRED, SURELY_BARRED, parts
from zdeep.pomdp.listed_beliefs import ListedBeliefs, as_sparse
from zdeep.pomdp.vectors import VectorHead
from zdeep.protocol.listing import distinct
from zdeep.protocol.sampling import draw

LEAST_GAIN, ROUNDING = 1e-4, 5e-7  # nats by which a new vector must lead, and the share of log Z that float32 loses
UNLIKELY = 1e-5  # actions below this chance are left out of a plan
REMEMBERED = 4096  # recent beliefs, by which the vectors are judged
OWN_BELIEF = 0.001  # the weight, beside one of those, of the belief at which a vector was made
KEPT = 0.75  # of the table, when it is full
SIMPLEX_POINTS = 8192  # in a round, over the square of the number of states
ANYWHERE_UNTIL = 0.6  # of the run; then episodes begin only where the task does, which leaves it the whole table
FIRST_SWEEPS = 300
TRIAL = 64  # episodes, and steps of each
LONGEST = 100  # times the step limit


def _refuse_dead_ends(problem: ListedBeliefs) -> None:
    """Those that random play from the start meets. Any other is taken to be as bad as the worst plan."""
    if problem.pomdp.legal[:, ~problem.pomdp.mdp.terminal].all():
        return
    generator = torch.Generator().manual_seed(0)
    belief = problem.start(TRIAL, generator)
    for _ in range(TRIAL):
        if not (legal := problem.legal(belief)).any(1).all():
            raise InputError(
                "a belief was reached in whose states no one action is legal; let the observations tell such states "
                "apart, make the action legal at a cost, or use recipe=standard"
            )
        belief = problem.step(belief, draw(legal.float(), generator), generator)[0]
        if not len(belief := belief[~problem.terminal(belief)]):
            return


class PlayedBeliefs(Played):
    """Episodes that begin at any belief, and later only where the task does."""

    def __init__(self, context: Context, exploration: Exploration) -> None:
        if ranks.count() > 1:
            raise InputError("recipe=vectors runs in one process; start it without torchrun, or use recipe=standard")
        assert isinstance(context.head, VectorHead)
        _refuse_dead_ends(context.head.problem)
        super().__init__(context, exploration)

    def draw(self, progress: float) -> Steps:
        self.collector.episodes.training = progress < ANYWHERE_UNTIL
        return super().draw(progress)


def belief_rows(
    network: Network, sample: Steps, residuals: StepResiduals, corrections: Tensor, progress: float
) -> Targets:
    """Each played belief with its backup, in the order of time."""
    target = (residuals.predicted + corrections).reshape(-1, 1)
    return Targets(sample.rollout.state.flatten(0, 1), sample.rollout.beta.flatten(), target, torch.ones_like(target))


class PointBased(Regress):
    """Takes the place of gradient steps: it meets a belief's target by adding a vector."""

    head: VectorHead

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        head = self.head
        self.pomdp, self.table = head.problem.pomdp, head.table.numpy()
        first = self._first_vectors()[: max(1, self.table.shape[1] // 2)]
        self.table[:, : len(first)] = first.T
        head.count.fill_(len(first))
        self.recent = head.problem.start_beliefs
        self.restart()
        # [A (O + 1), S]: the states that could give each observation, whatever the belief.
        seen, n = self.pomdp.seen, len(self.table)
        action, state = np.divmod(owners(seen.indptr), n)
        places = action * seen.shape[1] + seen.indices, state
        self._likelihood = csr_array((seen.data, places), shape=(len(head.gain) * seen.shape[1], n))
        self._by_default = np.zeros(0, np.int32)

    def fit(self, formed: Round, backup: Backup, updates: int) -> None:
        """Each step backs up the beliefs of one time anew, so that it gains from the vectors of the step before."""
        problem, played = self.head.problem, formed.sample.rollout.state
        self.recent = vstack([self.recent, as_sparse(formed.targets.state)], format="csr")[-REMEMBERED:]
        self._prune(self.table.shape[1])
        for step in range(updates):
            state = played[-1 - step % len(played)]
            self._back_up(as_sparse(state[distinct(problem.keys(state))[0]]))
        self._cover_simplex()

    def reach(self, formed: Round) -> float:
        """Only upwards, since the first vectors may lie any distance below log Z."""
        is_finite = np.isfinite(self.table[:, : int(self.head.count)]).all()
        return float(formed.targets.log_z.max().clamp(min=0)) if is_finite else math.nan

    def restart(self) -> None:
        self.made_at = self.head.problem.start_beliefs[np.zeros(int(self.head.count), int)]

    def metrics(self) -> dict[str, float]:
        return {"train/vectors": int(self.head.count)}

    def _cover_simplex(self) -> None:
        """Where states are few, beliefs that no episode reaches are learned too."""
        problem = self.head.problem
        states = problem.first_states
        if n := SIMPLEX_POINTS // len(states) ** 2:
            weights = torch.empty(n, len(states)).exponential_(generator=self.context.generator)
            beliefs = problem.merge(states.expand(n, -1, -1), weights)
            for some in beliefs[problem.legal(beliefs).any(1)].split(256):
                self._back_up(as_sparse(some))

    def _first_vectors(self) -> Floats:
        """The worst that any plan can earn. Then the uniform policy, and each action repeated for ever."""
        gain, ensemble, mdp = self.head.gain, self.head.ensemble, self.pomdp.mdp
        length = 1 / (1 - ensemble.gamma) if ensemble.gamma < 1 else self._episode_length()
        worst_end = min(0.0, ensemble.beta * mdp.final_reward.min())
        worst = self._bounded(np.full((1, mdp.n_states), length * min(0.0, gain[self.pomdp.legal].min()) + worst_end))
        action = np.arange(mdp.n_actions)[:, None] * mdp.n_states + np.arange(mdp.n_states)
        uniform, repeated = worst, worst.repeat(mdp.n_actions, 0)
        moves = self.pomdp.transition
        own_moves = csr_array(
            (moves.data, moves.indices + owners(moves.indptr) // mdp.n_states * mdp.n_states, moves.indptr),
            shape=(action.size, action.size),
        )
        for _ in range(FIRST_SWEEPS):
            by_action = gain + ensemble.gamma * (moves @ uniform[0]).reshape(gain.shape)
            uniform = self._bounded(by_action.mean(0, keepdims=True) + math.log(mdp.n_actions))
            repeated = self._bounded(gain + ensemble.gamma * (own_moves @ repeated.ravel()).reshape(gain.shape))
        return np.concatenate([worst, uniform, repeated])

    def _episode_length(self) -> float:
        """The step limit, or more where uniform actions are seen to need more on average."""
        limit, legal = self.head.problem.max_steps, self.pomdp.legal
        going = legal.any(0).astype(float)
        for _ in range(FIRST_SWEEPS):
            going = (self.pomdp.transition @ going).reshape(legal.shape).sum(0) / legal.sum(0).clip(min=1)
        ended = 1 - going.max()
        return max(limit, FIRST_SWEEPS / ended) if LONGEST * limit * ended > FIRST_SWEEPS else limit

    def _bounded(self, vectors: Floats) -> Floats:
        """With the final rewards at terminal states."""
        mdp, vectors = self.pomdp.mdp, np.where(vectors < SURELY_BARRED, BARRED, vectors)
        vectors[:, mdp.terminal] = self.head.ensemble.beta * mdp.final_reward[mdp.terminal]
        return vectors

    def _back_up(self, beliefs: csr_array) -> None:
        """Adds the vectors that raise log Z at these beliefs."""
        head, pomdp, capacity = self.head, self.pomdp, self.table.shape[1]
        if head.count + beliefs.shape[0] > capacity:
            self._prune(max(1, int(KEPT * capacity)))
        chosen, count = np.tile(self._by_default, (beliefs.shape[0], 1, 1)), int(head.count)
        log_z_sa, log_z = head.look_ahead(beliefs, chosen), head.scores(beliefs).max(1)
        residual = logsumexp(log_z_sa, 1) - log_z
        rows = np.flatnonzero(residual > LEAST_GAIN + ROUNDING * np.abs(log_z))[: capacity - count]
        if len(rows):
            policy = softmax(log_z_sa[rows], 1)
            policy *= policy > UNLIKELY
            model = head.gain, float(head.ensemble.gamma), parts(pomdp.transition), parts(pomdp.seen)
            vectors = kernels.backed_up(policy / policy.sum(1, keepdims=True), chosen[rows], *model, self.table)
            self.table[:, count : count + len(rows)] = self._bounded(vectors).T
            self.made_at = vstack([self.made_at, beliefs[rows]], format="csr")
            head.count += len(rows)

    def _prune(self, most: int) -> None:
        """Also chooses the vector to follow an observation that is impossible at the belief of a backup.

        That choice costs nothing there, and makes the new vector good at other beliefs too.
        """
        head = self.head
        weight = np.append(np.ones(self.recent.shape[0]), np.full(int(head.count), OWN_BELIEF))
        kept = np.flatnonzero(kernels.needed(head.scores(vstack([self.recent, self.made_at], "csr")), weight, most, 1))
        self.table[:, : len(kept)] = self.table.take(kept, axis=1)
        self.made_at = self.made_at[kept]
        head.count.fill_(len(kept))
        self._by_default = head.scores(self._likelihood).argmax(1).astype(np.int32).reshape(len(head.gain), -1)

    def state_dict(self) -> State:
        beliefs = {"recent": parts(self.recent), "made_at": parts(self.made_at)}
        return {name: list(map(torch.tensor, found)) for name, found in beliefs.items()}

    def load_state_dict(self, saved: State) -> None:
        def beliefs(ptr: Tensor, states: Tensor, weights: Tensor) -> csr_array:
            return csr_array((weights.numpy(), states.numpy(), ptr.numpy()), shape=(len(ptr) - 1, len(self.table)))

        self.recent, self.made_at = beliefs(*saved["recent"]), beliefs(*saved["made_at"])
