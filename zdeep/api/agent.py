"""A trained network as users hold it: observations in, NumPy out."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from zdeep.api.model import Model, PathLike
from zdeep.api.tracker import Tracker
from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.grade.curves import derivatives
from zdeep.grade.estimate import Estimate, estimate
from zdeep.infer.guide import Merging, at
from zdeep.infer.sample import Trajectory
from zdeep.infer.search import search
from zdeep.nets.export import export
from zdeep.nets.heads import ILLEGAL
from zdeep.pomdp.beliefs import BeliefProblem
from zdeep.pomdp.vectors import VectorHead
from zdeep.protocol.problem import as_given
from zdeep.protocol.sampling import draw
from zdeep.record.folder import RunFolder
from zdeep.record.history import Columns, History
from zdeep.record.overview import as_html, as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Agent:
    """Made by `zdeep.fit` or `zdeep.load`. `summary` holds its grade.

    `history` maps the names of the numbers that training logged to columns of one length, as `pandas.DataFrame` takes
    them. A number that was not measured at a step is NaN.

    Methods take a batch of observations, or a single one, in which case the batch axis is left out of the result.
    They take these keywords: `beta`, if the network was trained over a range; `time`, the steps taken so far, if there
    is a horizon; `action_mask`, if the environment's masks cannot be told from its observations.
    """

    def __init__(self, model: Model, summary: dict[str, Any]) -> None:
        self.env, self.summary = as_given(model.problem), summary
        self.history: Columns = {}
        self._model, self._head, self._config = model, model.head.eval(), model.config
        self._generator = torch.Generator().manual_seed(model.config.seed)

    def __repr__(self) -> str:
        return as_text(self.summary)

    def _repr_html_(self) -> str:
        return as_html(self.summary)

    def plot(self) -> "Figure":
        """log Z in its interval, the error, the residual and the return through training, as far as they were measured.

        Raises:
            InputError: If the agent has no history.
        """
        from zdeep.record.progress import history_figure  # Matplotlib is slow to import

        if not self.history:
            raise InputError("this agent has no history: it is still training, composed, or from an earlier release")
        return history_figure(self.history, (self.summary.get("verdict") or {}).get("word", "ungraded"))

    def log_z(self, obs: Any, beta: float | None = None, **context: Any) -> np.ndarray:
        """[B]."""
        return self._ask(self._head.true_log_z, obs, beta, **context)

    def log_z_sa(self, obs: Any, beta: float | None = None, **context: Any) -> np.ndarray:
        """[B, A], and -inf where an action is illegal."""
        log_z_sa = self._ask(self._head.log_z_sa, obs, beta, **context)
        return np.where(log_z_sa > ILLEGAL, log_z_sa, -np.inf)

    def policy(self, obs: Any, beta: float | None = None, **context: Any) -> np.ndarray:
        """[B, A]. All zeros where no action is legal."""
        return self._ask(self._head.policy, obs, beta, **context)

    def value(self, obs: Any, beta: float | None = None, **context: Any) -> np.ndarray:
        """d log Z / d beta, the expected return [B]."""
        return self._derivative(1, obs, beta, **context)

    def variance(self, obs: Any, beta: float | None = None, **context: Any) -> np.ndarray:
        """d2 log Z / d beta2, the variance of the return that is due to the agent's choices [B]."""
        return self._derivative(2, obs, beta, **context)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
        **context: Any,
    ) -> tuple[np.ndarray, tuple[np.ndarray] | None]:
        """The greedy or a sampled action of the environment's own space, as Stable-Baselines3's evaluators call for it.

        With a horizon the second result counts the steps taken; pass it back as `state`, with `episode_start`.
        """
        context.setdefault("action_mask", action_masks)
        counted = None
        if horizon := self._config.horizon:
            time = self._time(observation, state, episode_start) if "time" not in context else context["time"]
            counted = (np.asarray(time) + 1,)
            context.setdefault("time", np.minimum(time, horizon - 1))
        policy = torch.from_numpy(self.policy(observation, **context))
        index = policy.argmax(-1) if deterministic else draw(policy, self._generator)
        return np.array(self._model.problem.own_actions(index.numpy()))[()], counted

    def _time(self, observation: Any, state: Any, episode_start: Any) -> np.ndarray:
        n = len(self._model.problem.observe(observation)[0])
        try:
            time = np.broadcast_to(0 if state is None else state[0], n)
            return time if episode_start is None else np.where(np.broadcast_to(episode_start, n), 0, time)
        except (TypeError, ValueError, IndexError):
            wanted = f"what predict last returned, and episode_start one flag for each of {n} observation(s)"
            raise InputError(f"state must be {wanted}") from None

    def belief_log_z(self, obs: Any, weights: ArrayLike, beta: float | None = None, time: int = 0) -> float:
        """log Z of the belief that puts `weights[i]` on `obs[i]`."""
        guide, belief = self._model.belief(obs, weights, time)
        with torch.no_grad():
            return float(guide.log_z(belief, at(self._model.beta(beta), belief)))

    def belief_policy(self, obs: Any, weights: ArrayLike, beta: float | None = None, time: int = 0) -> np.ndarray:
        """[A], for the same belief."""
        guide, belief = self._model.belief(obs, weights, time)
        with torch.no_grad():
            return guide.policy(belief, at(self._model.beta(beta), belief))[0].numpy()

    def tracker(self, obs: Any = None, weights: ArrayLike | None = None) -> Tracker:
        """Keeps the belief through one episode: from the start, or from the belief that `obs` and `weights` give."""
        beliefs = self._head.problem
        if not isinstance(beliefs, BeliefProblem):
            raise InputError("a tracker needs an agent trained with head=belief belief.family=mixture")
        if (obs is None) != (weights is None):
            raise InputError("give the states and their weights together, as in tracker([state], [1.0])")
        if obs is None:
            if len(first := beliefs.start_distribution().states) > 1:
                raise InputError("the agent of a plain MDP sees where it starts; say where: tracker([state], [1.0])")
            return Tracker(self._model, first, self._generator)
        state, mass = self._model.weighted(obs, weights, 0)
        return Tracker(self._model, beliefs.merge(state[None], mass[None]), self._generator)

    def sample(
        self, n: int, beta: float | None = None, seed: int | None = None, *, start: Any = None, time: int = 0
    ) -> list[Trajectory]:
        """n episodes of the policy, from the observation `start` if it is given."""
        first = self._model.start(start, time)
        return self._model.sample(_count("n", n), self._model.beta(beta), self._stream(seed), first)

    def log_prob(
        self, observations: Any, actions: Any, beta: float | None = None, *, time: int = 0, action_mask: Any = None
    ) -> np.ndarray:
        """The policy's log probability of each action of one path.

        Args:
            observations: One for each action, and perhaps the last one too, as in a sampled episode.
            actions: T actions of the environment's own space.
            time: That of the first observation, if there is a horizon.

        Returns:
            [T], and -inf for an action that is illegal.
        """
        return self._model.log_prob(observations, actions, self._model.beta(beta), time, action_mask).numpy()

    def estimate(
        self, n: int = 4096, beta: float | None = None, seed: int | None = None, *, start: Any = None, time: int = 0
    ) -> Estimate:
        """log Z at the start, or at the observation `start`, from n episodes and beams that hold n states in all.

        Warns of any doubt.
        """
        guide, first = Merging(self._head), self._model.start(start, time)
        found = estimate(guide, _count("n", n), self._model.beta(beta), self._stream(seed), start=first)
        for doubt in found.doubts + found.policy_doubts:
            warnings.warn(doubt, ZDeepWarning, stacklevel=2)
        return found

    def search(self, obs: Any, width: int = 1024, beta: float | None = None) -> list[int] | None:
        """The best plan that a beam search finds from one observation, or None."""
        state, _ = self._model.states(obs)
        if len(state) != 1:
            raise InputError(f"search takes one observation, not {len(state)}")
        actions = search(self._head, state[0], _count("width", width), self._model.beta(beta)).actions
        return actions and self._model.problem.own_actions(np.array(actions)).tolist()

    def save(self, folder: PathLike) -> None:
        """Write a run folder that `zdeep.load` opens. It holds no optimiser, so it cannot be resumed."""
        with RunFolder(Path(folder), fresh=True) as run:
            run.write_checkpoint(self._model.contents(self.summary, self.history))
            run.write_history(History(self.history))
            run.write_config(self._config.model_dump(mode="json"))
            run.write_summary(self.summary)

    def export(self, path: PathLike) -> None:
        """Write a program for `torch.export.load` that maps a batch of observations to (log Z, policy)."""
        if isinstance(self._head, VectorHead):
            raise InputError("recipe=vectors has no network to export; use agent.save, or train with recipe=standard")
        export(self._head, self._model.problem, Path(path))

    def _ask(self, function: Any, obs: Any, beta: float | None, **context: Any) -> np.ndarray:
        state, single = self._model.states(obs, **context)
        with torch.no_grad():
            result = function(state, at(self._model.beta(beta), state)).numpy()
        return result[0] if single else result

    def _derivative(self, order: int, obs: Any, beta: float | None, **context: Any) -> np.ndarray:
        if self._head.beta_range is None:
            raise InputError("value and variance are derivatives in beta; train with beta_range=[low,high] to get them")
        return self._ask(lambda state, betas: derivatives(self._head, state, betas)[order], obs, beta, **context)

    def _stream(self, seed: int | None) -> torch.Generator:
        return self._generator if seed is None else torch.Generator().manual_seed(int(seed))


def model_of(agent: Agent) -> Model:
    """For zdeep's own use. It is no member, since every member of an agent must be kept for good."""
    return agent._model


def _count(name: str, value: float) -> int:
    if not (value >= 1 and value % 1 == 0):
        raise InputError(f"{name} must be a whole number, at least 1, not {value!r}")
    return int(value)
