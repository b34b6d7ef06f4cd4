"""Finding out what is wrong with a user's environment, before training does it less clearly."""

from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from zdeep.core.errors import InputError
from zdeep.protocol.env import Env
from zdeep.protocol.problem import Problem, as_problem, members
from zdeep.protocol.sampling import draw
from zdeep.protocol.walks import walk

BATCH, STEPS = 61, 64  # an odd batch size shows up mixed-up axes


def check_env(env: Env) -> None:
    """Play random episodes, and raise `InputError` at the first break of the protocol."""
    if not isinstance(env, Env):
        raise InputError(f"expected an instance of zdeep.Env, not {env!r}")
    check = _Checker(env)
    for name in _shadowed(env):
        check.require(False, f"defines {name!r}, a name that zdeep.Env uses itself; rename it")
    check.require(hasattr(env, "observation_space"), "has no observation_space")
    n_actions = getattr(env, "n_actions", None)
    check.require(isinstance(n_actions, Integral) and int(n_actions) > 0, "needs n_actions, a positive whole number")
    shifted = any(any(leaf.first) for leaf in check.problem.leaves)
    check.require(not shifted, "needs discrete observations that count from 0")
    for method in ("start", "training_start"):
        state = check.states(method, check.call(method, BATCH, check.generator), (BATCH,))
        again = [check.call(method, BATCH, torch.Generator().manual_seed(1)) for _ in range(2)]
        check.require(torch.equal(*again), f"{method} must draw its random numbers from the generator that it is given")
        check.require(bool(check.going(state).all()), f"{method} gave a state that is terminal or has no legal action")
        for _ in range(STEPS):
            state = check.one_step(state)
    if check.problem.walks_back:
        check.walks()


def _shadowed(env: Env) -> list[str]:
    """Methods that an attribute hides, and internal names that a subclass of a built-in problem has taken."""
    hidden = [name for name in vars(env) if callable(vars(Env).get(name))]
    internal = members(Problem) - members(Env) if isinstance(env, Problem) else set()
    own = [name for kind in type(env).__mro__ if not kind.__module__.startswith("zdeep.") for name in vars(kind)]
    return hidden + [name for name in own if name in internal]


