"""Calling a user's environment so that whatever is wrong with a result is named, with the method and an example."""

from typing import Any

import torch
from torch import Generator, Tensor

from zdeep.core.errors import InputError
from zdeep.protocol.devices import CPU, moved, on
from zdeep.protocol.env import Env, Outcomes
from zdeep.protocol.problem import Adapter, as_problem
from zdeep.protocol.spaces import brief

ONE_ROW = "a batch of one state (squeeze() drops its batch axis, and BatchNorm in training mode refuses it)"


class Calls:
    """Each method checks one of the environment's, and gives its result with 0 in the entries that are ignored."""

    def __init__(self, env: Env) -> None:
        self.env, self.problem = env, as_problem(env)
        self.device = self.problem.device if isinstance(self.problem, Adapter) else CPU

    def fault(self, complaint: str) -> InputError:
        return InputError(f"{type(self.env).__name__}: {complaint}")

    def require(self, holds: bool, complaint: str) -> None:
        if not holds:
            raise self.fault(complaint)

    def call(self, method: str, *arguments: Any) -> Any:
        """Takes and gives tensors of the host, wherever the environment keeps its own."""
        copies = [a.to(self.device, copy=True) if isinstance(a, Tensor) else a for a in arguments]
        try:
            with on(self.device):
                result = getattr(self.env, method)(*copies)
        except InputError:
            raise
        except Exception as error:
            rows = len(arguments[0]) if isinstance(arguments[0], Tensor) else arguments[0]
            raise self.fault(f"{method} raised {error!r} on {ONE_ROW if rows == 1 else 'a batch'}") from error
        if not all(torch.equal(a, b.cpu()) for a, b in zip(arguments, copies, strict=True) if isinstance(a, Tensor)):
            raise self.fault(f"{method} changed its argument in place; clone it first")
        for part in result if isinstance(result, tuple) else (result,):
            if isinstance(part, Tensor) and part.device != self.device and method != "features":  # those are moved
                raise self.fault(f"{method} gave a tensor on {part.device}, but the states are on {self.device}")
        return moved(result, CPU)

    def tensor(
        self,
        what: str,
        value: Any,
        shape: tuple[int, ...],
        dtype: torch.dtype | None = None,
        real: Tensor | None = None,
    ) -> Tensor:
        """`real` masks the leading axes, and is false where entries are ignored."""
        if not isinstance(value, Tensor):
            raise self.fault(f"{what} must be a tensor, not {type(value).__name__}")
        if value.shape != shape:
            where = f", on {ONE_ROW}" if shape[0] == 1 else ""
            raise self.fault(f"{what} has shape {[*value.shape]}, but should have {[*shape]}{where}")
        if dtype not in (None, value.dtype):
            raise self.fault(f"{what} has dtype {value.dtype}, but should have {dtype}")
        if real is not None:
            value = value.masked_fill(~real.view(*real.shape, *[1] * (value.ndim - real.ndim)), 0)
        if value.is_floating_point() and not value.isfinite().all():
            raise self.fault(f"{what} holds NaN or infinity; to forbid an action, use legal")
        return value

    def states(self, method: str, value: Any, batch: tuple[int, ...], real: Tensor | None = None) -> Tensor:
        problem, what = self.problem, f"the state from {method}"
        width, dtype = sum(leaf.width for leaf in problem.leaves), torch.long if problem.discrete else torch.float32
        state = self.tensor(what, value, (*batch, width), dtype, real)
        if (outside := problem.out_of_space(state)).any():
            raise self.fault(f"{what}, {brief(state[outside][0])}, is outside observation_space")
        return state

    def starts(self, method: str, n: int, generator: Generator) -> Tensor:
        return self.states(method, self.call(method, n, generator), (n,))

    def terminal(self, state: Tensor) -> Tensor:
        return self.tensor("terminal", self.call("terminal", state), (len(state),), torch.bool)

    def legal(self, state: Tensor) -> Tensor:
        return self.tensor("legal", self.call("legal", state), (len(state), self.env.n_actions), torch.bool)

    def choices(self, state: Tensor) -> Tensor:
        """[B, A], the legal actions of the states that are not terminal."""
        return self.legal(state) & ~self.terminal(state)[:, None]

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """Of live states and legal actions."""
        result = self.call("step", state, action, generator)
        self.require(isinstance(result, tuple) and len(result) == 2, "step must return (next_state, reward)")
        return self.states("step", result[0], (len(state),)), self.tensor("the reward", result[1], (len(state),))

    def outcomes(self, state: Tensor) -> Outcomes:
        outcomes, choices = self.call("outcomes", state), self.choices(state)
        self.require(hasattr(outcomes, "prob"), "outcomes must return zdeep.Outcomes(next_state, prob, reward)")
        shape = (len(state), self.env.n_actions, _last_size(outcomes.prob))
        prob = self.tensor("outcomes.prob", outcomes.prob, shape, real=choices).double()
        improper = choices & ~(((prob.sum(2) - 1).abs() < 1e-5) & (prob >= 0).all(2))
        if improper.any():
            row, action = improper.nonzero()[0]
            raise self.fault(
                "outcomes.prob must be non-negative and sum to 1 for each legal action, and is "
                f"{brief(prob[row, action])} at state {brief(state[row])}, action {int(action)}"
            )
        landed = self.states("outcomes", outcomes.next_state, shape, prob > 0)
        return Outcomes(landed, prob, self.tensor("outcomes.reward", outcomes.reward, shape, real=prob > 0))

    def final_reward(self, state: Tensor) -> Tensor:
        return self.tensor("final_reward", self.call("final_reward", state), (len(state),), real=self.terminal(state))

    def log_prior(self, state: Tensor) -> Tensor | None:
        if (log_prior := self.call("log_prior", state)) is None:
            return None
        return self.tensor("log_prior", log_prior, (len(state), self.env.n_actions), real=self.choices(state))

    def features(self, state: Tensor) -> Tensor:
        features = self.call("features", state)
        return self.tensor("features", features, (len(state), _last_size(features)))

    def baseline(self, state: Tensor) -> Tensor | None:
        baseline = self.call("baseline", state, torch.ones(len(state)))
        return None if baseline is None else self.tensor("baseline", baseline, (len(state),))

    def observation_probs(self, state: Tensor, action: Tensor) -> Tensor:
        prob = self.call("observation_probs", state, action)
        self.tensor("observation_probs", prob, (len(state), _last_size(prob)))
        improper = ~(((prob.double().sum(1) - 1).abs() < 1e-5) & (prob >= 0).all(1))
        if improper.any():
            where = f"state {brief(state[improper][0])}, action {int(action[improper][0])}"
            raise self.fault(f"observation_probs must be non-negative and sum to 1, and is not at {where}")
        return prob


def _last_size(value: Any) -> int:
    return value.shape[-1] if isinstance(value, Tensor) and value.ndim else 0
