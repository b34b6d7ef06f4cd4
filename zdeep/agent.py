"""A trained network as users hold it: observations in, NumPy out."""

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from zdeep.config import TrainConfig
from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.envs.base import Env, draw
from zdeep.envs.beliefs import Beliefs
from zdeep.envs.registry import describe
from zdeep.envs.spaces import lowest_values
from zdeep.infer.curves import derivatives
from zdeep.infer.estimate import Estimate, estimate
from zdeep.infer.guide import at
from zdeep.infer.sample import Trajectory, sample
from zdeep.infer.search import search
from zdeep.nets.export import export
from zdeep.nets.heads import ILLEGAL, Head, MixtureHead, ProductHead
from zdeep.record.folder import RunFolder

PathLike = str | os.PathLike[str]


class Agent:
    """Made by `zdeep.fit` or `zdeep.load`. `summary` holds its grade.

    Methods take a batch of observations, or a single one, in which case the batch axis is left out of the result.
    They take these keywords: `beta`, if the network was trained over a range; `time`, the steps taken so far, if there
    is a horizon; `action_mask`, if the environment's masks cannot be told from its observations.
    """

    def __init__(
        self, head: Head, env: Env, config: TrainConfig, summary: dict[str, Any], parts: tuple["Agent", ...] = ()
    ) -> None:
        self.env, self.summary, self._parts = env, summary, parts
        self._head, self._config = head.eval(), config
        self._generator = torch.Generator().manual_seed(config.seed)

    def log_z(self, obs: Any, beta: float | None = None, **context: Any) -> np.ndarray:
        """[B]."""
        return self._ask(self._head.true_log_z, obs, beta, **context)

    def log_z_sa(self, obs: Any, beta: float | None = None, **context: Any) -> np.ndarray:
        """[B, A], and -inf where an action is illegal."""
        log_z_sa = self._ask(self._head.log_z_sa, obs, beta, **context)
        return np.where(log_z_sa > np.float32(ILLEGAL), log_z_sa, -np.inf)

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
    ) -> tuple[np.ndarray, None]:
        """The greedy or a sampled action, with the signature that Stable-Baselines3's evaluators call."""
        context.setdefault("action_mask", action_masks)
        policy = torch.from_numpy(self.policy(observation, **context))
        rows = policy.reshape(-1, policy.shape[-1])
        action = rows.argmax(1) if deterministic else draw(rows, self._generator)
        return (action + self.env.first_action).reshape(policy.shape[:-1]).numpy()[()], None

    def belief_log_z(self, obs: Any, weights: ArrayLike, beta: float | None = None, time: int = 0) -> float:
        """log Z of the belief that puts `weights[i]` on `obs[i]`."""
        guide, belief = self._belief(obs, weights, time)
        with torch.no_grad():
            return float(guide.log_z(belief, at(self._beta(beta), belief)))

    def belief_policy(self, obs: Any, weights: ArrayLike, beta: float | None = None, time: int = 0) -> np.ndarray:
        """[A], for the same belief."""
        guide, belief = self._belief(obs, weights, time)
        with torch.no_grad():
            return guide.policy(belief, at(self._beta(beta), belief))[0].numpy()

    def sample(self, n: int, beta: float | None = None, seed: int | None = None) -> list[Trajectory]:
        """n episodes of the policy."""
        paths = sample(self._head, _count("n", n), self._beta(beta), self._stream(seed))
        if isinstance(self._head, MixtureHead):  # it observes nothing
            paths = [replace(path, observations=path.observations[:, :0]) for path in paths]
        else:
            first = np.array(lowest_values(self.env.observed_leaves), dtype=paths[0].observations.dtype)
            paths = [replace(path, observations=path.observations[:, : len(first)] + first) for path in paths]
        return [replace(path, actions=path.actions + self.env.first_action) for path in paths]

    def estimate(self, n: int = 4096, beta: float | None = None, seed: int | None = None) -> Estimate:
        """log Z at the start, by importance sampling from n episodes. Warns if it is not to be trusted."""
        found = estimate(self._head, _count("n", n), self._beta(beta), self._stream(seed))
        if found.doubt:
            warnings.warn(found.doubt, ZDeepWarning, stacklevel=2)
        return found

    def search(self, obs: Any, width: int = 1024, beta: float | None = None) -> list[int] | None:
        """The best plan that a beam search finds from one observation, or None."""
        state, _ = self._states(obs)
        if len(state) != 1:
            raise InputError(f"search takes one observation, not {len(state)}")
        actions = search(self._head, state[0], _count("width", width), self._beta(beta)).actions
        return actions and [action + self.env.first_action for action in actions]

    def save(self, folder: PathLike) -> None:
        """Write a run folder that `zdeep.load` opens. It holds no optimiser, so it cannot be resumed."""
        with RunFolder(Path(folder), fresh=True) as run:
            run.write_checkpoint(self._contents())
            run.write_config(self._config.model_dump(mode="json"))
            run.write_summary(self.summary)

    def export(self, path: PathLike) -> None:
        """Write a program for `torch.export.load` that maps a batch of observations to (log Z, policy)."""
        export(self._head, self.env, Path(path))

    def _contents(self) -> dict[str, Any]:
        weights = {name: tensor.cpu() for name, tensor in self._head.state_dict().items()}
        config = self._config.model_dump(mode="json")
        contents = {"config": config, "env": describe(self.env), "weights": weights, "summary": self.summary}
        return contents | {"parts": [part._contents() for part in self._parts]}

    def _ask(self, function: Any, obs: Any, beta: float | None, **context: Any) -> np.ndarray:
        state, single = self._states(obs, **context)
        with torch.no_grad():
            result = function(state, at(self._beta(beta), state)).numpy()
        return result[0] if single else result

    def _derivative(self, order: int, obs: Any, beta: float | None, **context: Any) -> np.ndarray:
        if self._head.beta_range is None:
            raise InputError("value and variance are derivatives in beta; train with beta_range=[low,high] to get them")
        return self._ask(lambda state, betas: derivatives(self._head, state, betas)[order], obs, beta, **context)

    def _states(self, obs: Any, time: int = 0, action_mask: ArrayLike | None = None) -> tuple[Tensor, bool]:
        state, single = self.env.observe(obs)
        self.env.refuse_invalid(state)
        mask = None if action_mask is None else torch.tensor(np.asarray(action_mask, dtype=bool))
        if mask is not None and mask.numel() != len(state) * self.env.n_actions:
            raise InputError(f"action_mask needs {self.env.n_actions} entries for each of {len(state)} observation(s)")
        mask = None if mask is None else mask.reshape(len(state), -1)
        state = self._head.env.complete(state, time, mask)
        if mask is not None and (self._head.env.legal(state) & ~mask).any():
            raise InputError("action_mask forbids an action that was legal in training, and a mask changes Z")
        return state, single

    def _belief(self, obs: Any, weights: Any, time: int) -> tuple[Head, Tensor]:
        if self._config.head != "belief":
            raise InputError(f"beliefs need an agent trained with head=belief, not head={self._config.head}")
        head, mass = self._head, torch.tensor(np.asarray(weights, dtype=np.float64)).flatten()
        state = self.env.observe(obs)[0]
        self.env.refuse_invalid(state)
        if len(mass) != len(state) or not (mass >= 0).all() or abs(mass.sum() - 1) > 1e-6:
            raise InputError(f"weights must be {len(state)} probabilities that sum to 1, one for each observation")
        state, mass = head.observed.complete(state, time)[mass > 0], mass[mass > 0]
        if head.observed.terminal(state).any():
            raise InputError("a belief is over live states, since the agent sees when the episode has ended")
        support = len(state) * head.observed.outcomes(state).prob.shape[2]
        beliefs = Beliefs(head.observed, support, start=(state, mass))
        guide = head.over(beliefs) if isinstance(head, MixtureHead) else ProductHead(head, beliefs)
        return guide, beliefs.start(1, self._generator)

    def _beta(self, beta: float | None) -> float:
        own = self._head.ensemble.beta
        low, high = self._head.beta_range or (own, own)
        if beta is not None and np.size(beta) != 1:
            raise InputError("beta must be one number")
        if beta is not None and not low <= beta <= high:
            trained = f"at beta={own:g} only" if low == high else f"for beta from {low:g} to {high:g}"
            raise InputError(f"beta={beta} is out of reach: the network was trained {trained}; see beta_range")
        return own if beta is None else float(beta)

    def _stream(self, seed: int | None) -> torch.Generator:
        return self._generator if seed is None else torch.Generator().manual_seed(int(seed))


def _count(name: str, value: float) -> int:
    if not (value >= 1 and value % 1 == 0):
        raise InputError(f"{name} must be a whole number, at least 1, not {value!r}")
    return int(value)