class _Checker:
    def __init__(self, env: Env) -> None:
        self.env, self.problem = env, as_problem(env)
        self.generator = torch.Generator().manual_seed(0)

    def require(self, holds: bool, complaint: str) -> None:
        if not holds:
            raise InputError(f"{type(self.env).__name__}: {complaint}")

    def call(self, method: str, *arguments: Any) -> Any:
        copies = [a.clone() if isinstance(a, Tensor) else a for a in arguments]
        try:
            result = getattr(self.env, method)(*copies)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{type(self.env).__name__}: {method} raised {error!r} on a batch") from error
        same = all(torch.equal(a, b) for a, b in zip(arguments, copies, strict=True) if isinstance(a, Tensor))
        self.require(same, f"{method} changed its argument in place; clone it first")
        return result

    def tensor(self, what: str, value: Any, shape: tuple[int, ...], dtype: torch.dtype | None = None) -> Tensor:
        self.require(isinstance(value, Tensor), f"{what} must be a tensor, not {type(value).__name__}")
        self.require(value.shape == shape, f"{what} has shape {[*value.shape]}, but should have {[*shape]}")
        self.require(dtype in (None, value.dtype), f"{what} has dtype {value.dtype}, but should have {dtype}")
        self.require(bool(value.isfinite().all()), f"{what} holds NaN or infinity")
        return value

    def states(self, method: str, value: Any, batch: tuple[int, ...], real: Tensor | None = None) -> Tensor:
        leaves, what = self.problem.leaves, f"the state from {method}"
        dtype = torch.long if self.problem.discrete else torch.float32
        state = self.tensor(what, value, (*batch, sum(leaf.width for leaf in leaves)), dtype)
        if sizes := [size for leaf in leaves for size in leaf.sizes]:
            rows = state if real is None else state[real]
            outside = ((rows[:, -len(sizes) :] < 0) | (rows[:, -len(sizes) :] >= torch.tensor(sizes))).any(1)
            self.require(not outside.any(), f"{what}, {rows[outside][:1].tolist()}, is outside observation_space")
        return state

    def legal(self, state: Tensor) -> Tensor:
        return self.tensor("legal", self.call("legal", state), (BATCH, self.env.n_actions), torch.bool)

    def going(self, state: Tensor) -> Tensor:
        return ~self.tensor("terminal", self.call("terminal", state), (BATCH,), torch.bool) & self.legal(state).any(1)

    def one_step(self, state: Tensor) -> Tensor:
        legal = self.legal(state)
        action = draw(legal.float(), self.generator)

        def step(seed: int) -> tuple[Tensor, Tensor]:
            result = self.call("step", state, action, torch.Generator().manual_seed(seed))
            self.require(isinstance(result, tuple) and len(result) == 2, "step must return (next_state, reward)")
            return self.states("step", result[0], (BATCH,)), self.tensor("the reward", result[1], (BATCH,))

        seed = int(torch.randint(2**31, (), generator=self.generator))
        next_state, reward = step(seed)

        def same(other: tuple[Tensor, Tensor]) -> bool:
            return torch.equal(other[0], next_state) and torch.equal(other[1], reward)

        self.require(same(step(seed)), "step must draw its random numbers from the generator that it is given")
        self.require(not self.env.deterministic or same(step(seed + 1)), "step is random, so set deterministic = False")
        if self.problem.has_model:
            self.model(state, legal, action, next_state, reward)
        if self.problem.hides_state:
            self.observations(next_state, action)
        self.extras(next_state)
        return torch.where(self.going(next_state)[:, None], next_state, state)

    def walks(self) -> None:
        goal = self.states("walk_start", self.call("walk_start", BATCH, self.generator), (BATCH,))
        self.require(bool(self.call("terminal", goal).all()), "walk_start gave a state that is not terminal")
        action = torch.arange(BATCH) % self.env.n_actions
        self.states("step_back", self.call("step_back", goal, action, self.generator), (BATCH,))
        walk(self.problem, BATCH, 2, 0.0, 0.0, self.generator)

    def model(self, state: Tensor, legal: Tensor, action: Tensor, next_state: Tensor, reward: Tensor) -> None:
        outcomes = self.call("outcomes", state)
        self.require(hasattr(outcomes, "prob"), "outcomes must return zdeep.Outcomes(next_state, prob, reward)")
        shape = (BATCH, self.env.n_actions, outcomes.prob.shape[-1])
        prob = self.tensor("outcomes.prob", outcomes.prob, shape)
        landed = self.states("outcomes", outcomes.next_state, shape, legal[..., None] & (prob > 0))
        paid = self.tensor("outcomes.reward", outcomes.reward, shape)
        proper = ((prob.sum(2) - 1).abs() < 1e-5) & (prob >= 0).all(2)
        self.require(bool(proper[legal].all()), "outcomes.prob must be non-negative and sum to 1 for each legal action")
        taken = torch.arange(BATCH), action
        listed = (landed[taken] == next_state[:, None]).all(2) & ((paid[taken] - reward[:, None]).abs() < 1e-5)
        missing = ~(listed & (prob[taken] > 0)).any(1)
        where = f"state {state[missing][:1].tolist()}, action {action[missing][:1].tolist()}"
        self.require(not missing.any(), f"step did something that outcomes does not list, at {where}")

    def observations(self, state: Tensor, action: Tensor) -> None:
        self.require(self.problem.has_model, "needs outcomes(state) beside observation_probs, to update a belief")
        prob = self.call("observation_probs", state, action)
        self.tensor("observation_probs", prob, (BATCH, prob.shape[-1] if isinstance(prob, Tensor) and prob.ndim else 0))
        proper = ((prob.double().sum(1) - 1).abs() < 1e-5) & (prob >= 0).all(1)
        where = f"state {state[~proper][:1].tolist()}, action {action[~proper][:1].tolist()}"
        self.require(bool(proper.all()), f"observation_probs must be non-negative and sum to 1, and is not at {where}")

    def extras(self, state: Tensor) -> None:
        self.tensor("final_reward", self.call("final_reward", state), (BATCH,))
        features = self.call("features", state)
        self.tensor("features", features, (BATCH, features.shape[-1] if isinstance(features, Tensor) else 0))
        if (log_prior := self.call("log_prior", state)) is not None:
            self.tensor("log_prior", log_prior, (BATCH, self.env.n_actions))
        if (baseline := self.call("baseline", state, torch.ones(BATCH))) is not None:
            self.tensor("baseline", baseline, (BATCH,))
