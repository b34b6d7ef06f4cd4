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
from zdeep.nets.export import export
from zdeep.nets.heads import ILLEGAL
from zdeep.pomdp.beliefs import BeliefProblem
from zdeep.pomdp.vectors import VectorHead
from zdeep.protocol.devices import from_any_device
from zdeep.protocol.problem import as_given
from zdeep.protocol.sampling import draw
from zdeep.record.folder import RunFolder
from zdeep.record.history import Columns, History
from zdeep.record.overview import as_html, as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Agent:
    """Made by `zdeep.fit` or `zdeep.load`.

    Methods take a batch of B observations, or a single one, in which case the batch axis is left out of the result.
    They take tensors from any device, and raise `InputError` for an argument that does not fit the run. Some runs
    need these keywords:

    - `beta`, if the network was trained over a range. It defaults to the run's own.
    - `time`, the steps taken so far, if there is a horizon: one number, or [B].
    - `action_mask` [B, A], if the environment's masks cannot be told from its observations.

    Attributes:
        env: The environment.
        summary: The grade, as in a run's `summary.json`.
        history: Maps the names of the numbers that training logged to columns of one length, as `pandas.DataFrame`
            takes them. A number that was not measured at a step is NaN.
    """

    def __init__(self, model: Model, summary: dict[str, Any]) -> None:
        """For zdeep's own use.

        Args:
            model: The network, with its problem and config.
            summary: Its grade.
        """
        self.env, self.summary = as_given(model.problem), summary
        self.history: Columns = {}
        self._model, self._head, self._config = model, model.head.eval(), model.config
        self._generator = torch.Generator().manual_seed(model.config.seed)

    def __repr__(self) -> str:
        return as_text(self.summary, self._config.algorithm)

    def _repr_html_(self) -> str:
        return as_html(self.summary, self._config.algorithm)

    def plot(self) -> "Figure":
        """log Z in its interval, the error, the residual and the return through training, as far as they were measured.

        Returns:
            A Matplotlib figure.

        Raises:
            InputError: If the agent has no history.
        """
        from zdeep.record.progress import history_figure  # Matplotlib is slow to import

        if not self.history:
            raise InputError("this agent has no history: it is still training, composed, or from an earlier release")
        return history_figure(self.history, (self.summary.get("verdict") or {}).get("word", "ungraded"))

    @from_any_device
    def log_z(self, obs: Any, beta: float | None = None, **context: Any) -> np.ndarray:
        """The learned log Z(s).

        Args:
            obs: B observations.
            beta: Within the trained range.
            **context: `time` and `action_mask`.

        Returns:
            [B].
        """
        return self._ask(self._head.true_log_z, obs, beta, **context)

    @from_any_device
    def log_z_sa(self, obs: Any, beta: float | None = None, **context: Any) -> np.ndarray:
        """The learned log Z(s, a).

        Args:
            obs: B observations.
            beta: Within the trained range.
            **context: `time` and `action_mask`.

        Returns:
            [B, A], and -inf where an action is illegal.
        """
        log_z_sa = self._ask(self._head.log_z_sa, obs, beta, **context)
        return np.where(log_z_sa > ILLEGAL, log_z_sa, -np.inf)

    @from_any_device
    def policy(self, obs: Any, beta: float | None = None, **context: Any) -> np.ndarray:
        """The probability of each action, Z(s, a) / Z(s).

        Args:
            obs: B observations.
            beta: Within the trained range.
            **context: `time` and `action_mask`.

        Returns:
            [B, A]. All zeros where no action is legal.
        """
        return self._ask(self._head.policy, obs, beta, **context)

    @from_any_device
    def value(self, obs: Any, beta: float | None = None, **context: Any) -> np.ndarray:
        """d log Z / d beta, the expected return. It is inaccurate near the ends of `beta_range`.

        Args:
            obs: B observations.
            beta: Within the trained range.
            **context: `time` and `action_mask`.

        Returns:
            [B].

        Raises:
            InputError: If the run had no `beta_range`.
        """
        return self._derivative(1, obs, beta, **context)

    @from_any_device
    def variance(self, obs: Any, beta: float | None = None, **context: Any) -> np.ndarray:
        """d2 log Z / d beta2, the variance of the return that is due to the agent's choices.

        Args:
            obs: B observations.
            beta: Within the trained range.
            **context: `time` and `action_mask`.

        Returns:
            [B].

        Raises:
            InputError: If the run had no `beta_range`.
        """
        return self._derivative(2, obs, beta, **context)

    @from_any_device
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

        Args:
            observation: B observations.
            state: With a horizon, the second result of the call before.
            episode_start: [B], true where an episode begins, so that its count of steps returns to 0.
            deterministic: Whether to take the greedy action.
            action_masks: Stable-Baselines3's name for `action_mask`.
            **context: `beta`, `time` and `action_mask`.

        Returns:
            The actions, and the next `state`. That counts the steps taken if there is a horizon, and else is None.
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

    @from_any_device
    def belief_log_z(self, obs: Any, weights: ArrayLike, beta: float | None = None, time: int = 0) -> float:
        """log Z of the belief that puts `weights[i]` on `obs[i]`.

        Args:
            obs: N live states.
            weights: [N], which sum to 1.
            beta: Within the trained range.
            time: The steps taken so far.

        Returns:
            One number.

        Raises:
            InputError: If the run did not have `head=belief`.
        """
        guide, belief = self._model.belief(obs, weights, time)
        with torch.no_grad():
            return float(guide.log_z(belief, at(self._model.beta(beta), belief)))

    @from_any_device
    def belief_policy(self, obs: Any, weights: ArrayLike, beta: float | None = None, time: int = 0) -> np.ndarray:
        """The probability of each action, for the belief that puts `weights[i]` on `obs[i]`.

        Args:
            obs: N live states.
            weights: [N], which sum to 1.
            beta: Within the trained range.
            time: The steps taken so far.

        Returns:
            [A].

        Raises:
            InputError: If the run did not have `head=belief`.
        """
        guide, belief = self._model.belief(obs, weights, time)
        with torch.no_grad():
            return guide.policy(belief, at(self._model.beta(beta), belief))[0].numpy()

    @from_any_device
    def tracker(self, obs: Any = None, weights: ArrayLike | None = None) -> Tracker:
        """Keeps the belief through one episode: from the start, or from the belief that `obs` and `weights` give.

        Args:
            obs: N live states. A plain MDP with several starts needs them.
            weights: [N], which sum to 1.

        Returns:
            A tracker at that belief.

        Raises:
            InputError: If the run did not have `head=belief belief.family=mixture`.
        """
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

    @from_any_device
    def sample(
        self, n: int, beta: float | None = None, seed: int | None = None, *, start: Any = None, time: int = 0
    ) -> list[Trajectory]:
        """Play episodes of the policy.

        Args:
            n: How many.
            beta: Within the trained range.
            seed: Makes the call repeatable.
            start: One observation, in place of the problem's own start.
            time: That of `start`.

        Returns:
            The n episodes.

        Raises:
            InputError: If `start` is given to an agent that keeps a belief, or has neither a `zdeep.Env` nor a table.
        """
        first = self._model.start(start, time)
        return self._model.sample(_count("n", n), self._model.beta(beta), self._stream(seed), first)

    @from_any_device
    def log_prob(
        self, observations: Any, actions: Any, beta: float | None = None, *, time: int = 0, action_mask: Any = None
    ) -> np.ndarray:
        """The policy's log probability of each action of one path.

        Args:
            observations: One for each action, and perhaps the last one too, as in a sampled episode.
            actions: T actions of the environment's own space.
            beta: Within the trained range.
            time: That of the first observation, if there is a horizon.
            action_mask: One for each observation.

        Returns:
            [T], and -inf for an action that is illegal.

        Raises:
            InputError: If the agent keeps a belief.
        """
        return self._model.log_prob(observations, actions, self._model.beta(beta), time, action_mask).numpy()

    @from_any_device
    def estimate(
        self, n: int = 4096, beta: float | None = None, seed: int | None = None, *, start: Any = None, time: int = 0
    ) -> Estimate:
        """log Z at the start, by sampling and without an oracle. Warns of any doubt.

        Args:
            n: It plays n episodes, and runs beams that hold n states in all.
            beta: Within the trained range.
            seed: Makes the call repeatable.
            start: One observation, in place of the problem's own start, as for `sample`.
            time: That of `start`.

        Returns:
            The estimate, and the bounds that the problem allows.
        """
        guide, first = Merging(self._head), self._model.start(start, time)
        found = estimate(guide, _count("n", n), self._model.beta(beta), self._stream(seed), start=first)
        for doubt in found.doubts + found.policy_doubts:
            warnings.warn(doubt, ZDeepWarning, stacklevel=2)
        return found

    @from_any_device
    def search(self, obs: Any, width: int = 1024, beta: float | None = None) -> list[int] | None:
        """The best plan that a beam search finds: the one with the largest beta return + mu length.

        Args:
            obs: One observation, where the plan begins.
            width: The states that are kept at each depth.
            beta: Within the trained range.

        Returns:
            The actions, or None if no plan was found.

        Raises:
            InputError: If the environment is random, or has no model.
        """
        state, _ = self._model.states(obs)
        if len(state) != 1:
            raise InputError(f"search takes one observation, not {len(state)}")
        actions = self._model.search(state[0], _count("width", width), self._model.beta(beta)).actions
        return actions and self._model.problem.own_actions(np.array(actions)).tolist()

    def save(self, folder: PathLike) -> None:
        """Write a run folder that `zdeep.load` opens. It holds no optimiser, so it cannot be resumed.

        Args:
            folder: It is made if need be.

        Raises:
            InputError: If the folder holds a run already, or cannot be written.
        """
        with RunFolder(Path(folder), fresh=True) as run:
            run.write_checkpoint(self._model.contents(self.summary, self.history))
            run.write_history(History(self.history))
            run.write_config(self._config.model_dump(mode="json"))
            run.write_summary(self.summary)

    def export(self, path: PathLike) -> None:
        """Write a program for `torch.export.load` that maps a batch of observations to (log Z, policy).

        Args:
            path: The file, such as `agent.pt2`.

        Raises:
            InputError: If the run had `recipe=vectors`, which has no network.
        """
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
