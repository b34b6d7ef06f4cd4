"""A zdeep environment as a Gymnasium one."""

from typing import Any, ClassVar

import gymnasium
import numpy as np
import torch

from zdeep.core.errors import InputError
from zdeep.protocol.env import Env
from zdeep.protocol.problem import Adapter, as_problem

ILLEGAL_REWARD = -1.0


class View(gymnasium.Env):
    """Episodes begin where training's do. An illegal action stays in place and pays -1; see `info["action_mask"]`."""

    metadata: ClassVar[dict[str, Any]] = {"render_modes": ["rgb_array"], "render_fps": 8}  # type: ignore[misc]

    def __init__(self, env: Env, render_mode: str | None = None) -> None:
        self.native, problem = env, as_problem(env)
        self._on_host = problem.inner if isinstance(problem, Adapter) else env
        self.observation_space = self.native.observation_space
        self.action_space = gymnasium.spaces.Discrete(self.native.n_actions)
        self.render_mode = render_mode
        if not problem.defines("render"):
            self.metadata = {"render_modes": []}  # type: ignore[misc]
        self._generator = torch.Generator()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._generator.manual_seed(int(self.np_random.integers(2**62)))
        self._state, self._steps = self._on_host.training_start(1, self._generator), 0
        return self._observe()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not 0 <= (action := int(action)) < self.native.n_actions:
            raise InputError(f"the action must lie between 0 and {self.native.n_actions - 1}, not {action}")
        reward, done = ILLEGAL_REWARD, False
        if self._legal[action]:
            self._state, paid = self._on_host.step(self._state, torch.tensor([action]), self._generator)
            done = bool(self._on_host.terminal(self._state))
            reward = float(paid) + (float(self._on_host.final_reward(self._state)) if done else 0.0)
        self._steps += 1
        obs, info = self._observe()
        return obs, reward, done, not done and self._steps >= self.native.max_steps, info

    def render(self) -> Any:
        return self._on_host.render(self._state[0]) if self.render_mode == "rgb_array" else None

    def _observe(self) -> tuple[Any, dict[str, Any]]:
        space, self._legal = self.observation_space, self._on_host.legal(self._state)[0].numpy().astype(np.int8)
        return self._state[0].numpy().astype(space.dtype).reshape(space.shape or ())[()], {"action_mask": self._legal}
